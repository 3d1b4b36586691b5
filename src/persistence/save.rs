//! Runs saves and AOF rewrites: on request, in the background, and before the process exits.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::error::Error;
use super::files::TempFile;
use super::snapshot::Snapshot;
use super::tasks::{Task, TaskGuard};
use super::{Persistence, aof};
use crate::store::NodeState;
use crate::util::time::UnixMillis;

/// The last save or load, which was the last moment at which no change was unsaved.
#[derive(Clone, Copy)]
pub struct SavePoint {
    pub time: UnixMillis,
    pub instant: Instant,
    /// The store's count of changes at that moment.
    pub changes: u64,
}

impl SavePoint {
    pub fn now(changes: u64) -> SavePoint {
        SavePoint { time: UnixMillis::now(), instant: Instant::now(), changes }
    }
}

impl Persistence {
    /// Returns whether the data has yet to be loaded or synced. The files then hold more than
    /// memory does, so a save must not replace them.
    pub fn awaits_data(&self) -> bool {
        let state = self.data.store.state();
        // The flag stays set after a failed sync. But a node that is then promoted and gets
        // replicas has a replid again, and can later become a replica without loading a snapshot.
        let is_emptied =
            self.is_emptied_for_sync.load(Relaxed) && self.data.store.feed.position().is_none();
        !self.has_begun_loading.load(Relaxed)
            || state.contains(NodeState::LOADING)
            || (state.contains(NodeState::REPLICA) && is_emptied)
    }

    /// Returns the number of changes since the last save or load.
    pub fn unsaved_changes(&self) -> u64 {
        let saved = self.saved.lock().changes;
        self.data.store.changes().saturating_sub(saved)
    }

    /// Runs a task to its end, and logs and records the outcome. `at_instant` is called at the
    /// instant of the task's snapshot.
    fn run_task(
        &self,
        task: Task,
        guard: &TaskGuard,
        at_instant: impl FnOnce(),
    ) -> Result<(), Error> {
        let (what, outcome) = match task {
            Task::Save => {
                let (snapshot, ()) = Snapshot::take(&self.data, at_instant);
                ("Saving a snapshot", self.write_snapshot(snapshot, guard))
            }
            Task::Rewrite => ("Rewriting the append-only file", self.rewrite(guard, at_instant)),
        };
        match &outcome {
            Ok(()) => info!("{what} succeeded"),
            Err(_) if guard.is_cancelled() => info!("{what} was cancelled"),
            Err(error) => warn!("{what} failed: {error}"),
        }
        guard.record_outcome(outcome.is_ok());
        self.update_save_failing();
        outcome
    }

    /// Rewrites the AOF. `at_instant` is called at the instant of the new base.
    pub(super) fn rewrite(
        &self,
        guard: &TaskGuard,
        at_instant: impl FnOnce(),
    ) -> Result<(), Error> {
        self.prepare_rewrite()?;
        aof::rewrite(&self.aof, &guard.progress, at_instant)
    }

    /// Writes `snapshot` to a temporary file, which then replaces the node's snapshot file.
    pub(super) fn write_snapshot(
        &self,
        snapshot: Snapshot,
        guard: &TaskGuard,
    ) -> Result<(), Error> {
        let changes = snapshot.changes;
        let snapshot = snapshot.reporting_to(&guard.progress);
        let settings = self.settings();
        let stale_base = self.aof.stale_base_number();
        let target = settings.dir.join(&settings.dbfilename);
        let temp_file = TempFile::write(&target, |file| snapshot.write(file))?;
        self.replace_snapshot(temp_file.path(), &settings, stale_base)?;
        *self.saved.lock() = SavePoint::now(changes);
        Ok(())
    }

    /// Starts a task on a thread of its own, unless another is running. Returns a channel that
    /// closes at the instant of its snapshot, or when it fails before that.
    pub(super) fn spawn_task(self: &Arc<Self>, task: Task) -> Option<mpsc::Receiver<()>> {
        let guard = self.tasks.try_acquire_for_background(task)?;
        let (sender, snapshot_taken) = mpsc::channel::<()>();
        let persistence = self.clone();
        let run = move || persistence.run_task(task, &guard, || drop(sender));
        if let Err(cause) = std::thread::Builder::new().name("snapshot".into()).spawn(run) {
            warn!("Cannot start a thread to save: {cause}");
            return None;
        }
        Some(snapshot_taken)
    }

    /// Saves a snapshot, after cancelling any background save. It blocks, and the caller must hold
    /// no lock.
    pub fn save(&self) -> Result<(), Error> {
        let guard = self.tasks.acquire(Task::Save);
        if self.awaits_data() {
            return Err(Error::Other("this node is waiting for its data, and has none to save"));
        }
        self.run_task(Task::Save, &guard, || {})
    }

    /// Starts a task in the background, and returns true once that has taken its snapshot. Returns
    /// false at once if another is running, or if the node awaits its data. The caller must hold no
    /// lock.
    pub fn start_in_background(self: &Arc<Self>, task: Task) -> bool {
        if self.awaits_data() {
            return false;
        }
        let Some(snapshot_taken) = self.spawn_task(task) else { return false };
        _ = snapshot_taken.recv();
        true
    }

    /// Schedules a task, so that it starts in the background as soon as no other is running.
    pub fn schedule(&self, task: Task) {
        self.tasks.states()[task].is_scheduled = true;
    }

    /// Undoes `schedule`, and returns whether the task was scheduled.
    pub fn unschedule(&self, task: Task) -> bool {
        std::mem::take(&mut self.tasks.states()[task].is_scheduled)
    }

    /// Cancels a task if it is running in the background.
    pub fn cancel(&self, task: Task) {
        self.tasks.states()[task].cancel();
    }

    /// Cancels the tasks in the background, and waits up to `timeout` for each to end.
    pub fn cancel_all(&self, timeout: Duration) {
        for task in Task::ALL {
            self.cancel(task);
            self.tasks.wait_until_idle(task, timeout);
        }
    }

    /// Returns the task that is running in the background, if there is one.
    pub fn background_task(&self) -> Option<Task> {
        self.tasks.states().in_background().map(|(task, _)| task)
    }

    /// Returns the time of the last save or load, for LASTSAVE.
    pub fn last_save(&self) -> UnixMillis {
        self.saved.lock().time
    }

    /// Sets the counters of INFO to zero.
    pub fn reset_counts(&self) {
        let mut tasks = self.tasks.states();
        tasks[Task::Save].count = 0;
        tasks[Task::Rewrite].count = 0;
    }

    /// Makes the files ready for the process to exit. It blocks, and after a failure the node can
    /// keep running.
    ///
    /// `save` is SHUTDOWN's SAVE or NOSAVE. With neither, a snapshot is saved if there are `save`
    /// rules.
    pub fn prepare_for_shutdown(&self, save: Option<bool>) -> Result<(), Error> {
        if self.awaits_data() {
            return Ok(());
        }
        let settings = self.settings();
        let lacks_aof = || settings.appendonly && !self.aof.is_complete();
        if lacks_aof() {
            if save == Some(false) {
                return Err(Error::Other("the append-only file's first rewrite is not done"));
            }
            self.tasks.wait_until_idle(Task::Rewrite, Duration::MAX);
            let guard = self.tasks.acquire(Task::Rewrite);
            if lacks_aof() && !self.awaits_data() {
                self.run_task(Task::Rewrite, &guard, || {})?;
            }
        }
        for task in Task::ALL {
            self.cancel(task);
        }
        let flushed = self.aof.flush();
        if save.unwrap_or(!settings.save.is_empty()) {
            let guard = self.tasks.acquire(Task::Save);
            if !self.awaits_data() {
                self.run_task(Task::Save, &guard, || {})?;
            }
        }
        // The cancelled tasks get time to remove their temporary files. One that is stuck behind a
        // script has none yet.
        for task in Task::ALL {
            self.tasks.wait_until_idle(task, Duration::from_secs(1));
        }
        flushed
    }
}
