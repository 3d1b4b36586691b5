//! The source's side of a whole-slot move.
//!
//! It sends a frozen view of each slot, while a migration buffer collects the writes made since. It
//! then sends those writes in rounds, which `pacing` makes shorter and shorter. Finally it pauses
//! the slots, sends the last writes, and offers the slots to the target.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{sleep, timeout};

use super::pacing::{self, BRIEF, FutileRounds, LinkSpeed};
use super::{CONTROL_PREFIX, EVAL_CAPABILITY, Migration, STREAM_VERSION, driver};
use crate::cluster::{MoveOutcome, MoveStage, SlotMove, SlotMoveId};
use crate::net::client::PeerClient;
use crate::observe::LatencyEvent;
use crate::rdb::{self, as_commands};
use crate::resp::{Arg, RespBuf, WaitReason, cmd};
use crate::scripting::{CacheMark, Library, Origin, Script};
use crate::slot::{Database, Slot};
use crate::store::{MigrationBuffer, WriteVolume};
use crate::util::runtime;
use crate::util::time::UnixMillis;
use crate::util::worker::RETRY_PAUSE;
use crate::value::KeyTable;

/// The most moves that are sent at once. Each has a thread, since encoding keeps one busy.
pub const MAX_THREADS: usize = 8;
/// Commands are sent once this many bytes of them have gathered.
const BATCH_BYTES: u64 = 128 * 1024;
/// The longest expected pause that is kept. More may be written between the last round and the pause.
const MAX_PAUSE: Duration = Duration::from_millis(15);
/// The number of times that busy slots may keep the pause off, before they are drained.
const MAX_FAILED_PAUSES: u32 = 3;
/// The run time of the writes sent between views, at which the next view waits for the target to
/// catch up. Socket buffers could otherwise hold minutes of work.
const MAX_UNCONFIRMED_RUN_TIME: Duration = Duration::from_secs(1);
/// How often a move that is waiting calls its target. `repl-timeout` is at least a second.
const KEEPALIVE_INTERVAL: Duration = Duration::from_millis(400);
/// The longest wait for the reply to OFFER. After it the source asks for the outcome on a new
/// connection, and so finds a replica that has replaced the target.
const OUTCOME_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the link with the target broke: {0}")]
    Link(#[from] io::Error),
    #[error("{0}")]
    Refused(String),
}

/// A target that has accepted the move.
struct Target {
    client: PeerClient,
    /// Whether it knows the control command EVAL.
    knows_eval: bool,
}

/// Has the target accept the move, waits for its turn, and starts a thread that runs it. That ends
/// early if the sender of `stop` is dropped.
pub async fn start(migration: Arc<Migration>, slot_move: SlotMove, mut stop: watch::Receiver<()>) {
    let id = slot_move.id;
    let prepare = async {
        let mut target = connect(&migration, &slot_move).await?;
        migration.cluster.change(|machine| machine.start_sending(id));
        let permit = wait_for_turn(&migration, &mut target.client).await?;
        Ok((target, permit))
    };
    let Some((target, permit)) = run_step(&migration, id, prepare).await else { return };

    let owned = migration.clone();
    let thread = std::thread::Builder::new().name("export".into());
    let started = runtime::spawn(thread, async move || {
        let _permit = permit;
        let migration = &*owned;
        let mut slots = ExportedSlots {
            migration,
            slot_move: &slot_move,
            buffer: Arc::default(),
            paused_at: None,
            failed_pauses: 0,
        };
        let run = async {
            export(&mut slots, target).await?;
            // The slots stay paused until the move is over.
            std::future::pending::<Result<(), Failure>>().await
        };
        tokio::select! {
            _ = run_step(migration, id, run) => {}
            _ = stop.changed() => {}
        }
    });
    if let Err(error) = started {
        let why = format!("cannot start a thread: {error}");
        migration.cluster.change(|machine| machine.abandon_slot_move(id, why));
    }
}

/// Runs a part of a move, unless the move is over first. If the part fails, so does the move.
async fn run_step<T>(
    migration: &Migration,
    id: SlotMoveId,
    step: impl Future<Output = Result<T, Failure>>,
) -> Option<T> {
    let is_over = |stage: &MoveStage| stage.has_ended() || *stage == MoveStage::Given;
    let outcome = tokio::select! {
        biased;
        _ = migration.cluster.stage_after(id, is_over) => return None,
        outcome = step => outcome,
    };
    if let Err(failure) = &outcome {
        migration.cluster.change(|machine| machine.abandon_slot_move(id, failure.to_string()));
    }
    outcome.ok()
}

/// Connects to the target, and has it accept the move with SLOTMOVE IMPORT.
async fn connect(migration: &Migration, slot_move: &SlotMove) -> Result<Target, Failure> {
    let repl_timeout = migration.settings.borrow().repl_timeout;
    migration.replication.check_replicas_are_evenkeel().map_err(Failure::Refused)?;
    let SlotMove { id, partner, slots, stats, .. } = slot_move;
    let key_bytes: u64 = slots.iter().map(|slot| migration.store.slot_totals(slot).bytes).sum();
    let bytes = key_bytes + migration.scripts.source_bytes() as u64;
    stats.total_bytes.store(bytes, Relaxed);
    let me = migration.cluster.view().me().id.to_string();
    let slots = slots.format_ranges(',');
    let unreachable = |error| Failure::Refused(format!("cannot reach node {partner}: {error}"));
    let mut client =
        driver::connect_to_target(migration, slot_move, repl_timeout).await.map_err(unreachable)?;
    let mut request =
        Vec::from(cmd!["SLOTMOVE", "IMPORT", STREAM_VERSION, id.to_string(), me, slots, bytes]);
    if slot_move.may_evict {
        request.push("EVICT".into());
    }
    let accepted = client.call(&request).await?.map_err(|error| {
        if error.starts_with("ERR unknown command") {
            Failure::Refused(format!("the target {partner} is not an Evenkeel node"))
        } else {
            refused(&error)
        }
    })?;
    let knows_eval = accepted.split(' ').any(|word| word == EVAL_CAPABILITY);
    Ok(Target { client, knows_eval })
}

/// Waits in line for a thread. Meanwhile it keeps the target from giving up on a silent link.
async fn wait_for_turn(
    migration: &Migration,
    client: &mut PeerClient,
) -> Result<OwnedSemaphorePermit, Failure> {
    let mut turn = pin!(migration.exporters.clone().acquire_owned());
    loop {
        if let Ok(permit) = timeout(KEEPALIVE_INTERVAL, &mut turn).await {
            return Ok(permit.expect("the semaphore is never closed"));
        }
        client.call(&cmd![CONTROL_PREFIX, "SYNC"]).await?.map_err(|error| refused(&error))?;
    }
}

/// Takes a move from its acceptance to the target's decision.
async fn export(slots: &mut ExportedSlots<'_>, mut target: Target) -> Result<(), Failure> {
    let migration = slots.migration;
    let slot_move = slots.slot_move;
    let cluster = &migration.cluster;
    let id = slot_move.id;
    let repl_timeout = migration.settings.borrow().repl_timeout;

    // Send the data, and wait until it is durable on the target.
    target.client.stream.get_mut().move_to_current_runtime()?;
    let mut stream = ExportStream::new(slots, target);
    stream.send_scripts().await?;
    stream.restart_throttle();
    for slot in slot_move.slots.iter() {
        stream.send_slot(slot).await?;
    }
    slot_move.stats.total_bytes.store(slot_move.stats.moved_bytes.load(Relaxed), Relaxed);
    stream.catch_up().await?;
    stream.call(&cmd![CONTROL_PREFIX, "READY"]).await?;

    // Tell this shard that an offer may follow, and wait until that is durable.
    migration.replication.check_replicas_are_evenkeel().map_err(Failure::Refused)?;
    cluster.change(|machine| machine.announce_offer(id));
    let announced = cluster
        .stage_after(id, |stage| !matches!(stage, MoveStage::Settling | MoveStage::Announcing));
    timeout(repl_timeout, announced)
        .await
        .map_err(|_| Failure::Refused(migration.replication.why_not_durable()))?;

    // Pause the slots, and hand them over.
    catch_up_and_pause(slots, &mut stream).await?;
    stream.limits_bandwidth = false;
    let rest = stream.add_changes();
    if stream.link.pause_for(rest) > MAX_PAUSE {
        // The offer has too short a timeout for these writes.
        stream.call(&cmd![CONTROL_PREFIX, "SYNC"]).await?;
    }
    if cluster.change(|machine| machine.make_offer(id)) {
        let reply = timeout(OUTCOME_TIMEOUT, stream.call(&cmd![CONTROL_PREFIX, "OFFER"])).await;
        let reply = reply.map_err(io::Error::from)??;
        let outcome = MoveOutcome::parse(&reply).ok_or_else(|| io::Error::other("no verdict"))?;
        slots.measure_pause();
        cluster.change(|machine| machine.handle_move_outcome(id, outcome));
    }
    Ok(())
}

/// Sends rounds until the slots can be paused with little left to send, and pauses them.
async fn catch_up_and_pause(
    slots: &mut ExportedSlots<'_>,
    stream: &mut ExportStream<'_>,
) -> Result<(), Failure> {
    stream.restart_throttle();
    let mut busy_slot = None;
    loop {
        stream.send_rounds().await?;
        busy_slot = slots.pause(busy_slot).err();
        if let Some(slot) = busy_slot {
            slots.wait_for_keys(slot).await;
            continue;
        }
        let pause = stream.link.pause_for(slots.buffer.volume());
        if pause <= MAX_PAUSE || stream.futile_rounds.are_too_many() {
            return Ok(());
        }
        stream.futile_rounds.add(Duration::ZERO);
        slots.resume(slots.slot_move.slots.iter());
    }
}

/// The slots of a move. Dropping this detaches their migration buffer, which also ends their pause.
struct ExportedSlots<'t> {
    migration: &'t Migration,
    slot_move: &'t SlotMove,
    buffer: Arc<MigrationBuffer>,
    paused_at: Option<Instant>,
    failed_pauses: u32,
}

impl ExportedSlots<'_> {
    /// Pauses all the slots, or none. The error is a slot that stays locked for long, has keys in a
    /// MIGRATE, or has keys with copies still on lease.
    ///
    /// It first waits for `busy_slot`, with no slot paused, and keeps it. Otherwise the next of the
    /// requests that queue for that slot would take it. Several busy slots could still take turns
    /// to keep the pause off, so after a few failures each one that it has waited for is drained.
    fn pause(&mut self, busy_slot: Option<Slot>) -> Result<(), Slot> {
        let store = &self.migration.store;
        let others = self.slot_move.slots.iter().filter(|&slot| Some(slot) != busy_slot);
        let mut paused = Vec::new();
        let mut started = None;
        for slot in busy_slot.into_iter().chain(others) {
            let locked = if Some(slot) == busy_slot {
                self.buffer.set_pace(pacing::AWAITING_SLOT);
                let mut db = store.lock(slot, UnixMillis::now());
                if self.failed_pauses >= MAX_FAILED_PAUSES {
                    db.start_draining(&self.buffer);
                }
                Some(db)
            } else {
                store.lock_within(slot, UnixMillis::now(), BRIEF)
            };
            let Some(mut db) = locked.filter(|db| !db.has_locked_keys() && db.recall_all()) else {
                self.resume(paused.into_iter());
                self.failed_pauses += 1;
                return Err(slot);
            };
            db.set_paused(&self.buffer, true);
            started.get_or_insert_with(Instant::now);
            paused.push(slot);
        }
        self.paused_at = started;
        Ok(())
    }

    /// Waits a while for the keys that MIGRATE is sending from a slot, or else for their leases.
    /// `pause` itself queues for a slot that is locked.
    async fn wait_for_keys(&self, slot: Slot) {
        let store = &self.migration.store;
        let tried_at = store.waits.version();
        let locked = store.try_lock(slot, UnixMillis::now());
        let Ok(has_locked_keys) = locked.map(|db| db.has_locked_keys()) else { return };
        self.buffer.set_pace(pacing::AWAITING_SLOT);
        if has_locked_keys {
            let ticket = store.waits.new_ticket();
            let place = store.waits.join(WaitReason::WholeSlot(slot), ticket, tried_at);
            _ = timeout(KEEPALIVE_INTERVAL, place).await;
        } else {
            // A lease may end by time alone.
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Ends a pause that has come too early.
    fn resume(&mut self, paused: impl Iterator<Item = Slot>) {
        let now = UnixMillis::now();
        for slot in paused {
            self.migration.store.lock(slot, now).set_paused(&self.buffer, false);
        }
        self.paused_at = None;
    }

    /// Reports the length of the pause, once, to the move's statistics and the latency monitor.
    fn measure_pause(&mut self) {
        if let Some(paused_at) = self.paused_at.take() {
            let pause = paused_at.elapsed();
            self.slot_move.stats.pause_micros.store(pause.as_micros() as u64, Relaxed);
            self.migration.stats.latency.record(LatencyEvent::MovePause, pause);
        }
    }
}

impl Drop for ExportedSlots<'_> {
    fn drop(&mut self) {
        self.measure_pause();
        let now = UnixMillis::now();
        for slot in self.slot_move.slots.iter() {
            self.migration.store.lock(slot, now).detach_migration_buffer(&self.buffer);
        }
        self.slot_move.stats.waiting_bytes.store(0, Relaxed);
    }
}

/// The connection to the target, and the commands that wait to be sent on it.
struct ExportStream<'t> {
    migration: &'t Migration,
    slot_move: &'t SlotMove,
    client: PeerClient,
    buffer: Arc<MigrationBuffer>,
    unsent: RespBuf,
    /// The run time of the writes that have been queued since the last round.
    unconfirmed_run_time: Duration,
    futile_rounds: FutileRounds,
    link: LinkSpeed,
    /// How much of the script cache has been sent.
    scripts: CacheMark,
    /// Whether the target can be told which scripts came by EVAL. If not, it keeps them all.
    knows_eval: bool,
    /// The function libraries that have been sent.
    libraries: Vec<Arc<Library>>,
    /// Whether `slot-migration-max-bandwidth` applies. It does not while the slots are paused.
    limits_bandwidth: bool,
    /// The time at which the bandwidth limit allows all the bytes that have been sent so far.
    next_send_at: Instant,
}

impl<'t> ExportStream<'t> {
    fn new(slots: &ExportedSlots<'t>, target: Target) -> ExportStream<'t> {
        let Target { client, knows_eval } = target;
        let ExportedSlots { migration, slot_move, .. } = *slots;
        ExportStream {
            migration,
            slot_move,
            client,
            buffer: slots.buffer.clone(),
            unsent: RespBuf::default(),
            unconfirmed_run_time: Duration::ZERO,
            futile_rounds: FutileRounds::default(),
            link: LinkSpeed::default(),
            scripts: migration.scripts.cache.initial_mark(),
            knows_eval,
            libraries: Vec::new(),
            limits_bandwidth: true,
            next_send_at: Instant::now(),
        }
    }

    /// Starts buffering a slot's writes, and sends a frozen view taken at the same instant.
    async fn send_slot(&mut self, slot: Slot) -> Result<(), Failure> {
        // All that the buffer holds now belongs to slots whose views have been sent.
        if self.unconfirmed_run_time + self.buffer.volume().run_time > MAX_UNCONFIRMED_RUN_TIME {
            self.catch_up().await?;
        }
        self.add_writes();
        let view = {
            let mut db = self.migration.store.lock(slot, UnixMillis::now());
            db.attach_migration_buffer(&self.buffer);
            db.tables().clone()
        };
        let moved_bytes = &self.slot_move.stats.moved_bytes;
        let after = moved_bytes.load(Relaxed) + view.memory_bytes() as u64;
        for (database, table) in view.iter() {
            if database != Database::ZERO {
                self.unsent.push_select(database);
            }
            self.send_table(table, after).await?;
        }
        // The buffered writes start in database 0.
        if view.has_other_databases() {
            self.unsent.push_select(Database::ZERO);
        }
        moved_bytes.store(after, Relaxed);
        self.slot_move.stats.total_bytes.fetch_max(after, Relaxed);
        Ok(())
    }

    /// Sends the keys of one table. The move's count of bytes rises meanwhile, to `after` at most.
    async fn send_table(&mut self, table: &KeyTable, after: u64) -> Result<(), Failure> {
        let moved_bytes = &self.slot_move.stats.moved_bytes;
        for entry in table.iter() {
            let start = moved_bytes.load(Relaxed);
            let start_offset = self.unsent.end();
            let bytes = entry.memory_bytes() as u64;
            // A large value takes several commands, which are written one at a time.
            let mut write_more = as_commands::write(entry, &mut self.unsent);
            while write_more.as_mut().is_some_and(|write| write(&mut self.unsent)) {
                let encoded_bytes = self.unsent.end() - start_offset;
                moved_bytes.store(start + bytes.min(encoded_bytes), Relaxed);
                self.send_if_full().await?;
            }
            if let Some(times) = rdb::consumer_times(entry) {
                self.unsent.push_command(&cmd![CONTROL_PREFIX, "TIMES", entry.key(), &times[..]]);
            }
            moved_bytes.store(after.min(start + bytes), Relaxed);
            self.send_if_full().await?;
        }
        Ok(())
    }

    /// Forgets what the writers have cost, and lets them go at the relaxed pace.
    fn restart_throttle(&mut self) {
        // The target must apply a round within `repl-timeout`, even if it is a few times slower.
        let max_run_time = self.migration.settings.borrow().repl_timeout / 4;
        self.buffer.restart_throttle(pacing::RELAXED, max_run_time);
        // Once rounds have proved futile, more of them would only lengthen the pause.
        if !self.futile_rounds.are_too_many() {
            self.futile_rounds = FutileRounds::default();
        }
    }

    /// Brings the target up to date, and then relaxes the throttle again.
    async fn catch_up(&mut self) -> Result<(), Failure> {
        self.restart_throttle();
        self.send_rounds().await?;
        self.restart_throttle();
        Ok(())
    }

    /// Sends rounds of buffered writes, until the rest is brief or the rounds have proved futile.
    async fn send_rounds(&mut self) -> Result<(), Failure> {
        self.link.measure();
        loop {
            let round = self.add_changes();
            let carried =
                WriteVolume { bytes: self.unsent.len(), run_time: self.unconfirmed_run_time };
            self.buffer.set_pace(self.link.pace_of_round(carried, self.max_bandwidth()));
            self.unsent.push_command(&cmd![CONTROL_PREFIX, "SYNC"]);
            self.send().await?;
            let sent_at = Instant::now();
            self.reply().await?;
            // The socket's buffers hide a slow link until the reply comes.
            self.link.record(0, sent_at.elapsed().saturating_sub(carried.run_time));
            self.link.measure();
            self.unconfirmed_run_time = Duration::ZERO;

            let rest = self.link.pause_for(self.buffer.volume());
            let round = self.link.pause_for(round);
            if rest > BRIEF && rest > round * 7 / 8 {
                self.futile_rounds.add(round);
            }
            if rest <= BRIEF || self.futile_rounds.are_too_many() {
                return Ok(());
            }
        }
    }

    /// Queues the scripts, the function libraries and the buffered writes that have not been sent
    /// yet. Returns the volume of those writes.
    fn add_changes(&mut self) -> WriteVolume {
        let scripts = &self.migration.scripts;
        for script in scripts.cache.changes_since(&mut self.scripts).added {
            self.add_script(&script);
        }
        let libraries: Vec<_> = scripts.catalog.read().libraries().cloned().collect();
        let is_new =
            |library: &&Arc<Library>| !self.libraries.iter().any(|sent| Arc::ptr_eq(sent, library));
        for library in libraries.iter().filter(is_new) {
            self.unsent.push_command(&cmd![CONTROL_PREFIX, "LIBRARY", &library.source[..]]);
        }
        self.libraries = libraries;
        self.add_writes()
    }

    /// Queues the buffered writes, and returns their volume.
    fn add_writes(&mut self) -> WriteVolume {
        let (commands, volume) = self.buffer.drain();
        self.unsent.append(&commands);
        self.unconfirmed_run_time += volume.run_time;
        volume
    }

    /// Sends the cached scripts, a batch at a time.
    async fn send_scripts(&mut self) -> Result<(), Failure> {
        for script in self.migration.scripts.cache.changes_since(&mut self.scripts).added {
            self.add_script(&script);
            self.send_if_full().await?;
        }
        Ok(())
    }

    fn add_script(&mut self, script: &Script) {
        let is_eval = self.knows_eval && script.origin == Origin::Eval;
        let name = if is_eval { "EVAL" } else { "SCRIPT" };
        self.unsent.push_command(&cmd![CONTROL_PREFIX, name, &script.source[..]]);
    }

    /// Sends all that is queued and then a control command, and returns the reply to that.
    async fn call(&mut self, command: &[Arg<'_>]) -> Result<String, Failure> {
        self.unsent.push_command(command);
        self.send().await?;
        self.reply().await
    }

    async fn reply(&mut self) -> Result<String, Failure> {
        self.client.reply().await?.map_err(|error| refused(&error))
    }

    async fn send_if_full(&mut self) -> Result<(), Failure> {
        if self.unsent.len() < BATCH_BYTES { Ok(()) } else { self.send().await }
    }

    /// Sends all that is queued.
    async fn send(&mut self) -> Result<(), Failure> {
        self.slot_move.stats.waiting_bytes.store(self.buffer.volume().bytes, Relaxed);
        let sent = self.write_unsent().await;
        self.unsent.clear();
        if let Err(error) = sent {
            // A target that gives up says why before it closes.
            return Err(match timeout(OUTCOME_TIMEOUT, self.client.reply()).await {
                Ok(Ok(Err(reason))) => refused(&reason),
                _ => error.into(),
            });
        }
        // Give `start` a chance to notice that the move was cancelled.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Returns the present limit in bytes per second, or 0 if there is none.
    fn max_bandwidth(&self) -> u64 {
        if !self.limits_bandwidth {
            return 0;
        }
        self.migration.settings.borrow().slot_migration_max_bandwidth as u64
    }

    /// Writes the queued commands to the socket, within the bandwidth limit, which may change
    /// meanwhile.
    async fn write_unsent(&mut self) -> io::Result<()> {
        let step = if self.max_bandwidth() > 0 { 1024 } else { BATCH_BYTES as usize };
        let mut slices = self.unsent.slices().flat_map(|bytes| bytes.chunks(step)).peekable();
        while slices.peek().is_some() {
            let mut batch = Vec::new();
            let mut len = 0;
            while len < step
                && let Some(bytes) = slices.next()
            {
                len += bytes.len();
                batch.push(bytes);
            }
            let bandwidth = self.max_bandwidth();
            if bandwidth > 0 {
                let cost = Duration::from_secs_f64(len as f64 / bandwidth as f64);
                // A little unused time may be made up for, since timers are coarse.
                let earliest = Instant::now() - 10 * RETRY_PAUSE;
                self.next_send_at = self.next_send_at.max(earliest) + cost;
                if self.next_send_at > Instant::now() {
                    tokio::time::sleep_until(self.next_send_at.into()).await;
                }
            }
            let started = Instant::now();
            self.client.write(batch).await?;
            self.link.record(len as u64, started.elapsed());
        }
        Ok(())
    }
}

fn refused(error: &str) -> Failure {
    Failure::Refused(format!(
        "the target refused: {}",
        error.trim_start_matches("ERR ").escape_debug()
    ))
}
