//! Lets one save and one AOF rewrite run at a time, and records how the last ones went.

use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::progress::SaveProgress;

/// A job that writes all the data to a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    /// Saving a snapshot, as for SAVE and BGSAVE.
    Save,
    /// Rewriting the AOF, as for BGREWRITEAOF.
    Rewrite,
}

impl Task {
    /// Both tasks, in the order in which their guards are acquired.
    pub(super) const ALL: [Task; 2] = [Task::Save, Task::Rewrite];
}

/// A lock for each [`Task`], with that task's statistics.
#[derive(Default)]
pub struct TaskLocks {
    /// This mutex is never held across a system call.
    states: Mutex<TaskStates>,
    /// Signals that a [`TaskGuard`] has been dropped.
    released: Condvar,
}

/// The state of both tasks, indexed by [`Task`].
#[derive(Default)]
pub struct TaskStates([TaskState; 2]);

#[derive(Default)]
pub struct TaskState {
    /// The current run, for as long as its [`TaskGuard`] exists.
    pub running: Option<Run>,
    /// Whether the task is to start in the background as soon as it can.
    pub is_scheduled: bool,
    /// The number of runs that have ended, with or without success.
    pub count: u64,
    /// The number of background runs that have failed since the last success.
    pub failures: u32,
    /// The last background run that has ended.
    pub last_run: Option<FinishedRun>,
}

/// A run of a task that is under way.
pub struct Run {
    pub is_background: bool,
    pub started: Instant,
    pub progress: Arc<SaveProgress>,
}

#[derive(Clone, Copy)]
pub struct FinishedRun {
    pub ended: Instant,
    pub took: Duration,
    pub peak_cow_bytes: u64,
}

/// The exclusive right to run a task, and so to replace its files. Dropping it releases the lock.
pub struct TaskGuard {
    locks: Arc<TaskLocks>,
    task: Task,
    pub progress: Arc<SaveProgress>,
}

impl TaskLocks {
    pub fn states(&self) -> MutexGuard<'_, TaskStates> {
        self.states.lock()
    }

    /// Acquires the lock for a background run, unless either task is running. Two at once would
    /// double the load on disk and memory.
    pub fn try_acquire_for_background(self: &Arc<Self>, task: Task) -> Option<TaskGuard> {
        let mut states = self.states();
        if states.0.iter().any(|state| state.running.is_some()) {
            return None;
        }
        states[task].is_scheduled = false;
        Some(self.begin(&mut states, task, true))
    }

    /// Blocks until it has the task's lock. A background run that holds it is cancelled.
    pub fn acquire(self: &Arc<Self>, task: Task) -> TaskGuard {
        let mut states = self.states();
        while states[task].running.is_some() {
            states[task].cancel();
            self.released.wait(&mut states);
        }
        self.begin(&mut states, task, false)
    }

    /// Blocks until the task is not running, or for `timeout`.
    pub fn wait_until_idle(&self, task: Task, timeout: Duration) {
        let is_running = |states: &mut TaskStates| states[task].running.is_some();
        self.released.wait_while_for(&mut self.states(), is_running, timeout);
    }

    fn begin(
        self: &Arc<Self>,
        states: &mut TaskStates,
        task: Task,
        is_background: bool,
    ) -> TaskGuard {
        let progress = Arc::<SaveProgress>::default();
        states[task].running =
            Some(Run { is_background, started: Instant::now(), progress: progress.clone() });
        TaskGuard { locks: self.clone(), task, progress }
    }
}

impl TaskStates {
    /// Returns the task that is running in the background, with its run.
    pub fn in_background(&self) -> Option<(Task, &Run)> {
        Task::ALL.into_iter().find_map(|task| Some((task, self[task].background_run()?)))
    }
}

impl TaskState {
    /// Tells the current run to stop, if it is in the background.
    pub fn cancel(&self) {
        if let Some(run) = self.background_run() {
            run.progress.is_cancelled.store(true, Relaxed);
        }
    }

    /// Returns whether the task may start again by itself. After one failure it waits a second, and
    /// after each further one twice as long, up to `max_backoff`.
    pub fn is_backoff_over(&self, max_backoff: Duration) -> bool {
        if self.failures == 0 {
            return true;
        }
        let backoff = Duration::from_secs(2u64.saturating_pow(self.failures - 1)).min(max_backoff);
        self.last_run.is_none_or(|run| run.ended.elapsed() >= backoff)
    }

    fn background_run(&self) -> Option<&Run> {
        self.running.as_ref().filter(|run| run.is_background)
    }
}

impl TaskGuard {
    pub fn is_cancelled(&self) -> bool {
        self.progress.is_cancelled.load(Relaxed)
    }

    /// Records how the run went. A failure counts only in the background, where there is no caller
    /// to be told of it.
    pub fn record_outcome(&self, succeeded: bool) {
        let state = &mut self.locks.states()[self.task];
        state.count += 1;
        if succeeded {
            state.failures = 0;
        }
        let Some(run) = state.background_run() else { return };
        state.last_run = Some(FinishedRun {
            ended: Instant::now(),
            took: run.started.elapsed(),
            peak_cow_bytes: self.progress.peak_cow_bytes.load(Relaxed),
        });
        if !succeeded && !self.is_cancelled() {
            state.failures += 1;
        }
    }
}

impl Drop for TaskGuard {
    fn drop(&mut self) {
        self.locks.states()[self.task].running = None;
        self.locks.released.notify_all();
    }
}

impl Index<Task> for TaskStates {
    type Output = TaskState;

    fn index(&self, task: Task) -> &TaskState {
        &self.0[task as usize]
    }
}

impl IndexMut<Task> for TaskStates {
    fn index_mut(&mut self, task: Task) -> &mut TaskState {
        &mut self.0[task as usize]
    }
}
