//! WAIT and WAITAOF.

use tokio::sync::{oneshot, watch};

use super::state::Replicas;
use crate::command::blocking::deadline_after;
use crate::command::context::NodeCtx;
use crate::command::error::{Error, Result};
use crate::command::parse::Parse;
use crate::command::pending::Pending;
use crate::resp::{Args, Reply};
use crate::store::ReplOffset;
use crate::util::time::UnixMillis;

const NO_LOCAL_FILE: &str =
    "WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

/// How many copies of a connection's writes there are.
struct Copies {
    position: ReplOffset,
    replicas: watch::Receiver<Replicas>,
    /// Replicas count only once the journal is kept up to `place`. A primary that restarts from its
    /// append-only file keeps its role, and they would lose whatever that file lacks.
    kept: watch::Receiver<u64>,
    place: u64,
    /// Only if it is copies on disk that count.
    fsynced: Option<watch::Receiver<Option<ReplOffset>>>,
}

pub fn wait(ctx: &mut NodeCtx, args: Args) -> Result {
    if ctx.server.cluster.is_replica() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are \
             just local and are not propagated.",
        ));
    }
    let wanted = args.integer(1)?;
    let deadline = deadline(ctx, args, 2)?;
    wait_for(ctx, None, [0, wanted], deadline)
}

pub fn waitaof(ctx: &mut NodeCtx, args: Args) -> Result {
    let local = args.integer_within(1, 0..=1)?;
    let replicas = args.count(2, 0, "value is out of range, must be positive")?;
    let deadline = deadline(ctx, args, 3)?;
    if ctx.server.cluster.is_replica() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if local > 0 && !ctx.session.settings.appendonly {
        return Err(Error::new(NO_LOCAL_FILE));
    }
    wait_for(ctx, Some(ctx.server.fsynced.subscribe()), [local, replicas as i64], deadline)
}

fn deadline(ctx: &NodeCtx, args: Args, position: usize) -> Result<UnixMillis> {
    let millis = args.integer(position);
    deadline_after(
        ctx.session.now,
        millis.map_err(|_| Error::new("timeout is not an integer or out of range"))?,
    )
}

fn wait_for(
    ctx: &mut NodeCtx,
    fsynced: Option<watch::Receiver<Option<ReplOffset>>>,
    wanted: [i64; 2],
    deadline: UnixMillis,
) -> Result {
    let server = ctx.server;
    ctx.session.announce_writes(server);
    // The feed may have started anew since the connection's last write.
    ctx.session.written = ctx.session.written.min(server.store.feed.end());
    let (position, replicas) = (ctx.session.written, server.replication.replicas.subscribe());
    let (kept, place) = (server.persistence.kept.subscribe(), ctx.session.journaled);
    let mut copies = Copies { position, replicas, kept, place, fsynced };
    if ctx.nested || copies.suffice(wanted) {
        copies.write(ctx.reply);
        return Ok(());
    }
    server.replication.ask_for_acks(&server.store, position);
    let (interrupt, interrupted) = oneshot::channel();
    ctx.session.client.details.lock().waiting = Some(interrupt);
    let (mut duty, mut reply) = (server.cluster.duty(), Reply::new(ctx.reply.protocol));
    let mut settings = server.settings.subscribe();
    ctx.session.pending = Some(Pending::new(async move {
        let enough = async {
            while !copies.suffice(wanted) {
                copies.changed().await;
            }
        };
        let demoted = async { duty.wait_for(|duty| duty.primary.is_some()).await.is_ok() };
        let turned_off = async { settings.wait_for(|it| !it.appendonly).await.is_ok() };
        tokio::select! {
            biased;
            () = enough => {}
            () = tokio::time::sleep(deadline - UnixMillis::now()) => {}
            Ok(error) = interrupted => error.map_or(Ok(()), Err)?,
            true = turned_off, if wanted[0] > 0 => return Err(Error::new(NO_LOCAL_FILE)),
            true = demoted => {
                let text = "force unblock from blocking operation, instance state changed (master -> replica?)";
                return Err(Error::coded("UNBLOCKED", text));
            }
        }
        copies.write(&mut reply);
        Ok(reply)
    }));
    Ok(())
}

impl Copies {
    /// Here, and on replicas.
    fn count(&self) -> [i64; 2] {
        let has_it = |position: Option<ReplOffset>| position >= Some(self.position);
        let is_kept = *self.kept.borrow() >= self.place;
        let replicas = self.replicas.borrow();
        let on_replicas = replicas.values().filter(|it| {
            is_kept
                && it.is_online()
                && has_it(if self.fsynced.is_some() { it.fsynced } else { Some(it.applied) })
        });
        let here = self.fsynced.as_ref().is_some_and(|fsynced| has_it(*fsynced.borrow()));
        [here.into(), on_replicas.count() as i64]
    }

    fn suffice(&self, [here, on_replicas]: [i64; 2]) -> bool {
        let count = self.count();
        count[0] >= here && count[1] >= on_replicas
    }

    async fn changed(&mut self) {
        let fsynced = async { self.fsynced.as_mut()?.changed().await.ok() };
        tokio::select! {
            _ = self.replicas.changed() => {}
            _ = self.kept.changed() => {}
            Some(()) = fsynced => {}
        }
    }

    fn write(&self, reply: &mut Reply) {
        let [here, on_replicas] = self.count();
        if self.fsynced.is_some() {
            reply.array(2);
            reply.integer(here);
        }
        reply.integer(on_replicas);
    }
}
