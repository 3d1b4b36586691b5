//! Writes the AOF buffer to the open increment, and publishes how far that has come.
//!
//! Replies wait for the write, so while the disk is fast a worker makes the write itself, which
//! saves two thread switches. Whenever a write might block, it leaves that to the `aof` thread.
//!
//! While writing fails, the node refuses clients' writes, and those that have run wait in memory.

use std::fs::File;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use tokio::sync::watch;
use tracing::{info, warn};

use super::increment::{Batch, Increment, Offsets};
use super::manifest::Manifest;
use super::progress::AofProgress;
use crate::config::{Fsync, Settings};
use crate::observe::LatencyEvent;
use crate::persistence::dataset::Dataset;
use crate::persistence::error::{Error, failed};
use crate::persistence::files::{self, TempFile};
use crate::store::NodeState;
use crate::util::threads::StopSignal;

/// How long the `aof` thread lets commands accumulate between writes, unless someone waits for
/// them.
const BATCH_DELAY: Duration = Duration::from_millis(5);
/// The most that a worker writes itself.
const QUICK_WRITE_BYTES: u64 = 1 << 20;
/// How long a worker waits for another thread's write to end.
const QUICK_WRITE_LOCK_TIMEOUT: Duration = Duration::from_micros(100);
/// A write that takes longer than this marks the disk as slow, so that workers stop writing.
const SLOW_WRITE: Duration = Duration::from_millis(10);
/// The disk stays marked as slow for this many times as long as the slow write took.
const SLOW_PERIOD_FACTOR: u32 = 100;
const MAX_SLOW_PERIOD: Duration = Duration::from_secs(600);
/// The pause after a failed write, which is also the longest wait for the feed to announce more.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// Writes and fsyncs the AOF.
pub struct AofWriter {
    pub(super) data: Dataset,
    pub progress: AofProgress,
    /// The open increment, or `None` while the AOF is off. This lock is held across system calls,
    /// but never while waiting for a slot. It is taken before the two below.
    increment: Mutex<Option<Increment>>,
    /// The commands from before a rewrite's instant, which belong in the old increment. While they
    /// are here, no later ones are drained from the AOF buffer.
    before_rewrite: Mutex<Option<Batch>>,
    status: Mutex<AofStatus>,

    /// Whether a background save or rewrite is running, for `no-appendfsync-on-rewrite`.
    pub is_disk_busy: AtomicBool,
    /// The file whose `flock` keeps other processes from using the same AOF.
    lock_file: Mutex<Option<File>>,
}

/// The state of the AOF, which can be read without waiting for the disk.
#[derive(Clone, Copy, Default)]
pub struct AofStatus {
    /// Whether an increment is open for appending.
    pub is_open: bool,
    /// Whether a restart would find all that has been written.
    is_complete: bool,
    /// The size of all parts.
    pub bytes: u64,
    /// The size of all parts after the last rewrite or load.
    pub rewritten_bytes: u64,
    /// The size of the parts before the open increment.
    earlier_bytes: u64,
    /// Whether the fsync of `appendfsync everysec` is under way.
    pub is_syncing: bool,
    /// The number of such fsyncs that took more than two seconds.
    pub delayed_fsyncs: u64,
    /// The time until which workers leave all writing to the `aof` thread.
    slow_until: Option<Instant>,
}

/// How one write by the `aof` thread went.
struct WriteOutcome {
    succeeded: bool,
    /// Whether the write was followed by an fsync.
    with_fsync: bool,
}

impl AofWriter {
    pub fn new(data: Dataset) -> AofWriter {
        AofWriter {
            data,
            progress: AofProgress::default(),
            increment: Mutex::default(),
            before_rewrite: Mutex::default(),
            status: Mutex::default(),
            is_disk_busy: AtomicBool::new(false),
            lock_file: Mutex::default(),
        }
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.data.settings.get()
    }

    pub fn status(&self) -> AofStatus {
        *self.status.lock()
    }

    /// Returns whether a restart would find all that has been written.
    pub fn is_complete(&self) -> bool {
        self.status().is_complete
    }

    /// Returns the number of the base on disk, if the AOF there is no longer kept up to date.
    pub fn stale_base_number(&self) -> Option<u64> {
        // A rewrite changes both answers under this lock.
        let _increment = self.increment.lock();
        if self.is_complete() { None } else { super::base_number(&self.settings()) }
    }

    /// Locks the AOF's files. It fails if another node uses them, as two with one `dir` would.
    pub fn lock_files(&self) -> Result<(), Error> {
        let manifest = Manifest::empty(&self.settings());
        let path = manifest.path().with_extension("lock");
        let mut held = self.lock_file.lock();
        if held.is_some() && files::exists(&path)? {
            return Ok(());
        }
        manifest.create_folder()?;
        let file = File::options().append(true).create(true).open(&path);
        let file = file.map_err(failed("create", &path))?;
        // Some file systems have no locks, which is no reason to stop.
        if flock(&file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
            let why = "another node uses it; give each node its own dir or appendfilename";
            return Err(failed("lock", &path)(std::io::Error::other(why)));
        }
        *held = Some(file);
        Ok(())
    }

    /// Writes whatever the workers leave unwritten. It needs a thread to itself, which it blocks.
    pub async fn run(&self) {
        let mut feed_changes = self.data.store.feed.subscribe();
        loop {
            feed_changes.mark_unchanged();
            let Some(outcome) = self.write_buffered() else {
                self.progress.wake_writer.notified().await;
                continue;
            };
            if !outcome.succeeded {
                tokio::time::sleep(RETRY_PAUSE).await;
                continue;
            }
            let has_more = async {
                if !outcome.with_fsync {
                    tokio::time::sleep(BATCH_DELAY).await;
                }
                _ = tokio::time::timeout(RETRY_PAUSE, feed_changes.changed()).await;
            };
            tokio::select! {
                () = has_more => {}
                () = self.progress.wake_writer.notified() => {}
            }
        }
    }

    /// Writes all of the AOF buffer. Returns `None` if the AOF is off.
    fn write_buffered(&self) -> Option<WriteOutcome> {
        let mut open = self.increment.lock();
        let increment = open.as_mut()?;
        self.drain_buffer_into(increment);
        // The settings are read after the buffer, so that none of its commands can have run under a
        // stricter `appendfsync`.
        let settings = self.settings();
        let with_fsync = self.fsync_policy(&settings) == Fsync::Always;
        let succeeded = self.write(increment, &settings, with_fsync);
        Some(WriteOutcome { succeeded, with_fsync })
    }

    /// Writes the AOF buffer on the calling worker, unless there is a sign that this could block.
    pub fn write_if_quick(&self) {
        let store = &self.data.store;
        let status = self.status();
        // A file system may hold up a write until an fsync ends, even one of another file.
        let may_block = status.is_syncing
            || self.is_disk_busy.load(Relaxed)
            || status.slow_until.is_some_and(|until| Instant::now() < until)
            || store.state().contains(NodeState::AOF_FAILING)
            || self.progress.unwritten_bytes(store) > QUICK_WRITE_BYTES;
        if may_block {
            return;
        }
        let Some(mut open) = self.increment.try_lock_for(QUICK_WRITE_LOCK_TIMEOUT) else { return };
        let Some(increment) = open.as_mut() else { return };
        self.drain_buffer_into(increment);
        let settings = self.settings();
        if settings.appendfsync != Fsync::Always {
            self.write(increment, &settings, false);
        }
    }

    /// Writes the increment's queued batches, and wakes those who wait for them. Returns whether
    /// that worked.
    fn write(&self, increment: &mut Increment, settings: &Settings, with_fsync: bool) -> bool {
        let started = Instant::now();
        let written = increment.write(settings.aof_timestamp_enabled);
        let took = started.elapsed();
        self.data.stats.latency.record(LatencyEvent::AofWrite, took);
        if took > SLOW_WRITE {
            let until = Instant::now() + (SLOW_PERIOD_FACTOR * took).min(MAX_SLOW_PERIOD);
            let mut status = self.status.lock();
            status.slow_until = status.slow_until.max(Some(until));
        }
        let synced = if with_fsync {
            self.data.stats.latency.time(LatencyEvent::AofFsyncAlways, || increment.sync())
        } else {
            increment.ensure_no_fsync_failed()
        };
        let outcome = written.and(synced);
        self.update_progress(Some(increment), with_fsync);
        self.update_aof_failing(&outcome);
        outcome.is_ok()
    }

    /// Carries out `appendfsync everysec` until the node stops. It has a thread of its own, so that
    /// writing goes on during an fsync.
    pub fn sync_every_second(&self, stop: &StopSignal) {
        let mut took = Duration::ZERO;
        while stop.sleep(SYNC_INTERVAL.saturating_sub(took)) {
            took = self.sync_if_due();
        }
    }

    /// Fsyncs the increment without holding its lock, if `appendfsync everysec` calls for that.
    /// Returns how long the fsync took.
    fn sync_if_due(&self) -> Duration {
        let open = self.increment.lock();
        let Some(increment) = open.as_ref() else { return Duration::ZERO };
        if increment.is_synced() || self.fsync_policy(&self.settings()) != Fsync::EverySecond {
            return Duration::ZERO;
        }
        let file = increment.file.clone();
        let written = increment.written;
        drop(open);

        self.status.lock().is_syncing = true;
        let started = Instant::now();
        let outcome = file.sync_data();
        let took = started.elapsed();
        self.data.stats.latency.record(LatencyEvent::AofFsyncEverysec, took);

        // A rewrite may have opened another increment meanwhile.
        if let Some(increment) = self.increment.lock().as_mut()
            && Arc::ptr_eq(&increment.file, &file)
        {
            if let Err(error) = increment.record_sync(written, outcome) {
                self.update_aof_failing(&Err(error));
            }
            self.update_progress(Some(increment), true);
        }
        let mut status = self.status.lock();
        status.is_syncing = false;
        if took > 2 * SYNC_INTERVAL {
            status.delayed_fsyncs += 1;
        }
        took
    }

    /// Writes and fsyncs every command that has been propagated, if the AOF is on.
    pub fn flush(&self) -> Result<(), Error> {
        let mut open = self.increment.lock();
        // A rewrite that has split the buffer must first switch to its new increment.
        while self.before_rewrite.lock().is_some() {
            MutexGuard::unlocked(&mut open, || {
                std::thread::sleep(crate::util::worker::RETRY_PAUSE)
            });
        }
        let Some(increment) = open.as_mut() else { return Ok(()) };
        self.drain_buffer_into(increment);
        let outcome = self.write_and_sync(increment);
        self.update_progress(Some(increment), true);
        outcome
    }

    /// Starts appending to `increment`. The manifest must list it, the listed files must match the
    /// data and have `total_bytes` in all, and no write may be running.
    pub(super) fn open(&self, mut increment: Increment, total_bytes: u64) {
        let feed = &self.data.store.feed;
        feed.start_aof_buffer();
        increment.start_at(Offsets::after(&feed.drain_aof_buffer()));
        feed.annotate_new_file();
        increment.is_listed = true;
        let earlier_bytes = total_bytes.saturating_sub(increment.len);
        *self.status.lock() =
            AofStatus { rewritten_bytes: total_bytes, earlier_bytes, ..AofStatus::default() };
        self.update_progress(Some(self.increment.lock().insert(increment)), true);
        self.progress.wake_writer.notify_one();
    }

    /// Flushes the AOF and stops appending to it. The caller must hold the rewrite task's guard.
    pub fn close(&self) {
        if let Err(error) = self.flush() {
            warn!("The append-only file is closed without its last writes: {error}");
        }
        self.close_if(|_| true);
    }

    /// Closes an increment that a failed rewrite has left out of the manifest. After a failed fsync
    /// it stays open, so that writes are refused until a rewrite succeeds.
    pub(super) fn close_if_unlisted(&self) {
        self.close_if(|increment| !increment.is_listed && !increment.fsync_failed);
    }

    fn close_if(&self, must_close: fn(&Increment) -> bool) {
        let mut open = self.increment.lock();
        if open.as_ref().is_some_and(|increment| !must_close(increment)) {
            return;
        }
        self.data.store.feed.stop_aof_buffer();
        if let Some(increment) = open.take() {
            // Only the manifest on disk can tell, since a commit that failed halfway may have
            // listed the increment after all.
            let manifest = Manifest::read(&self.settings());
            if manifest.is_ok_and(|manifest| !manifest.paths().contains(&increment.path)) {
                files::remove(&increment.path);
            }
        }
        self.data.store.set_state(NodeState::AOF_FAILING, false);
        self.update_progress(None, true);
    }

    /// Sets aside the commands from before a rewrite's instant. It is called at that instant, while
    /// all slots are locked, and `switch_increment` must follow.
    pub(super) fn split_buffer(&self) {
        let mut before_rewrite = self.before_rewrite.lock();
        let feed = &self.data.store.feed;
        feed.start_aof_buffer();
        *before_rewrite = Some(feed.drain_aof_buffer());
        feed.annotate_new_file();
    }

    /// Ends the open increment at the rewrite's instant, and opens the next. After a failure the
    /// old one stays open.
    pub(super) fn switch_increment(&self, manifest: &mut Manifest) -> Result<(), Error> {
        let mut open = self.increment.lock();
        let last_batch = self.before_rewrite.lock().take().expect("the AOF buffer was split");
        let start = Offsets::after(&last_batch);
        let mut is_listed = false;
        if let Some(old) = open.as_mut() {
            old.push(last_batch);
            // If the old increment may have a gap, or the manifest does not list it, only the new
            // base can make up for that. The new increment is then listed along with the base.
            if let Err(error) = self.write_and_sync(old)
                && !old.fsync_failed
            {
                return Err(error);
            }
            is_listed = !old.fsync_failed && manifest.paths().contains(&old.path);
        }
        let earlier_bytes = manifest.bytes();
        let mut new = Increment::create(manifest.add_increment())?;
        new.start_at(start);
        if is_listed {
            manifest.write_temp()?.commit()?;
        }
        new.is_listed = is_listed;
        if let Some(old) = open.as_ref()
            && old.fsync_failed
        {
            new.fsync_failed = true;
            new.synced = old.synced;
        }
        self.status.lock().earlier_bytes = earlier_bytes;
        self.update_progress(Some(open.insert(new)), true);
        self.progress.wake_writer.notify_one();
        Ok(())
    }

    /// Ends a rewrite by committing the manifest that lists the new base and the open increment.
    pub(super) fn commit_manifest(&self, manifest: TempFile, base_bytes: u64) -> Result<(), Error> {
        let mut open = self.increment.lock();
        manifest.commit()?;
        if let Some(increment) = open.as_mut()
            && !increment.is_listed
        {
            increment.is_listed = true;
            // The base fills any gap that an earlier increment had.
            increment.fsync_failed = false;
        }
        let mut status = self.status.lock();
        status.earlier_bytes = base_bytes;
        status.rewritten_bytes = base_bytes + open.as_ref().map_or(0, |increment| increment.len);
        drop(status);
        self.update_progress(open.as_ref(), true);
        Ok(())
    }

    /// Returns `appendfsync`, unless `no-appendfsync-on-rewrite` suspends it.
    fn fsync_policy(&self, settings: &Settings) -> Fsync {
        let is_suspended = settings.no_appendfsync_on_rewrite && self.is_disk_busy.load(Relaxed);
        if is_suspended { Fsync::Never } else { settings.appendfsync }
    }

    /// Queues the AOF buffer's commands in `increment`, unless they belong in a rewrite's new one.
    fn drain_buffer_into(&self, increment: &mut Increment) {
        let before_rewrite = self.before_rewrite.lock();
        if before_rewrite.is_none() {
            increment.push(self.data.store.feed.drain_aof_buffer());
        }
    }

    fn write_and_sync(&self, increment: &mut Increment) -> Result<(), Error> {
        increment.write(self.settings().aof_timestamp_enabled)?;
        increment.sync()
    }

    /// Updates the status and the progress from the open increment, whose lock the caller holds.
    /// With `needs_fsync`, only what has been fsynced counts as durable. With no increment
    /// everything does, so that nobody goes on waiting.
    fn update_progress(&self, increment: Option<&Increment>, needs_fsync: bool) {
        let store = &self.data.store;
        let progress = &self.progress;
        let end = store.feed.aof_offset();
        let written = increment.map_or(end, |increment| increment.written.aof);
        let synced = increment.map_or(end, |increment| increment.synced.aof);
        let complete = increment.filter(|increment| increment.is_listed && !increment.fsync_failed);

        let mut status = self.status.lock();
        status.is_open = increment.is_some();
        status.is_complete = complete.is_some();
        status.bytes = status.earlier_bytes + increment.map_or(0, |increment| increment.len);
        drop(status);

        progress.written.store(written, Relaxed);
        progress.check_lag(store);
        let reached = if needs_fsync { synced } else { written };
        let persisted = reached.max(*progress.persisted.borrow());
        send_if_changed(&progress.persisted, persisted);
        send_if_changed(&progress.fsynced, complete.map(|increment| increment.synced.repl));
    }

    /// Sets or clears [`NodeState::AOF_FAILING`] after a write or an fsync, and logs any change.
    fn update_aof_failing(&self, outcome: &Result<(), Error>) {
        let store = &self.data.store;
        let was_failing = store.state().contains(NodeState::AOF_FAILING);
        if outcome.is_err() == was_failing {
            return;
        }
        match outcome {
            Ok(()) => info!("The append-only file can be written again"),
            Err(error) => {
                warn!("Refusing writes: {error}");
                *store.aof_refusal.lock() = misconf_text(error);
            }
        }
        store.set_state(NodeState::AOF_FAILING, outcome.is_err());
    }
}

fn send_if_changed<T: PartialEq + Copy>(watched: &watch::Sender<T>, value: T) {
    watched.send_if_modified(|old| std::mem::replace(old, value) != value);
}

/// Returns the text of the MISCONF error, which as in Redis ends with the system's message.
fn misconf_text(error: &Error) -> &'static str {
    let kind = if let Error::Io { cause, .. } = error { cause.kind() } else { ErrorKind::Other };
    match kind {
        ErrorKind::StorageFull => "Errors writing to the AOF file: No space left on device",
        ErrorKind::FileTooLarge => "Errors writing to the AOF file: File too large",
        ErrorKind::QuotaExceeded => "Errors writing to the AOF file: Disk quota exceeded",
        _ => "Errors writing to the AOF file: see the node's log",
    }
}
