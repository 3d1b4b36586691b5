//! Saves and rewrites: on request, in the background, and before the process exits.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{info, warn};

use super::aof::{self, Appender};
use super::error::Error;
use super::files::Draft;
use super::load::Loading;
use super::snapshot::Snapshot;
use super::turns::{Turn, Turns};
use crate::command::{self, Server, Task};
use crate::config::Settings;
use crate::store::NodeState;
use crate::util::time::UnixMillis;

pub struct Keeper {
    pub server: &'static Server,
    pub turns: Turns,
    pub appender: Appender,
    pub loading: Loading,
    pub saved: Mutex<Saved>,
    /// The data was dropped for a primary's snapshot, which has not been loaded.
    pub is_hollow: AtomicBool,
    /// Held while the snapshot file or the note about it is replaced.
    pub last_save_turn: Mutex<()>,
}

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

impl Keeper {
    pub fn new(server: &'static Server) -> Keeper {
        let (turns, loading, is_hollow, last_save_turn) = Default::default();
        let (appender, saved) = (Appender::new(server), Mutex::new(Saved::now(0)));
        Keeper { server, turns, appender, loading, saved, is_hollow, last_save_turn }
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.server.settings.borrow().clone()
    }

    /// Whether the files are better than what is in memory, and must not be replaced unasked.
    pub fn awaits_data(&self) -> bool {
        let holds = self.server.store.state();
        // Once it has been promoted and has had replicas, it can follow again without a snapshot.
        let is_hollow = self.is_hollow.load(Relaxed) && self.server.store.feed.bookmark().is_none();
        holds.contains(NodeState::LOADING) || (holds.contains(NodeState::REPLICA) && is_hollow)
    }

    pub fn unsaved_changes(&self) -> u64 {
        let saved = self.saved.lock().changes;
        self.server.store.changes().saturating_sub(saved)
    }

    /// Runs a task to its end, and logs that. It drops `instant` once it has its snapshot.
    pub fn perform(&self, task: Task, turn: &Turn<'_>, instant: impl Sized) -> Result<(), Error> {
        let (what, outcome) = match task {
            Task::Save => {
                let (snapshot, ()) = Snapshot::take(self.server, || drop(instant));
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

    pub fn rewrite(&self, turn: &Turn<'_>, instant: impl Sized) -> Result<(), Error> {
        self.prepare_rewrite()?;
        aof::rewrite(&self.appender, &turn.progress, || drop(instant))
    }

    pub fn write_snapshot(&self, snapshot: Snapshot, turn: &Turn<'_>) -> Result<(), Error> {
        let (changes, snapshot) = (snapshot.changes, snapshot.reporting_to(&turn.progress));
        let settings = self.settings();
        let stopped_base = self.appender.stopped_base();
        let target = settings.dir.join(&settings.dbfilename);
        let draft = Draft::write(&target, |file| snapshot.write(file))?;
        self.replace_snapshot(draft.path(), &settings, stopped_base)?;
        *self.saved.lock() = Saved::now(changes);
        Ok(())
    }

    /// Gives a channel that closes at the instant of the snapshot, unless another task is running.
    pub fn launch(&'static self, task: Task) -> Option<mpsc::Receiver<()>> {
        let turn = self.turns.try_background(task)?;
        let (instant, passed) = mpsc::channel::<()>();
        let spawned = super::spawn("snapshot", move || self.perform(task, &turn, instant));
        spawned.inspect_err(|cause| warn!("Cannot start a thread to save: {cause}")).ok()?;
        Some(passed)
    }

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

impl command::Keeper for Keeper {
    fn save(&'static self) -> Result<(), String> {
        let turn = self.turns.seize(Task::Save);
        if self.awaits_data() {
            return Err("this node is waiting for its data, and has none to save".into());
        }
        self.perform(Task::Save, &turn, ()).map_err(|error| error.to_string())
    }

    fn start(&'static self, task: Task) -> bool {
        !self.awaits_data() && self.launch(task).map(|instant| instant.recv()).is_some()
    }

    fn follow_settings(&'static self) {
        self.review_state();
        self.switch_aof();
    }

    fn reload(&'static self, saves_first: bool) -> Result<(), String> {
        self.reload_snapshot(saves_first).map_err(|error| error.to_string())
    }

    fn replay(&'static self) -> Result<(), String> {
        self.reload_aof().map_err(|error| error.to_string())
    }

    fn write_if_quick(&self) {
        self.appender.write_if_quick();
    }

    fn schedule(&self, task: Task) {
        self.turns.lanes()[task].is_scheduled = true;
    }

    fn cancel(&self, task: Task) {
        self.turns.lanes()[task].cancel();
    }

    fn background_task(&self) -> Option<Task> {
        self.turns.lanes().in_background().map(|(task, _)| task)
    }

    fn last_save(&self) -> UnixMillis {
        self.saved.lock().time
    }

    fn report(&self) -> Vec<(&'static str, String)> {
        super::report::fields(self)
    }

    fn reset_counts(&self) {
        let mut lanes = self.turns.lanes();
        (lanes[Task::Save].count, lanes[Task::Rewrite].count) = (0, 0);
    }
}
