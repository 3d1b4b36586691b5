//! A replica's side of the link, once it is in step: apply, relay, acknowledge.

use std::convert::Infallible;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::link::{Attempt, Failure};
use super::role::RoleKeeper;
use super::{Replication, notes};
use crate::clients::{Executor, REPLAY_LIMITS};
use crate::net::client::{PeerClient, closed, read_into};
use crate::observe::Counter;
use crate::resp::{Arg, Args, QueryBuffer, RespBuf, cmd};
use crate::store::{NodeState, ReplOffset};

const ACK_INTERVAL: Duration = Duration::from_secs(1);
const DISK_PAUSE: Duration = Duration::from_millis(10);

pub async fn apply(
    keeper: &RoleKeeper<'_>,
    mut wire: PeerClient,
    attempt: &mut Attempt,
) -> Result<Infallible, Failure> {
    let (replication, socket) = (keeper.replication, wire.stream.get_ref().socket());
    let client =
        replication.clients.add(socket.peer_addr()?, socket.local_addr()?, socket.as_raw_fd(), 0);
    client.details.lock().is_primary = true;
    let (mut executor, mut query_buffer) =
        ((keeper.new_executor)(client.clone()), QueryBuffer::default());
    let (mut batch, mut fsynced) =
        (Batch::default(), replication.persistence.appender.progress.fsynced.subscribe());
    let (mut acks, mut last_heard) = (tokio::time::interval(ACK_INTERVAL), Instant::now());
    let start = replication.store.feed.end();
    loop {
        if attempt.up_since.is_none()
            && (!attempt.retries_refusal || replication.store.feed.end() > start)
        {
            attempt.up_since = Some(Instant::now());
            keeper.gain_link();
        }
        let disk_is_behind =
            replication.persistence.appender.progress.check_lag(&replication.store);
        let wants_ack = tokio::select! {
            biased;
            () = client.killed() => return Err(io::Error::other("the link was killed").into()),
            _ = fsynced.changed() => true,
            _ = acks.tick() => true,
            // Where a primary would hold its clients' writes, a replica leaves its link unread.
            () = tokio::time::sleep(DISK_PAUSE), if disk_is_behind => {
                last_heard = Instant::now();
                false
            }
            count = read_into(&mut query_buffer, &mut wire.stream), if !disk_is_behind => {
                if count? == 0 {
                    return Err(closed().into());
                }
                let parsed = query_buffer.parse(REPLAY_LIMITS);
                batch.apply(replication, &mut *executor, &mut query_buffer)?;
                parsed.map_err(|error| Failure::Unusable(format!("protocol error: {error}")))?;
                last_heard = Instant::now();
                replication.link.lock().last_heard = Some(last_heard);
                // The keeper's other work shares this thread.
                tokio::task::yield_now().await;
                std::mem::take(&mut batch.wants_ack)
            }
        };
        if wants_ack {
            let on_disk = fsynced.borrow_and_update().map_or(-1, |ReplOffset(at)| at.into());
            let applied = replication.store.feed.end().0;
            wire.send(&cmd!["REPLCONF", "ACK", applied, "FACK", Arg::Number(on_disk)]).await?;
            if last_heard.elapsed() > replication.settings.borrow().repl_timeout {
                return Err(io::Error::other("it was silent for repl-timeout").into());
            }
        }
    }
}

/// The primary's bytes on their way to the backlog. A request has only one spelling there, so
/// writing it again gives the same bytes, and shares its large values.
#[derive(Default)]
struct Batch {
    applied: RespBuf,
    /// A transaction that has not ended. If the link ends first, it is asked for again.
    open: RespBuf,
    wants_ack: bool,
}

impl Batch {
    fn apply(
        &mut self,
        replication: &Replication,
        executor: &mut (dyn Executor + 'static),
        query_buffer: &mut QueryBuffer,
    ) -> Result<(), Failure> {
        let feed = &replication.store.feed;
        let turn = feed.lock_replay();
        // What it applied after its last save could win it an election, and would then be lost.
        if replication.store.state().contains(NodeState::SHUTTING_DOWN) {
            return Err(io::Error::other("this node is stopping").into());
        }
        let outcome =
            executor.drain(query_buffer, |executor, args| self.take(replication, executor, args));
        if matches!(&outcome, Err(Failure::Refused(refusal)) if refusal.is_partly_applied) {
            feed.restart_at(None);
        } else {
            feed.relay(&self.applied);
        }
        drop(turn);
        feed.announce();
        replication.stats.counters.add(Counter::ReplicationInputBytes, self.applied.len());
        self.applied.clear();
        outcome
    }

    fn take(
        &mut self,
        replication: &Replication,
        executor: &mut dyn Executor,
        args: Args,
    ) -> Result<(), Failure> {
        if args.is(0, notes::NAME) {
            return notes::apply(replication, args).map_err(Failure::Unusable);
        } else if args.is(0, "REPLCONF") && args.is(1, "GETACK") {
            self.wants_ack = true;
        } else if args.is(0, "CLUSTER") && args.is(1, "SETSLOT") {
            // Valkey tells its own replicas of open slots in this way, and any others hear it too.
            let words: Vec<_> = args.from(2).iter().collect();
            let understood =
                replication.cluster.change(|machine| machine.apply_primary_setslot(&words));
            understood.ok_or_else(|| Failure::Unusable("cannot apply 'CLUSTER SETSLOT'".into()))?;
        } else {
            executor.apply(args)?;
        }
        if executor.is_in_transaction() {
            self.open.push_request(args);
        } else {
            self.applied.append(&self.open);
            self.open.clear();
            self.applied.push_request(args);
        }
        Ok(())
    }
}
