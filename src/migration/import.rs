//! The target's side of a whole-slot move.
//!
//! The stream's writes go through the write API like any others, so they are propagated to replicas
//! and the AOF. Their slots stay hidden from clients until this node has taken them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tracing::warn;

use super::{CONTROL_PREFIX, EVAL_CAPABILITY, Migration};
use crate::clients::{Client, Executor, ImportRequest, NewExecutor, REPLAY_LIMITS, ReplayError};
use crate::cluster::{Cluster, MoveOutcome, MoveStage, MoveStats};
use crate::config::Fsync;
use crate::memory::system;
use crate::net::client::read_into;
use crate::net::tls::Stream;
use crate::persistence::Task;
use crate::rdb::{self, DecompressionLimit};
use crate::resp::{Args, OwnedArgs, QueryBuffer, Reply};
use crate::scripting::{Library, Origin};
use crate::slot::{Database, Slot};
use crate::store::{Event, EvictionConfig, Locks, NodeState, ReplOffset};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;

/// The distance between the offsets at which the import waits for replicas. Before it passes one
/// such offset, it waits briefly for them to acknowledge the one before.
const ACK_INTERVAL_BYTES: u64 = 8 << 20;
/// The most that a move which may evict adds at once without asking whether it could ever fit.
const SMALL_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the link with the source broke: {0}")]
    Link(#[from] io::Error),
    #[error(transparent)]
    Replay(#[from] ReplayError),
    #[error("{0}")]
    Refused(String),
}

/// A control command that needs a reply. The reply is sent once the locks are released.
enum ControlRequest {
    Sync,
    Ready,
    Offer,
}

/// Takes over a connection that sent SLOTMOVE IMPORT, until it ends.
pub async fn serve_import(
    migration: Arc<Migration>,
    client: Arc<Client>,
    mut stream: Stream,
    request: ImportRequest,
    new_executor: impl Fn(Arc<Client>) -> Box<dyn Executor> + Send + Sync + 'static,
) -> io::Result<()> {
    let owned = migration.clone();
    let import = async move || {
        // If the socket stayed with the worker's runtime, each packet would wake the worker.
        stream.move_to_current_runtime()?;
        run_import(&owned, client, stream, request, &new_executor).await
    };
    migration.import_thread.run(import).await
}

/// Accepts and runs the import. If that fails, it tells the source why.
async fn run_import(
    migration: &Migration,
    client: Arc<Client>,
    mut stream: Stream,
    request: ImportRequest,
    new_executor: NewExecutor<'_>,
) -> io::Result<()> {
    let failure = match accept(migration, &request) {
        Err(why) => why,
        Ok(stats) => {
            let mut executor = new_executor(client.clone());
            let mut import = Import { migration, request: &request, stats, libraries: Vec::new() };
            let outcome = tokio::select! {
                outcome = import.receive(&mut stream, &mut *executor) => outcome,
                () = client.killed() => Err(Failure::Refused("its connection was killed".into())),
            };
            let Err(failure) = outcome else { return Ok(()) };
            migration
                .cluster
                .change(|machine| machine.abandon_slot_move(request.id, failure.to_string()));
            migration.cluster.discard_stray_keys();
            failure.to_string()
        }
    };
    let mut reply = Reply::default();
    reply.error(format!("ERR {failure}").as_bytes());
    stream.write_all(&reply.into_bytes()).await?;
    stream.close_gracefully().await;
    Ok(())
}

/// Sends a status reply.
async fn send_status(stream: &mut Stream, status: &str) -> io::Result<()> {
    stream.write_all(format!("+{status}\r\n").as_bytes()).await?;
    stream.flush().await
}

/// Checks that this node can take the slots, and registers the move with the cluster's state
/// machine.
fn accept(migration: &Migration, request: &ImportRequest) -> Result<Arc<MoveStats>, String> {
    let ImportRequest { id, source, slots, bytes, may_evict } = request;
    migration.replication.check_replicas_are_evenkeel()?;
    let promised = bytes_still_to_import(&migration.cluster.view());
    let room = system::available_bytes()
        .into_iter()
        .chain(migration.eviction.bytes_under_maxmemory(*may_evict))
        .min();
    let free = room.map(|room| room.saturating_sub(promised));
    if let Some(free) = free
        && free < *bytes
    {
        return Err(format!("the slots take {bytes} bytes, and it has room for {free}"));
    }
    // Keys that a key-by-key move has left here may exist nowhere else.
    if let Some(slot) = slots.iter().find(|&slot| migration.store.slot_totals(slot).keys > 0) {
        return Err(format!("it has keys in slot {slot} already"));
    }
    let stats = migration.cluster.change(|machine| {
        machine
            .begin_import(*id, source.as_bytes(), slots.clone())
            .map_err(|error| error.to_string())?;
        Ok::<_, String>(
            machine.slot_move(*id).map(|slot_move| slot_move.stats.clone()).unwrap_or_default(),
        )
    })?;
    stats.total_bytes.store(*bytes, Relaxed);
    // Once this lock has been free, an earlier import of these slots writes nothing more.
    drop(migration.store.feed.lock_replay());
    for slot in slots.iter() {
        migration.store.discard_keys(slot);
    }
    Ok(stats)
}

/// Returns the bytes that the imports under way have yet to receive.
fn bytes_still_to_import(machine: &Cluster) -> u64 {
    let mut sum: u64 = 0;
    for slot_move in machine.active_slot_moves() {
        if slot_move.stage == MoveStage::Receiving {
            let total = slot_move.stats.total_bytes.load(Relaxed);
            let moved = slot_move.stats.moved_bytes.load(Relaxed);
            sum = sum.saturating_add(total.saturating_sub(moved));
        }
    }
    sum
}

/// Returns the memory that a write's payload expands to, or 0 if it is not a valid RESTORE.
fn payload_bytes(args: Args) -> u64 {
    if args.len() < 4 || !(args.is(0, "RESTORE") || args.is(0, "RESTORE-ASKING")) {
        return 0;
    }
    rdb::estimate_value(args.paged(3), DecompressionLimit::UNLIMITED)
        .map_or(0, |size| size.value_bytes)
}

/// An import that has been accepted.
struct Import<'r> {
    migration: &'r Migration,
    request: &'r ImportRequest,
    stats: Arc<MoveStats>,
    /// The names of the function libraries that this move has loaded.
    libraries: Vec<String>,
}

impl Import<'_> {
    /// Applies the stream and answers its control commands, until OFFER has been answered.
    async fn receive(
        &mut self,
        stream: &mut Stream,
        executor: &mut (dyn Executor + 'static),
    ) -> Result<(), Failure> {
        let migration = self.migration;
        let repl_timeout = migration.settings.borrow().repl_timeout;
        let mut query_buffer = QueryBuffer::default();
        let mut ack_offset = ReplOffset(0);
        let mut received = 0;
        send_status(stream, &format!("OK {EVAL_CAPABILITY}")).await?;
        loop {
            let count = timeout(repl_timeout, read_into(&mut query_buffer, stream)).await;
            let count = count.map_err(io::Error::from)??;
            if count == 0 {
                return Err(Failure::Refused("the source has ended it".into()));
            }
            received += count as u64;
            // A request that is still arriving takes memory too.
            self.check_room(count as u64, &EvictionConfig::of(&migration.settings.borrow()))?;
            let total = self.stats.total_bytes.load(Relaxed);
            self.stats.moved_bytes.store(received.min(total), Relaxed);
            query_buffer.parse(REPLAY_LIMITS).map_err(io::Error::other)?;
            let awaiting_reply = loop {
                let state_changed = migration.store.waits.next_change();
                let mut stage_changes = migration.cluster.slot_move_changes();
                let mut persisted = migration.persistence.aof.progress.persisted.subscribe();
                if let Poll::Ready(awaiting_reply) = self.apply(executor, &mut query_buffer)? {
                    break awaiting_reply;
                }
                tokio::select! {
                    () = state_changed => {}
                    _ = stage_changes.changed() => {}
                    _ = persisted.changed() => {}
                }
            };
            // Other imports share this thread.
            tokio::task::yield_now().await;
            // On a full machine, a worker may be waiting for this core.
            std::thread::yield_now();
            match awaiting_reply {
                None if migration.store.feed.repl_offset().0
                    > ack_offset.0 + ACK_INTERVAL_BYTES =>
                {
                    let earlier =
                        std::mem::replace(&mut ack_offset, migration.store.feed.repl_offset());
                    migration.replication.wait_briefly_for_acks(earlier).await;
                    migration.replication.ask_for_acks(ack_offset);
                    continue;
                }
                None => continue,
                Some(ControlRequest::Sync) => {}
                Some(ControlRequest::Ready) => {
                    let on_disk = timeout(repl_timeout / 2, self.wait_until_on_disk()).await;
                    on_disk
                        .map_err(|_| Failure::Refused(migration.replication.why_not_durable()))?;
                    migration
                        .replication
                        .check_replicas_are_evenkeel()
                        .map_err(Failure::Refused)?;
                }
                Some(ControlRequest::Offer) => {
                    let outcome =
                        self.decide().await.ok_or_else(|| self.failure_of_ended_move())?;
                    self.save_soon();
                    return Ok(send_status(stream, outcome.word()).await?);
                }
            }
            send_status(stream, "OK").await?;
        }
    }

    /// Fails if `bytes` more would make the node evict, unless the move allows that. The slots or
    /// the node's own keys may have grown since the move was accepted.
    fn check_room(&self, bytes: u64, limit: &EvictionConfig) -> Result<(), Failure> {
        let Migration { store, eviction, .. } = self.migration;
        if store.has_room_for(bytes, limit) {
            return Ok(());
        }
        // Whatever is small fits once keys have been evicted, and measuring the room takes time.
        let fits_without_keys = || {
            bytes <= SMALL_BYTES
                || eviction.bytes_under_maxmemory(true).is_none_or(|room| bytes <= room)
        };
        if self.request.may_evict && fits_without_keys() {
            return Ok(());
        }
        Err(Failure::Refused("it has run out of room under maxmemory".into()))
    }

    /// Applies the commands that have arrived, and returns the one that needs a reply, if there is
    /// one. Returns `Pending`, with nothing applied, while the node may not write.
    fn apply(
        &mut self,
        executor: &mut (dyn Executor + 'static),
        query_buffer: &mut QueryBuffer,
    ) -> Result<Poll<Option<ControlRequest>>, Failure> {
        let migration = self.migration;
        let store = &migration.store;
        let replay_guard = store.feed.lock_replay();
        let is_receiving = migration
            .cluster
            .view()
            .slot_move(self.request.id)
            .is_some_and(|slot_move| slot_move.stage == MoveStage::Receiving);
        if !is_receiving {
            return Err(self.failure_of_ended_move());
        }
        if store.state().intersects(NodeState::AOF_FAILING | NodeState::SAVE_FAILING) {
            return Err(Failure::Refused("it cannot write to its disk".into()));
        }
        if store.state().intersects(NodeState::NO_OWN_WRITES)
            || migration.persistence.aof.progress.check_lag(store)
        {
            return Ok(Poll::Pending);
        }
        let limit = EvictionConfig::of(&migration.settings.borrow());
        let mut awaiting_reply = None;
        let outcome = executor.drain(query_buffer, |executor, args| {
            if awaiting_reply.is_some() {
                return Err(Failure::Refused("the source did not wait for its answer".into()));
            }
            if args.is(0, CONTROL_PREFIX) {
                awaiting_reply = self.run_control_command(executor, args)?;
            } else {
                // A short write may take much memory, so each is checked.
                self.check_room(payload_bytes(args), &limit)?;
                executor.apply_within(args, &self.request.slots)?;
            }
            Ok(())
        });
        if matches!(awaiting_reply, Some(ControlRequest::Ready | ControlRequest::Offer)) {
            // The replicas must keep no key that these slots once had.
            let now = UnixMillis::now();
            for slot in self.request.slots.iter() {
                store.lock(slot, now).propagate_discards();
            }
        }
        drop(replay_guard);
        store.feed.announce_commits();
        outcome.map(|()| Poll::Ready(awaiting_reply))
    }

    /// Runs a control command. One that needs a reply is only returned.
    fn run_control_command(
        &mut self,
        executor: &mut dyn Executor,
        args: Args,
    ) -> Result<Option<ControlRequest>, Failure> {
        let store = &self.migration.store;
        let check_slot = |slot: Option<Slot>| {
            let slot = slot.filter(|&slot| self.request.slots.contains(slot));
            slot.ok_or_else(|| Failure::Refused("an order is for another slot".into()))
        };
        let name = args.get(1).unwrap_or_default().to_ascii_uppercase();
        match (&name[..], args.len()) {
            (b"SYNC", 2) => return Ok(Some(ControlRequest::Sync)),
            (b"READY", 2) => return Ok(Some(ControlRequest::Ready)),
            (b"OFFER", 2) => return Ok(Some(ControlRequest::Offer)),
            (b"CLEAR", 3) => {
                let slot = check_slot(parse_integer(&args[2]).and_then(Slot::new))?;
                store.discard_keys(slot);
            }
            (b"CLEAR", 4) => {
                let slot = check_slot(parse_integer(&args[2]).and_then(Slot::new))?;
                let database = parse_integer(&args[3]).and_then(Database::new);
                let database = database.ok_or(Failure::Refused("no such database".into()))?;
                store.lock(slot, UnixMillis::now()).discard_keys(Some(database));
            }
            (b"LIBRARY", 3) => self.add_library(executor, &args[2])?,
            (b"SCRIPT" | b"EVAL", 3) => {
                let origin = if name == b"EVAL" { Origin::Eval } else { Origin::Load };
                self.migration.scripts.cache.receive(&args[2], origin).map_err(Failure::Refused)?;
                store.ping_replicas();
            }
            (b"TIMES", 4) => {
                let slot = check_slot(Some(Slot::of_key(&args[2])))?;
                let mut locks = Locks::replaying(store, UnixMillis::now());
                locks.database = executor.database();
                locks
                    .with(slot, |db| {
                        let Some(mut entry) = db.peek(&args[2]).cloned() else { return Ok(()) };
                        rdb::set_consumer_times(&mut entry, &args[3])
                            .map(|()| db.insert(entry, Event::UNANNOUNCED))
                    })
                    .map_err(|error| Failure::Refused(error.to_string()))?;
            }
            _ => return Err(Failure::Refused("unknown order".into())),
        }
        Ok(None)
    }

    /// Loads a function library from the source. If this node had one of that name before the move,
    /// it keeps its own, which its other slots rely on.
    fn add_library(&mut self, executor: &mut dyn Executor, source: &[u8]) -> Result<(), Failure> {
        let name = Library::name_in(source).map_err(Failure::Refused)?;
        let catalog = self.migration.scripts.catalog.read();
        let is_same = catalog
            .libraries()
            .find(|library| library.name == name)
            .map(|library| *library.source == *source);
        drop(catalog);
        match is_same {
            Some(true) => {}
            Some(false) if !self.libraries.contains(&name) => {
                warn!(
                    "The source of a move has another version of library {name}; this node keeps its own"
                );
            }
            _ => {
                let mut load = OwnedArgs::default();
                for arg in [b"FUNCTION", &b"LOAD"[..], b"REPLACE", source] {
                    load.push(PagedBytes::Flat(arg));
                }
                executor.apply(load.args())?;
                self.libraries.push(name);
            }
        }
        Ok(())
    }

    /// Waits until the imported keys are durable, and under `appendfsync everysec` also for their
    /// fsync. The source is about to delete keys that may be very old, so it is not enough that
    /// they are as safe as new writes.
    async fn wait_until_on_disk(&self) {
        let end = self.migration.store.feed.repl_offset();
        let mut fsynced = self.migration.persistence.aof.progress.fsynced.subscribe();
        self.migration.replication.wait_until_all_durable().await;
        if self.migration.settings.borrow().appendfsync == Fsync::EverySecond {
            _ = fsynced.wait_for(|offset| offset.is_none_or(|offset| offset >= end)).await;
        }
    }

    /// Schedules a snapshot, if snapshots are the node's only persistence. The keys may be very
    /// old, and the `save` rules could leave them in no file for up to an hour.
    fn save_soon(&self) {
        let settings = self.migration.settings.get();
        if !settings.appendonly && !settings.save.is_empty() {
            self.migration.persistence.schedule(Task::Save);
        }
    }

    /// Answers OFFER: has the state machine take the slots, and waits for the outcome to be
    /// durable. Returns `None` if the move has ended without an outcome.
    async fn decide(&self) -> Option<MoveOutcome> {
        let cluster = &self.migration.cluster;
        let id = self.request.id;
        self.stats.moved_bytes.store(self.stats.total_bytes.load(Relaxed), Relaxed);
        cluster.change(|machine| machine.complete_import(id));
        // The source's clients are waiting, so this wait is limited. After two node timeouts, a
        // replica that has died no longer counts.
        let flush_timeout = self.migration.settings.borrow().cluster_node_timeout.saturating_mul(2);
        let flushed = cluster.stage_after(id, |stage| *stage != MoveStage::Flushing);
        if timeout(flush_timeout, flushed).await.is_err() {
            let why = self.migration.replication.why_not_durable();
            cluster.change(|machine| machine.abandon_slot_move(id, why));
        }
        let is_decided = |stage: &MoveStage| stage.outcome().is_some() || stage.has_ended();
        cluster.stage_after(id, is_decided).await.outcome()
    }

    /// Returns the failure to report for a move that the state machine has ended.
    fn failure_of_ended_move(&self) -> Failure {
        let machine = self.migration.cluster.view();
        let slot_move = machine.slot_move(self.request.id);
        let why = slot_move.as_ref().and_then(|slot_move| slot_move.stage.failure());
        Failure::Refused(why.unwrap_or("it has ended").into())
    }
}
