//! Saves and rewrites: on request, in the background, and before the process exits.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::error::Error;
use super::files::Draft;
use super::snapshot::Snapshot;
use super::turns::{Task, Turn};
use super::{Persistence, aof};
use crate::store::NodeState;
use crate::util::time::UnixMillis;

/// The last moment at which the files had all the data.
#[derive(Clone, Copy)]
pub struct Saved {
    pub time: UnixMillis,
    pub instant: Instant,
    /// The store's count of changes.
    pub changes: u64,
}

impl Saved {
    pub fn now(changes: u64) -> Saved {
        Saved { time: UnixMillis::now(), instant: Instant::now(), changes }
    }
}

impl Persistence {
    /// Whether the files are better than what is in memory, and must not be replaced unasked.
    pub fn awaits_data(&self) -> bool {
        let holds = self.data.store.state();
        // Once it has been promoted and has had replicas, it can follow again without a snapshot.
        let is_hollow = self.is_hollow.load(Relaxed) && self.data.store.feed.position().is_none();
        !self.has_started.load(Relaxed)
            || holds.contains(NodeState::LOADING)
            || (holds.contains(NodeState::REPLICA) && is_hollow)
    }

    pub fn unsaved_changes(&self) -> u64 {
        let saved = self.saved.lock().changes;
        self.data.store.changes().saturating_sub(saved)
    }

    /// Runs a task to its end, and logs that. It drops `instant` once it has its snapshot.
    pub fn perform(&self, task: Task, turn: &Turn, instant: impl Sized) -> Result<(), Error> {
        let (what, outcome) = match task {
            Task::Save => {
                let (snapshot, ()) = Snapshot::take(&self.data, || drop(instant));
                ("Saving a snapshot", self.write_snapshot(snapshot, turn))
            }
            Task::Rewrite => ("Rewriting the append-only file", self.rewrite(turn, instant)),
        };
        match &outcome {
            Ok(()) => info!("{what} succeeded"),
            Err(_) if turn.is_cancelled() => info!("{what} was cancelled"),
            Err(error) => warn!("{what} failed: {error}"),
        }
        turn.record(outcome.is_ok());
        self.review_state();
        outcome
    }

    pub fn rewrite(&self, turn: &Turn, instant: impl Sized) -> Result<(), Error> {
        self.prepare_rewrite()?;
        aof::rewrite(&self.appender, &turn.progress, || drop(instant))
    }

    pub fn write_snapshot(&self, snapshot: Snapshot, turn: &Turn) -> Result<(), Error> {
        let (changes, snapshot) = (snapshot.changes, snapshot.reporting_to(&turn.progress));
        let settings = self.settings();
        let stopped_base = self.appender.stopped_base();
        let target = settings.dir.join(&settings.dbfilename);
        let draft = Draft::write(&target, |file| snapshot.write(file))?;
        self.replace_snapshot(draft.path(), &settings, stopped_base)?;
        *self.saved.lock() = Saved::now(changes);
        Ok(())
    }

    /// Starts a task on a thread of its own, unless another is running. Returns a channel that closes
    /// at the instant of its snapshot.
    pub(super) fn launch(self: &Arc<Self>, task: Task) -> Option<mpsc::Receiver<()>> {
        let turn = self.turns.try_background(task)?;
        let (instant, passed) = mpsc::channel::<()>();
        let persistence = self.clone();
        let thread = std::thread::Builder::new().name("snapshot".into());
        if let Err(cause) = thread.spawn(move || persistence.perform(task, &turn, instant)) {
            warn!("Cannot start a thread to save: {cause}");
            return None;
        }
        Some(passed)
    }

    /// Saves a snapshot, in place of any save in the background. It blocks, and the caller holds nothing.
    pub fn save(&self) -> Result<(), Error> {
        let turn = self.turns.seize(Task::Save);
        if self.awaits_data() {
            return Err(Error::Other("this node is waiting for its data, and has none to save"));
        }
        self.perform(Task::Save, &turn, ())
    }

    /// Starts a task in the background, and returns true once that has its snapshot. Returns false at
    /// once if another is running. The caller holds nothing.
    pub fn start_in_background(self: &Arc<Self>, task: Task) -> bool {
        if self.awaits_data() {
            return false;
        }
        let Some(instant) = self.launch(task) else { return false };
        _ = instant.recv();
        true
    }

    /// Has a task start in the background as soon as no other is running.
    pub fn schedule(&self, task: Task) {
        self.turns.lanes()[task].is_scheduled = true;
    }

    /// Cancels a task if it is running in the background.
    pub fn cancel(&self, task: Task) {
        self.turns.lanes()[task].cancel();
    }

    /// Cancels the tasks in the background, and waits up to `timeout` for each to end.
    pub fn cancel_all(&self, timeout: Duration) {
        for task in [Task::Save, Task::Rewrite] {
            self.cancel(task);
            self.turns.wait_until_idle(task, timeout);
        }
    }

    pub fn background_task(&self) -> Option<Task> {
        self.turns.lanes().in_background().map(|(task, _)| task)
    }

    pub fn last_save(&self) -> UnixMillis {
        self.saved.lock().time
    }

    /// Sets the counters of INFO to zero.
    pub fn reset_counts(&self) {
        let mut lanes = self.turns.lanes();
        lanes[Task::Save].count = 0;
        lanes[Task::Rewrite].count = 0;
    }

    /// Makes the files ready for the process to exit, with a snapshot if `save` or else the rules ask for
    /// one. It blocks. After a failure the node can go on.
    pub fn finish(&self, save: Option<bool>) -> Result<(), Error> {
        if self.awaits_data() {
            return Ok(());
        }
        let settings = self.settings();
        let lacks_aof = || settings.appendonly && !self.appender.is_whole();
        if lacks_aof() {
            if save == Some(false) {
                return Err(Error::Other("the append-only file's first rewrite is not done"));
            }
            self.turns.wait_until_idle(Task::Rewrite, Duration::MAX);
            let turn = self.turns.seize(Task::Rewrite);
            if lacks_aof() && !self.awaits_data() {
                self.perform(Task::Rewrite, &turn, ())?;
            }
        }
        let tasks = [Task::Save, Task::Rewrite];
        tasks.into_iter().for_each(|task| self.turns.lanes()[task].cancel());
        let flushed = self.appender.flush();
        if save.unwrap_or(!settings.save.is_empty()) {
            let turn = self.turns.seize(Task::Save);
            if !self.awaits_data() {
                self.perform(Task::Save, &turn, ())?;
            }
        }
        // They remove their drafts, unless they are stuck behind a script and have none yet.
        tasks.into_iter().for_each(|it| self.turns.wait_until_idle(it, Duration::from_secs(1)));
        flushed
    }
}
