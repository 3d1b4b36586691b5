//! Moves the journal to the append-only file, and tells the rest of the node how far that has come.
//!
//! Replies wait for the write, so a worker does it itself while the disk is quick, which saves two
//! switches between threads. Whenever a write might block, it leaves that to the appender's thread.
//!
//! While a write fails, the node refuses clients' writes, and those that have run wait in memory.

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

use super::log::{Batch, Log};
use super::manifest::Manifest;
use super::progress::AofProgress;
use crate::config::{Fsync, Settings};
use crate::observe::LatencyEvent;
use crate::persistence::dataset::Dataset;
use crate::persistence::error::{Error, failed};
use crate::persistence::files::{self, Draft};
use crate::resp::RespBuf;
use crate::store::NodeState;
use crate::util::threads::StopSignal;

/// Lets writes gather, unless somebody is waiting for them.
const GATHERING: Duration = Duration::from_millis(5);
/// The most that a worker writes itself.
const QUICK_WRITE_BYTES: u64 = 1 << 20;
/// How long a worker waits for another's write to end.
const QUICK_WRITE: Duration = Duration::from_micros(100);
/// After a write that took longer, workers leave the disk alone for a hundred times as long.
const SLOW_WRITE: Duration = Duration::from_millis(10);
const LONGEST_DISTRUST: Duration = Duration::from_secs(600);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// Writes the append-only file.
pub struct Appender {
    pub(super) data: Dataset,
    pub progress: AofProgress,
    /// Held across syscalls, but never while waiting for a slot. Comes before the two below.
    log: Mutex<Option<Log>>,
    /// The journal up to a rewrite's instant. While it is here, nothing later is drained.
    cut: Mutex<Option<Batch>>,
    status: Mutex<Status>,

    /// A snapshot is being written, for `no-appendfsync-on-rewrite`.
    pub is_disk_busy: AtomicBool,
    /// Keeps other processes from using the same files.
    lock_file: Mutex<Option<File>>,
}

#[derive(Clone, Copy, Default)]
pub struct Status {
    pub is_open: bool,
    is_whole: bool,
    pub bytes: u64,
    /// `bytes` after the last rewrite or load.
    pub rewritten_bytes: u64,
    /// In the files before the open one.
    earlier_bytes: u64,
    pub is_syncing: bool,
    pub slow_syncs: u64,
    /// Until then workers do not write.
    slow_until: Option<Instant>,
}

/// How one write by the appender's thread went.
struct Round {
    is_written: bool,
    /// It came with an fsync.
    is_synced: bool,
}

impl Appender {
    pub fn new(data: Dataset) -> Appender {
        Appender {
            data,
            progress: AofProgress::default(),
            log: Mutex::default(),
            cut: Mutex::default(),
            status: Mutex::default(),
            is_disk_busy: AtomicBool::new(false),
            lock_file: Mutex::default(),
        }
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.data.settings.get()
    }

    pub fn status(&self) -> Status {
        *self.status.lock()
    }

    /// Whether a restart would find all that has been written.
    pub fn is_whole(&self) -> bool {
        self.status().is_whole
    }

    /// Returns the number of the base on disk, if the files there no longer follow the data.
    pub fn stopped_base(&self) -> Option<u64> {
        // A rewrite changes both answers under this lock.
        let _log = self.log.lock();
        if self.is_whole() { None } else { super::base_number(&self.settings()) }
    }

    /// Fails if another node uses the same files, as two with one `dir` would.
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

    /// Writes whatever the workers leave. It has a thread to itself, which it blocks.
    pub async fn run(&self) {
        let mut news = self.data.store.feed.news();
        loop {
            news.mark_unchanged();
            let Some(round) = self.write_round() else {
                self.progress.awaited.notified().await;
                continue;
            };
            if !round.is_written {
                tokio::time::sleep(RETRY_PAUSE).await;
                continue;
            }
            let has_more = async {
                if !round.is_synced {
                    tokio::time::sleep(GATHERING).await;
                }
                _ = tokio::time::timeout(RETRY_PAUSE, news.changed()).await;
            };
            tokio::select! {
                () = has_more => {}
                () = self.progress.awaited.notified() => {}
            }
        }
    }

    /// Writes all that waits, if the file is open.
    fn write_round(&self) -> Option<Round> {
        let mut guard = self.log.lock();
        let log = guard.as_mut()?;
        self.collect(log);
        // Read after the journal, so that no writer can have seen a stricter setting.
        let settings = self.settings();
        let must_sync = self.policy(&settings) == Fsync::Always;
        Some(Round { is_written: self.write(log, &settings, must_sync), is_synced: must_sync })
    }

    /// Writes the journal on the calling worker, unless there is a sign that this could block.
    pub fn write_if_quick(&self) {
        let (store, status) = (&self.data.store, self.status());
        // A file system may hold up a write until an fsync ends, even one of another file.
        let may_block = status.is_syncing
            || self.is_disk_busy.load(Relaxed)
            || status.slow_until.is_some_and(|until| Instant::now() < until)
            || store.state().contains(NodeState::AOF_FAILING)
            || self.progress.unwritten_bytes(store) > QUICK_WRITE_BYTES;
        if may_block {
            return;
        }
        let Some(mut guard) = self.log.try_lock_for(QUICK_WRITE) else { return };
        let Some(log) = guard.as_mut() else { return };
        self.collect(log);
        let settings = self.settings();
        if settings.appendfsync != Fsync::Always {
            self.write(log, &settings, false);
        }
    }

    /// Writes what has been collected and tells those who wait. Returns whether that worked.
    fn write(&self, log: &mut Log, settings: &Settings, must_sync: bool) -> bool {
        let started = Instant::now();
        let written = log.write(settings.aof_timestamp_enabled);
        let took = started.elapsed();
        self.data.stats.latency.note(LatencyEvent::AofWrite, took);
        if took > SLOW_WRITE {
            let until = Instant::now() + (100 * took).min(LONGEST_DISTRUST);
            let mut status = self.status.lock();
            status.slow_until = status.slow_until.max(Some(until));
        }
        let synced = if must_sync {
            self.data.stats.latency.time(LatencyEvent::AofFsyncAlways, || log.sync())
        } else {
            log.ensure_unspoiled()
        };
        let outcome = written.and(synced);
        self.publish(Some(log), must_sync);
        self.note_outcome(&outcome);
        outcome.is_ok()
    }

    /// On a thread of its own, so that writing goes on meanwhile.
    pub fn sync_every_second(&self, stop: &StopSignal) {
        let mut took = Duration::ZERO;
        while stop.sleep(SYNC_INTERVAL.saturating_sub(std::mem::take(&mut took))) {
            let is_due = |log: &&Log| {
                !log.is_synced() && self.policy(&self.settings()) == Fsync::EverySecond
            };
            let due =
                self.log.lock().as_ref().filter(is_due).map(|it| (it.file.clone(), it.written));
            let Some((file, mark)) = due else { continue };
            self.status.lock().is_syncing = true;
            let (started, outcome) = (Instant::now(), file.sync_data());
            took = started.elapsed();
            self.data.stats.latency.note(LatencyEvent::AofFsyncEverysec, took);
            if let Some(log) = self.log.lock().as_mut().filter(|it| Arc::ptr_eq(&it.file, &file)) {
                if let Err(error) = log.note_sync(mark, outcome) {
                    self.note_outcome(&Err(error));
                }
                self.publish(Some(log), true);
            }
            let mut status = self.status.lock();
            status.is_syncing = false;
            status.slow_syncs += u64::from(took > 2 * SYNC_INTERVAL);
        }
    }

    /// Returns once all that was recorded is on disk, if the file is on.
    pub fn flush(&self) -> Result<(), Error> {
        let mut guard = self.log.lock();
        while self.cut.lock().is_some() {
            MutexGuard::unlocked(&mut guard, || {
                std::thread::sleep(crate::util::worker::RETRY_PAUSE)
            });
        }
        let Some(log) = guard.as_mut() else { return Ok(()) };
        self.collect(log);
        let outcome = self.write_and_sync(log);
        self.publish(Some(log), true);
        outcome
    }

    /// For listed files of `bytes` in all that match the data. Nothing is writing.
    pub(super) fn open(&self, mut log: Log, bytes: u64) {
        let feed = &self.data.store.feed;
        feed.start_aof_buffer();
        log.begin_after(&feed.drain_aof_buffer());
        feed.annotate_new_file();
        log.is_listed = true;
        let earlier_bytes = bytes.saturating_sub(log.len);
        *self.status.lock() = Status { rewritten_bytes: bytes, earlier_bytes, ..Status::default() };
        self.publish(Some(self.log.lock().insert(log)), true);
        self.progress.awaited.notify_one();
    }

    /// The caller has the turn to rewrite.
    pub fn close(&self) {
        if let Err(error) = self.flush() {
            warn!("The append-only file is closed without its last writes: {error}");
        }
        self.close_if(|_| true);
    }

    /// After a rewrite that failed.
    pub(super) fn close_if_unlisted(&self) {
        self.close_if(|log| !log.is_listed && !log.is_spoiled);
    }

    fn close_if(&self, is_wanted: fn(&Log) -> bool) {
        let mut log = self.log.lock();
        if log.as_ref().is_none_or(is_wanted) {
            self.data.store.feed.stop_aof_buffer();
            // A commit that failed halfway may have listed it after all.
            let is_stray = |log: &Log| {
                Manifest::read(&self.settings()).is_ok_and(|it| !it.paths().contains(&log.path))
            };
            log.take().filter(is_stray).inspect(|log| files::remove(&log.path));
            self.data.store.set_state(NodeState::AOF_FAILING, false);
            self.publish(None, true);
        }
    }

    /// At a rewrite's instant, while all slots are held. `go_on_in_new_file` must follow.
    pub(super) fn cut(&self) {
        let (mut cut, feed) = (self.cut.lock(), &self.data.store.feed);
        feed.start_aof_buffer();
        *cut = Some(feed.drain_aof_buffer());
        feed.annotate_new_file();
    }

    /// Ends the open increment at the cut, and adds the next. After a failure the old one goes on.
    pub(super) fn go_on_in_new_file(&self, manifest: &mut Manifest) -> Result<(), Error> {
        let mut guard = self.log.lock();
        let cut = self.cut.lock().take().expect("the journal was cut");
        let end = (RespBuf::starting_at(cut.0.end()), cut.1);
        let mut is_listed = false;
        if let Some(old) = guard.as_mut() {
            old.push(cut);
            // If it has a gap, or its files were removed, only the new base can make up for it.
            self.write_and_sync(old).or_else(|error| old.is_spoiled.then_some(()).ok_or(error))?;
            is_listed = !old.is_spoiled && manifest.paths().contains(&old.path);
        }
        let earlier_bytes = manifest.bytes();
        let mut log = Log::create(manifest.add_increment())?;
        log.begin_after(&end);
        if is_listed {
            manifest.draft()?.commit()?;
        }
        log.is_listed = is_listed;
        if let Some(old) = guard.as_ref().filter(|old| old.is_spoiled) {
            (log.is_spoiled, log.synced) = (true, old.synced);
        }
        self.status.lock().earlier_bytes = earlier_bytes;
        self.publish(Some(guard.insert(log)), true);
        self.progress.awaited.notify_one();
        Ok(())
    }

    /// Commits the manifest that lists a new base and the open increment.
    pub(super) fn list(&self, manifest: Draft, base_bytes: u64) -> Result<(), Error> {
        let mut log = self.log.lock();
        manifest.commit()?;
        // The base fills any gap that an earlier increment had.
        log.iter_mut().for_each(|log| {
            (log.is_listed, log.is_spoiled) = (true, log.is_spoiled && log.is_listed)
        });
        let mut status = self.status.lock();
        status.earlier_bytes = base_bytes;
        status.rewritten_bytes = base_bytes + log.as_ref().map_or(0, |log| log.len);
        drop(status);
        self.publish(log.as_ref(), true);
        Ok(())
    }

    fn policy(&self, settings: &Settings) -> Fsync {
        let is_excused = settings.no_appendfsync_on_rewrite && self.is_disk_busy.load(Relaxed);
        if is_excused { Fsync::Never } else { settings.appendfsync }
    }

    fn collect(&self, log: &mut Log) {
        let cut = self.cut.lock();
        if cut.is_none() {
            log.push(self.data.store.feed.drain_aof_buffer());
        }
    }

    fn write_and_sync(&self, log: &mut Log) -> Result<(), Error> {
        log.write(self.settings().aof_timestamp_enabled).and_then(|()| log.sync())
    }

    /// The caller holds the log.
    fn publish(&self, log: Option<&Log>, replies_need_sync: bool) {
        let (store, shared) = (&self.data.store, &self.progress);
        let end = store.feed.aof_offset();
        let (written, synced) = log.map_or((end, end), |it| (it.written.place, it.synced.place));
        let mut status = self.status.lock();
        let whole = log.filter(|log| log.is_listed && !log.is_spoiled);
        (status.is_open, status.is_whole) = (log.is_some(), whole.is_some());
        status.bytes = status.earlier_bytes + log.map_or(0, |log| log.len);
        drop(status);
        shared.written.store(written, Relaxed);
        shared.check_lag(store);
        let kept = (*shared.kept.borrow()).max(if replies_need_sync { synced } else { written });
        update(&shared.kept, kept);
        update(&self.progress.fsynced, whole.map(|log| log.synced.position));
    }

    fn note_outcome(&self, outcome: &Result<(), Error>) {
        let store = &self.data.store;
        match (outcome, store.state().contains(NodeState::AOF_FAILING)) {
            (Ok(()), true) => info!("The append-only file can be written again"),
            (Err(error), false) => {
                warn!("Refusing writes: {error}");
                *store.aof_refusal.lock() = refusal(error);
            }
            _ => return,
        }
        store.set_state(NodeState::AOF_FAILING, outcome.is_err());
    }
}

fn update<T: PartialEq + Copy>(watched: &watch::Sender<T>, value: T) {
    watched.send_if_modified(|old| std::mem::replace(old, value) != value);
}

/// Redis's text, which ends with the system's.
fn refusal(error: &Error) -> &'static str {
    let kind = if let Error::Io { cause, .. } = error { cause.kind() } else { ErrorKind::Other };
    match kind {
        ErrorKind::StorageFull => "Errors writing to the AOF file: No space left on device",
        ErrorKind::FileTooLarge => "Errors writing to the AOF file: File too large",
        ErrorKind::QuotaExceeded => "Errors writing to the AOF file: Disk quota exceeded",
        _ => "Errors writing to the AOF file: see the node's log",
    }
}
