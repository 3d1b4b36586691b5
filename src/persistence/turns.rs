//! Whose turn it is to save or to rewrite, and how the last ones went.

use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::snapshot::Progress;

/// What writes the data to a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Save,
    Rewrite,
}

#[derive(Default)]
pub struct Turns {
    /// Never held across a syscall.
    lanes: Mutex<Lanes>,
    ended: Condvar,
}

#[derive(Default)]
pub struct Lanes([Lane; 2]);

#[derive(Default)]
pub struct Lane {
    pub running: Option<Run>,
    pub is_scheduled: bool,
    pub count: u64,
    /// In the background, since the last success.
    pub failures: u32,
    /// When the last one in the background ended, and how long it took.
    pub last: Option<(Instant, Duration)>,
    pub last_retained_bytes: u64,
}

pub struct Run {
    pub is_background: bool,
    pub started: Instant,
    pub progress: Arc<Progress>,
}

pub struct Turn {
    turns: Arc<Turns>,
    task: Task,
    pub progress: Arc<Progress>,
}

impl Turns {
    pub fn lanes(&self) -> MutexGuard<'_, Lanes> {
        self.lanes.lock()
    }

    /// Only while nothing else runs, since two at once would double the load on disk and memory.
    pub fn try_background(self: &Arc<Self>, task: Task) -> Option<Turn> {
        let mut lanes = self.lanes();
        lanes.0.iter().all(|lane| lane.running.is_none()).then(|| {
            lanes[task].is_scheduled = false;
            self.begin(&mut lanes, task, true)
        })
    }

    /// Cancels a run in the background, and waits for any other.
    pub fn seize(self: &Arc<Self>, task: Task) -> Turn {
        let mut lanes = self.lanes();
        while lanes[task].running.is_some() {
            lanes[task].cancel();
            self.ended.wait(&mut lanes);
        }
        self.begin(&mut lanes, task, false)
    }

    pub fn wait_until_idle(&self, task: Task, patience: Duration) {
        self.ended.wait_while_for(&mut self.lanes(), |it| it[task].running.is_some(), patience);
    }

    fn begin(self: &Arc<Self>, lanes: &mut Lanes, task: Task, is_background: bool) -> Turn {
        let (started, progress) = (Instant::now(), Arc::<Progress>::default());
        lanes[task].running = Some(Run { is_background, started, progress: progress.clone() });
        Turn { turns: self.clone(), task, progress }
    }
}

impl Lanes {
    pub fn in_background(&self) -> Option<(Task, &Run)> {
        let run_of = |task| Some((task, self[task].running.as_ref()?));
        [Task::Save, Task::Rewrite].into_iter().filter_map(run_of).find(|it| it.1.is_background)
    }
}

impl Lane {
    pub fn cancel(&self) {
        if let Some(run) = self.running.as_ref().filter(|run| run.is_background) {
            run.progress.is_cancelled.store(true, Relaxed);
        }
    }

    /// After a failure it rests for a second, and twice as long after each further one.
    pub fn is_rested(&self, longest: Duration) -> bool {
        let Some(doublings) = self.failures.checked_sub(1) else { return true };
        let rest = Duration::from_secs(2u64.saturating_pow(doublings)).min(longest);
        self.last.is_none_or(|(ended, _)| ended.elapsed() >= rest)
    }
}

impl Turn {
    pub fn is_cancelled(&self) -> bool {
        self.progress.is_cancelled.load(Relaxed)
    }

    /// Only a failure in the background counts, since nobody else was told of it.
    pub fn record(&self, succeeded: bool) {
        let lane = &mut self.turns.lanes()[self.task];
        lane.count += 1;
        lane.failures *= u32::from(!succeeded);
        if let Some(run) = lane.running.as_ref().filter(|run| run.is_background) {
            lane.failures += u32::from(!succeeded && !self.is_cancelled());
            lane.last = Some((Instant::now(), run.started.elapsed()));
            lane.last_retained_bytes = self.progress.peak_retained_bytes.load(Relaxed);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.turns.lanes()[self.task].running = None;
        self.turns.ended.notify_all();
    }
}

impl Index<Task> for Lanes {
    type Output = Lane;

    fn index(&self, task: Task) -> &Lane {
        &self.0[task as usize]
    }
}

impl IndexMut<Task> for Lanes {
    fn index_mut(&mut self, task: Task) -> &mut Lane {
        &mut self.0[task as usize]
    }
}
