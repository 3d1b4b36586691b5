//! The source's side of a whole-slot move: the views, then the changes, then the pause.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::{Migration, ORDER, STREAM_VERSION, mover};
use crate::cluster::{MoveOutcome, MoveStage, SlotMove};
use crate::net::client::PeerClient;
use crate::observe::LatencyEvent;
use crate::rdb::{self, as_commands};
use crate::resp::{Arg, RespBuf, cmd};
use crate::scripting::{CacheMark, Library};
use crate::slot::Slot;
use crate::store::MigrationBuffer;
use crate::util::runtime;
use crate::util::time::UnixMillis;
use crate::util::worker::RETRY_PAUSE;

const BATCH_BYTES: u64 = 128 * 1024;
/// The slots are paused only once a round of changes has taken no longer than this to apply.
const BRIEF_ROUND: Duration = Duration::from_millis(3);
const SMALL_ROUND_BYTES: u64 = 32 * 1024;
/// During a round, writers may add so much, and half of what it has sent. So each round is shorter.
const LEAST_ALLOWANCE_BYTES: u64 = SMALL_ROUND_BYTES / 2;
/// After this the source asks instead, and so finds a replica that has taken the target's place.
const VERDICT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the link with the target broke: {0}")]
    Link(#[from] io::Error),
    #[error("{0}")]
    Refused(String),
}

/// Runs the move on a thread of its own, since encoding keeps one busy. It ends early if `mover` closes.
pub fn start(
    migration: &Arc<Migration>,
    transfer: SlotMove,
    mut mover: tokio::sync::watch::Receiver<()>,
) {
    let id = transfer.id;
    let fail = move |migration: &Migration, why| {
        migration.cluster.change(|machine| machine.abandon_slot_move(id, why))
    };
    let owned = migration.clone();
    let started =
        runtime::spawn(std::thread::Builder::new().name("export".into()), async move || {
            let migration = &*owned;
            let mut taps =
                Taps { migration, transfer: &transfer, tap: Arc::default(), paused_at: None };
            let is_over = |stage: &MoveStage| stage.has_ended() || *stage == MoveStage::Given;
            tokio::select! {
                biased;
                _ = migration.cluster.stage_after(id, is_over) => {}
                Err(failure) = export(&mut taps) => fail(migration, failure.to_string()),
                _ = mover.changed() => {}
            }
        });
    if let Err(error) = started {
        fail(migration, format!("cannot start a thread: {error}"));
    }
}

async fn export(taps: &mut Taps<'_>) -> Result<(), Failure> {
    let (migration, transfer) = (taps.migration, taps.transfer);
    let (cluster, id, patience) =
        (&migration.cluster, transfer.id, migration.settings.borrow().repl_timeout);
    let mut stream = Stream::open(migration, transfer, taps.tap.clone(), patience).await?;
    cluster.change(|machine| machine.start_sending(id));
    for slot in transfer.slots.iter() {
        stream.send_slot(slot).await?;
    }
    stream.catch_up().await?;
    stream.order(&cmd![ORDER, "READY"]).await?;
    migration.replication.check_replicas_are_evenkeel().map_err(Failure::Refused)?;
    cluster.change(|machine| machine.announce_offer(id));
    let announced =
        cluster.stage_after(id, |it| !matches!(it, MoveStage::Settling | MoveStage::Announcing));
    timeout(patience, announced)
        .await
        .map_err(|_| Failure::Refused(migration.replication.why_not_durable()))?;
    stream.catch_up().await?;
    while let Err(busy) = taps.pause() {
        drop(migration.store.lock(busy, UnixMillis::now()));
        sleep(RETRY_PAUSE).await;
        stream.catch_up().await?;
    }
    if cluster.change(|machine| machine.make_offer(id)) {
        stream.is_paced = false;
        stream.add_changes();
        let offer = timeout(VERDICT_TIMEOUT, stream.order(&cmd![ORDER, "OFFER"])).await;
        let verdict = MoveOutcome::parse(&offer.map_err(io::Error::from)??);
        let verdict = verdict.ok_or_else(|| io::Error::other("no verdict"))?;
        taps.measure_pause();
        cluster.change(|machine| machine.handle_move_outcome(id, verdict));
    }
    Ok(())
}

/// The move's hold on its slots, which ends when this is dropped.
struct Taps<'t> {
    migration: &'t Migration,
    transfer: &'t SlotMove,
    tap: Arc<MigrationBuffer>,
    paused_at: Option<Instant>,
}

impl Taps<'_> {
    /// Pauses all the slots, or else none and names one that is held for long or has keys on lease.
    fn pause(&mut self) -> Result<(), Slot> {
        let (store, now, started) = (&self.migration.store, UnixMillis::now(), Instant::now());
        for slot in self.transfer.slots.iter() {
            let locked = store.lock_within(slot, now, BRIEF_ROUND);
            match locked.filter(|db| !db.has_keys_in_flight() && db.recall_all()) {
                Some(mut db) => db.set_paused(&self.tap, true),
                None => {
                    let paused = self.transfer.slots.iter().take_while(|&it| it != slot);
                    paused.for_each(|it| store.lock(it, now).set_paused(&self.tap, false));
                    return Err(slot);
                }
            }
        }
        self.paused_at = Some(started);
        Ok(())
    }

    fn measure_pause(&mut self) {
        if let Some(paused_at) = self.paused_at.take() {
            let pause = paused_at.elapsed();
            self.transfer.stats.pause_micros.store(pause.as_micros() as u64, Relaxed);
            self.migration.stats.latency.note(LatencyEvent::MovePause, pause);
        }
    }
}

impl Drop for Taps<'_> {
    fn drop(&mut self) {
        self.measure_pause();
        let (store, now) = (&self.migration.store, UnixMillis::now());
        self.transfer.slots.iter().for_each(|slot| store.lock(slot, now).detach(&self.tap));
        self.transfer.stats.waiting_bytes.store(0, Relaxed);
    }
}

struct Stream<'t> {
    migration: &'t Migration,
    transfer: &'t SlotMove,
    wire: PeerClient,
    tap: Arc<MigrationBuffer>,
    unsent: RespBuf,
    scripts: CacheMark,
    libraries: Vec<Arc<Library>>,
    is_paced: bool,
    /// When the bandwidth that has been used so far is paid off.
    due: Instant,
}

impl<'t> Stream<'t> {
    async fn open(
        migration: &'t Migration,
        transfer: &'t SlotMove,
        tap: Arc<MigrationBuffer>,
        patience: Duration,
    ) -> Result<Stream<'t>, Failure> {
        migration.replication.check_replicas_are_evenkeel().map_err(Failure::Refused)?;
        let SlotMove { id, partner, slots, stats: meter, .. } = transfer;
        let bytes = slots.iter().map(|slot| migration.store.slot_totals(slot).bytes).sum();
        meter.total_bytes.store(bytes, Relaxed);
        let (me, slots) = (migration.cluster.view().me().id.to_string(), slots.format_ranges(','));
        let unreachable = |error| Failure::Refused(format!("cannot reach node {partner}: {error}"));
        let mut wire = mover::connect(migration, transfer, patience).await.map_err(unreachable)?;
        let mut request =
            Vec::from(cmd!["SLOTMOVE", "IMPORT", STREAM_VERSION, id.to_string(), me, slots, bytes]);
        if transfer.may_evict {
            request.push("EVICT".into());
        }
        wire.call(&request).await?.map_err(|error| {
            match error.starts_with("ERR unknown command") {
                true => Failure::Refused(format!("the target {partner} is not an Evenkeel node")),
                false => refused(&error),
            }
        })?;
        let (scripts, due) = (migration.scripts.cache.initial_mark(), Instant::now());
        let (unsent, libraries) = Default::default();
        Ok(Stream {
            migration,
            transfer,
            wire,
            tap,
            unsent,
            scripts,
            libraries,
            is_paced: true,
            due,
        })
    }

    async fn send_slot(&mut self, slot: Slot) -> Result<(), Failure> {
        // All that the tap holds now belongs to slots whose views have been sent.
        self.unsent.append(&self.tap.drain());
        let view = {
            let mut db = self.migration.store.lock(slot, UnixMillis::now());
            db.attach(&self.tap);
            db.table().clone()
        };
        let moved_bytes = &self.transfer.stats.moved_bytes;
        let before = moved_bytes.load(Relaxed);
        let after = before + if view.is_empty() { 0 } else { view.memory_bytes() as u64 };
        for entry in view.iter() {
            let (start, place) = (moved_bytes.load(Relaxed), self.unsent.end());
            let bytes = entry.memory_bytes() as u64;
            let mut pieces = as_commands::write(entry, &mut self.unsent);
            while pieces.as_mut().is_some_and(|next| next(&mut self.unsent)) {
                moved_bytes.store(start + bytes.min(self.unsent.end() - place), Relaxed);
                self.send_if_due().await?;
            }
            if let Some(times) = rdb::consumer_times(entry) {
                self.unsent.push_command(&cmd![ORDER, "TIMES", entry.key(), &times[..]]);
            }
            moved_bytes.store(after.min(start + bytes), Relaxed);
            self.send_if_due().await?;
        }
        moved_bytes.store(after, Relaxed);
        self.transfer.stats.total_bytes.fetch_max(after, Relaxed);
        Ok(())
    }

    /// Sends rounds of changes until one is brief, slowing the writers to half the stream's pace.
    async fn catch_up(&mut self) -> Result<(), Failure> {
        let moved = self.transfer.stats.moved_bytes.load(Relaxed);
        self.transfer.stats.total_bytes.store(moved, Relaxed);
        loop {
            self.add_changes();
            self.tap.allowance_bytes.store(LEAST_ALLOWANCE_BYTES, Relaxed);
            let (sent, started) = (self.unsent.len(), Instant::now());
            self.order(&cmd![ORDER, "SYNC"]).await?;
            self.tap.allowance_bytes.store(0, Relaxed);
            // If single writes are too large for rounds to shrink, the pause itself must stop them.
            let waiting = self.tap.waiting_bytes();
            if waiting <= SMALL_ROUND_BYTES
                || started.elapsed() <= BRIEF_ROUND
                || waiting > sent / 8 * 7
            {
                return Ok(());
            }
        }
    }

    fn add_changes(&mut self) {
        let scripts = &self.migration.scripts;
        for source in scripts.cache.changes_since(&mut self.scripts).1 {
            self.unsent.push_command(&cmd![ORDER, "SCRIPT", &source[..]]);
        }
        let libraries: Vec<_> = scripts.catalog.read().libraries().cloned().collect();
        let is_new = |it: &&Arc<Library>| !self.libraries.iter().any(|sent| Arc::ptr_eq(sent, it));
        for library in libraries.iter().filter(is_new) {
            self.unsent.push_command(&cmd![ORDER, "LIBRARY", &library.source[..]]);
        }
        self.libraries = libraries;
        self.unsent.append(&self.tap.drain());
    }

    async fn order(&mut self, order: &[Arg<'_>]) -> Result<String, Failure> {
        self.unsent.push_command(order);
        self.send().await?;
        self.wire.reply().await?.map_err(|error| refused(&error))
    }

    async fn send_if_due(&mut self) -> Result<(), Failure> {
        if self.unsent.len() < BATCH_BYTES { Ok(()) } else { self.send().await }
    }

    async fn send(&mut self) -> Result<(), Failure> {
        self.transfer.stats.waiting_bytes.store(self.tap.waiting_bytes(), Relaxed);
        let sent = self.write_unsent().await;
        self.unsent.clear();
        if let Err(error) = sent {
            // A target that gives up says why before it closes.
            return Err(match timeout(VERDICT_TIMEOUT, self.wire.reply()).await {
                Ok(Ok(Err(reason))) => refused(&reason),
                _ => error.into(),
            });
        }
        // Lets a cancellation in.
        tokio::task::yield_now().await;
        Ok(())
    }

    async fn write_unsent(&mut self) -> io::Result<()> {
        let cap = || {
            self.migration.settings.borrow().slot_migration_max_bandwidth
                * usize::from(self.is_paced)
        };
        let step = if cap() > 0 { 1024 } else { BATCH_BYTES as usize };
        let mut slices = self.unsent.slices().flat_map(|bytes| bytes.chunks(step)).peekable();
        while slices.peek().is_some() {
            let (mut piece, mut len) = (Vec::new(), 0);
            while let Some(bytes) = slices.next_if(|_| len < step) {
                len += bytes.len();
                piece.push(bytes);
            }
            if let cap @ 1.. = cap() {
                // A little unused time may be made up for, since timers are coarse.
                let cost = Duration::from_secs_f64(len as f64 / cap as f64);
                self.due = self.due.max(Instant::now() - 10 * RETRY_PAUSE) + cost;
                if self.due > Instant::now() {
                    tokio::time::sleep_until(self.due.into()).await;
                }
            }
            self.wire.write(piece).await?;
            let widen = |old| (old > 0).then_some(old + len as u64 / 2);
            _ = self.tap.allowance_bytes.fetch_update(Relaxed, Relaxed, widen);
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
