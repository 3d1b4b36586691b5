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

/// The acknowledgements that a request waits for.
#[derive(Clone, Copy)]
struct Wanted {
    replicas: usize,
    /// Whether a replica counts only once it has fsynced the writes, as for WAITAOF.
    on_disk: bool,
    /// Whether this node must have fsynced them too.
    local: bool,
}

/// Counts who has acknowledged one connection's writes.
struct Acks {
    wanted: Wanted,
    /// The replication offset after the connection's last write.
    repl_offset: ReplOffset,
    /// The AOF offset after that write. Replicas count only once the append-only file has reached
    /// it. A primary that restarts from that file keeps its role, and its replicas would then lose
    /// whatever the file lacks.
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

/// Parses the timeout at `position`, in milliseconds, into a deadline.
fn deadline(ctx: &NodeCtx, args: Args, position: usize) -> Result<UnixMillis> {
    let millis = args
        .integer(position)
        .map_err(|_| Error::new("timeout is not an integer or out of range"))?;
    deadline_after(ctx.session.request.now, millis)
}

/// Replies at once if there are enough acknowledgements or the command is nested. Otherwise it
/// makes the connection wait for them.
fn wait_for(ctx: &mut NodeCtx, wanted: Wanted, deadline: UnixMillis) -> Result {
    let node = ctx.node;
    ctx.announce_writes();
    let writes = &mut ctx.session.writes;
    // The replication offset may have gone back since the connection's last write.
    writes.repl_offset = writes.repl_offset.min(node.store.feed.end());
    let acks = Acks {
        wanted,
        repl_offset: writes.repl_offset,
        aof_offset: writes.aof_offset,
        replication: node.replication.clone(),
        persistence: node.persistence.clone(),
    };
    if ctx.nested || acks.are_enough() {
        acks.write(ctx.reply);
        return Ok(());
    }
    node.replication.ask_for_acks(acks.repl_offset);
    let (interrupt, interrupted) = oneshot::channel();
    ctx.session.client.details.lock().unblock = Some(interrupt);
    let mut role = node.cluster.duty();
    let mut settings = node.settings.subscribe();
    let mut reply = Reply::new(ctx.reply.protocol);
    ctx.session.wait = Wait::for_reply(async move {
        let demoted = async { role.wait_for(|role| role.primary.is_some()).await.is_ok() };
        let turned_off = async { settings.wait_for(|new| !new.appendonly).await.is_ok() };
        tokio::select! {
            biased;
            () = acks.wait_until_enough() => {}
            () = tokio::time::sleep(deadline - UnixMillis::now()) => {}
            Ok(error) = interrupted => error.map_or(Ok(()), Err)?, // CLIENT UNBLOCK
            true = turned_off, if wanted.local => return Err(Error::new(NO_LOCAL_FILE)),
            true = demoted => {
                let text = "force unblock from blocking operation, instance state changed (master -> replica?)";
                return Err(Error::coded("UNBLOCKED", text));
            }
        }
        acks.write(&mut reply);
        Ok(reply)
    });
    Ok(())
}

impl Acks {
    fn is_on_local_disk(&self) -> bool {
        *self.persistence.aof.progress.fsynced.borrow() >= Some(self.repl_offset)
    }

    fn on_replicas(&self) -> usize {
        if *self.persistence.aof.progress.durable.borrow() < self.aof_offset {
            0
        } else if self.wanted.on_disk {
            self.replication.count_fsynced(self.repl_offset)
        } else {
            self.replication.count_applied(self.repl_offset)
        }
    }

    fn are_enough(&self) -> bool {
        (!self.wanted.local || self.is_on_local_disk())
            && self.on_replicas() >= self.wanted.replicas
    }

    async fn wait_until_enough(&self) {
        let Wanted { replicas, on_disk, local } = self.wanted;
        let progress = &self.persistence.aof.progress;
        if local {
            _ = progress.fsynced.subscribe().wait_for(|&at| at >= Some(self.repl_offset)).await;
        }
        if replicas > 0 {
            progress.wait_until_durable(self.aof_offset).await;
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
