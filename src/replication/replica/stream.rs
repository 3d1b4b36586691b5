//! A synced replica's work: applies the primary's stream, relays it to the backlog, and sends ACKs.

use std::convert::Infallible;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::attempt::{Attempt, Failure};
use crate::clients::{Executor, REPLAY_LIMITS};
use crate::net::client::{PeerClient, closed, read_into};
use crate::observe::Counter;
use crate::replication::role_state::RoleState;
use crate::replication::{Replication, notes};
use crate::resp::{Arg, Args, QueryBuffer, RespBuf, cmd};
use crate::slot::Slot;
use crate::store::{NodeState, ReplOffset};

const ACK_INTERVAL: Duration = Duration::from_secs(1);
/// How often a replica whose AOF is too far behind checks whether it may read again.
const DISK_PAUSE: Duration = Duration::from_millis(10);

/// Applies the stream until the link fails.
pub async fn apply(
    role: &RoleState<'_>,
    mut peer: PeerClient,
    attempt: &mut Attempt,
) -> Result<Infallible, Failure> {
    let replication = role.replication;
    let aof_progress = &replication.persistence.aof.progress;
    let socket = peer.stream.get_ref().socket();
    let client =
        replication.clients.add(socket.peer_addr()?, socket.local_addr()?, socket.as_raw_fd(), 0);
    client.details.lock().is_primary = true;
    let mut executor = (role.new_executor)(client.clone());
    executor.select(replication.store.feed.summary().end.database);
    let mut query_buffer = QueryBuffer::default();
    let mut batch = Batch::default();
    let mut fsynced = aof_progress.fsynced.subscribe();
    let mut acks = tokio::time::interval(ACK_INTERVAL);
    let mut last_heard = Instant::now();
    let start = replication.store.feed.repl_offset();
    loop {
        if attempt.up_since.is_none()
            && (!attempt.resumes_stopped_sync || replication.store.feed.repl_offset() > start)
        {
            attempt.up_since = Some(Instant::now());
            role.set_link_up();
        }
        let disk_is_behind = aof_progress.check_lag(&replication.store);
        let wants_ack = tokio::select! {
            biased;
            () = client.killed() => return Err(io::Error::other("the link was killed").into()),
            _ = fsynced.changed() => true,
            _ = acks.tick() => true,
            // Where a primary would make its clients' writes wait, a replica leaves its link
            // unread.
            () = tokio::time::sleep(DISK_PAUSE), if disk_is_behind => {
                last_heard = Instant::now();
                false
            }
            count = read_into(&mut query_buffer, &mut peer.stream), if !disk_is_behind => {
                if count? == 0 {
                    return Err(closed().into());
                }
                let parsed = query_buffer.parse(REPLAY_LIMITS);
                batch.apply(replication, &mut *executor, &mut query_buffer)?;
                parsed.map_err(|error| Failure::Unusable(format!("protocol error: {error}")))?;
                last_heard = Instant::now();
                replication.link.lock().last_heard = Some(last_heard);
                // The other futures of `run_role` share this thread.
                tokio::task::yield_now().await;
                std::mem::take(&mut batch.wants_ack)
            }
        };
        if wants_ack {
            let on_disk =
                fsynced.borrow_and_update().map_or(-1, |ReplOffset(offset)| offset.into());
            let applied = replication.store.feed.repl_offset().0;
            peer.send(&cmd!["REPLCONF", "ACK", applied, "FACK", Arg::Number(on_disk)]).await?;
            if last_heard.elapsed() > replication.settings.borrow().repl_timeout {
                return Err(io::Error::other("it was silent for repl-timeout").into());
            }
        }
    }
}

/// The commands from the primary that are on their way to the backlog.
///
/// A command has only one encoding in the stream, so encoding it again gives the same bytes, and
/// shares its large values instead of copying them.
#[derive(Default)]
struct Batch {
    /// The commands that have been applied.
    applied: RespBuf,
    /// The commands of a transaction that has not ended. If the link ends first, the next PSYNC
    /// asks for them again.
    open_transaction: RespBuf,
    /// Whether the primary has sent GETACK.
    wants_ack: bool,
}

impl Batch {
    /// Applies the parsed commands in `query_buffer`, and adds them to the backlog.
    fn apply(
        &mut self,
        replication: &Replication,
        executor: &mut (dyn Executor + 'static),
        query_buffer: &mut QueryBuffer,
    ) -> Result<(), Failure> {
        let feed = &replication.store.feed;
        let replay_lock = feed.lock_replay();
        // Writes that it applied after its last save could win it an election, and would then be
        // lost.
        if replication.store.state().contains(NodeState::SHUTTING_DOWN) {
            return Err(io::Error::other("this node is stopping").into());
        }
        let outcome = executor
            .drain(query_buffer, |executor, args| self.apply_one(replication, executor, args));
        if matches!(&outcome, Err(Failure::Refused(refusal)) if refusal.is_partly_applied) {
            feed.restart_at(None);
        } else {
            feed.relay(&self.applied, executor.database());
        }
        drop(replay_lock);
        feed.announce();
        replication.stats.counters.add(Counter::ReplicationInputBytes, self.applied.len());
        self.applied.clear();
        outcome
    }

    fn apply_one(
        &mut self,
        replication: &Replication,
        executor: &mut dyn Executor,
        args: Args,
    ) -> Result<(), Failure> {
        if args.is(0, notes::NAME) {
            // A note does not count toward the offset, so it stays out of the backlog.
            return notes::apply(replication, args).map_err(Failure::Unusable);
        }
        if args.is(0, "REPLCONF") && args.is(1, "GETACK") {
            self.wants_ack = true;
        } else if args.is(0, "CLUSTER") && args.is(1, "SETSLOT") {
            // Valkey tells its own replicas of open slots in this way, and any others hear it too.
            let arguments: Vec<_> = args.from(2).iter().collect();
            let understood =
                replication.cluster.change(|machine| machine.apply_primary_setslot(&arguments));
            understood.ok_or_else(|| Failure::Unusable("cannot apply 'CLUSTER SETSLOT'".into()))?;
        } else {
            if args.is(0, "RESTORE-ASKING")
                && let Some(key) = args.get(1)
            {
                // Redis gives no other sign of a move key by key. The source has deleted this key, so
                // it must outlast a promotion even if its slot was concealed when it last left.
                replication.store.set_concealed(Slot::of_key(key), false);
            }
            executor.apply(args)?;
        }
        if executor.is_in_transaction() {
            self.open_transaction.push_request(args);
        } else {
            self.applied.append(&self.open_transaction);
            self.open_transaction.clear();
            self.applied.push_request(args);
        }
        Ok(())
    }
}
