//! WAIT and WAITAOF.

use std::sync::Arc;

use tokio::sync::oneshot;

use crate::clients::Wait;
use crate::commands::common::deadline_after;
use crate::dispatch::NodeCtx;
use crate::persistence::Persistence;
use crate::replication::{Quorum, Replication};
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::store::ReplOffset;
use crate::util::time::UnixMillis;

const NO_LOCAL_FILE: &str =
    "WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

/// Which copies of a connection's writes a request asks for.
#[derive(Clone, Copy)]
struct Wanted {
    replicas: usize,
    /// Only copies on disk count, as for WAITAOF.
    on_disk: bool,
    /// This node's disk must have one.
    local: bool,
}

/// Counts the copies of one connection's writes.
struct Copies {
    wanted: Wanted,
    repl_offset: ReplOffset,
    /// Replicas count only once the append-only file has reached this. A primary that restarts from that
    /// file keeps its role, and they would lose whatever it lacks.
    aof_offset: u64,
    replication: Arc<Replication>,
    persistence: Arc<Persistence>,
}

/// WAIT numreplicas timeout
pub fn wait(ctx: &mut NodeCtx, args: Args) -> Result {
    if ctx.node.cluster.is_replica() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are \
             just local and are not propagated.",
        ));
    }
    let wanted = args.integer(1)?;
    let deadline = deadline(ctx, args, 2)?;
    let replicas = usize::try_from(wanted).unwrap_or(0);
    wait_for(ctx, Wanted { replicas, on_disk: false, local: false }, deadline)
}

/// WAITAOF numlocal numreplicas timeout
pub fn waitaof(ctx: &mut NodeCtx, args: Args) -> Result {
    let local = args.integer_within(1, 0..=1)?;
    let replicas = args.count(2, 0, "value is out of range, must be positive")?;
    let deadline = deadline(ctx, args, 3)?;
    if ctx.node.cluster.is_replica() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if local > 0 && !ctx.session.settings.appendonly {
        return Err(Error::new(NO_LOCAL_FILE));
    }
    wait_for(ctx, Wanted { replicas, on_disk: true, local: local > 0 }, deadline)
}

fn deadline(ctx: &NodeCtx, args: Args, position: usize) -> Result<UnixMillis> {
    let millis = args.integer(position);
    deadline_after(
        ctx.session.request.now,
        millis.map_err(|_| Error::new("timeout is not an integer or out of range"))?,
    )
}

fn wait_for(ctx: &mut NodeCtx, wanted: Wanted, deadline: UnixMillis) -> Result {
    let node = ctx.node;
    ctx.announce_writes();
    let writes = &mut ctx.session.writes;
    // The feed may have started anew since the connection's last write.
    writes.repl_offset = writes.repl_offset.min(node.store.feed.end());
    let copies = Copies {
        wanted,
        repl_offset: writes.repl_offset,
        aof_offset: writes.aof_offset,
        replication: node.replication.clone(),
        persistence: node.persistence.clone(),
    };
    if ctx.nested || copies.suffice() {
        copies.write(ctx.reply);
        return Ok(());
    }
    node.replication.ask_for_acks(copies.repl_offset);
    let (interrupt, interrupted) = oneshot::channel();
    ctx.session.client.details.lock().waiting = Some(interrupt);
    let mut duty = node.cluster.duty();
    let mut settings = node.settings.subscribe();
    let mut reply = Reply::new(ctx.reply.protocol);
    ctx.session.wait = Wait::for_reply(async move {
        let demoted = async { duty.wait_for(|duty| duty.primary.is_some()).await.is_ok() };
        let turned_off = async { settings.wait_for(|it| !it.appendonly).await.is_ok() };
        tokio::select! {
            biased;
            () = copies.wait_until_enough() => {}
            () = tokio::time::sleep(deadline - UnixMillis::now()) => {}
            Ok(error) = interrupted => error.map_or(Ok(()), Err)?,
            true = turned_off, if wanted.local => return Err(Error::new(NO_LOCAL_FILE)),
            true = demoted => {
                let text = "force unblock from blocking operation, instance state changed (master -> replica?)";
                return Err(Error::coded("UNBLOCKED", text));
            }
        }
        copies.write(&mut reply);
        Ok(reply)
    });
    Ok(())
}

impl Copies {
    fn is_on_local_disk(&self) -> bool {
        *self.persistence.appender.progress.fsynced.borrow() >= Some(self.repl_offset)
    }

    fn on_replicas(&self) -> usize {
        if *self.persistence.appender.progress.kept.borrow() < self.aof_offset {
            0
        } else if self.wanted.on_disk {
            self.replication.count_fsynced(self.repl_offset)
        } else {
            self.replication.count_applied(self.repl_offset)
        }
    }

    fn suffice(&self) -> bool {
        (!self.wanted.local || self.is_on_local_disk())
            && self.on_replicas() >= self.wanted.replicas
    }

    async fn wait_until_enough(&self) {
        let Wanted { replicas, on_disk, local } = self.wanted;
        let progress = &self.persistence.appender.progress;
        if local {
            _ = progress.fsynced.subscribe().wait_for(|&at| at >= Some(self.repl_offset)).await;
        }
        if replicas > 0 {
            progress.wait_until_kept(self.aof_offset).await;
            let quorum =
                if on_disk { Quorum::Fsynced(replicas) } else { Quorum::Applied(replicas) };
            self.replication.wait_for_acks(self.repl_offset, quorum).await;
        }
    }

    fn write(&self, reply: &mut Reply) {
        if self.wanted.on_disk {
            reply.array(2);
            reply.integer(u8::from(self.is_on_local_disk()));
        }
        reply.integer(self.on_replicas());
    }
}
