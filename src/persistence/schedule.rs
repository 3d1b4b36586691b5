//! Starts saves and AOF rewrites automatically, as the settings ask.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Persistence;
use super::tasks::Task;
use crate::config::Settings;
use crate::store::NodeState;
use crate::util::threads::StopSignal;

const INTERVAL: Duration = Duration::from_millis(100);
/// The longest wait before each task is retried after a failure. A save's is shorter, since writes
/// may be refused until one succeeds.
const MAX_BACKOFFS: [(Task, Duration); 2] =
    [(Task::Rewrite, Duration::from_secs(60)), (Task::Save, Duration::from_secs(5))];

impl Persistence {
    /// Starts the saves and rewrites that are due, until the node stops.
    pub fn run_schedule(self: &Arc<Self>, stop: &StopSignal) {
        while stop.sleep(INTERVAL) {
            let is_busy = self.tasks.states().in_background().is_some();
            self.aof.is_disk_busy.store(is_busy, Relaxed);
            self.apply_settings();
            if self.awaits_data() || self.data.store.state().contains(NodeState::SHUTTING_DOWN) {
                continue;
            }
            for (task, max_backoff) in MAX_BACKOFFS {
                let states = self.tasks.states();
                let is_scheduled = states[task].is_scheduled;
                let may_start = states[task].is_backoff_over(max_backoff);
                drop(states);
                if is_scheduled || (may_start && self.is_due(task, &self.settings())) {
                    self.spawn_task(task);
                }
            }
        }
    }

    /// Returns whether the settings call for `task` now.
    fn is_due(&self, task: Task, settings: &Settings) -> bool {
        match task {
            Task::Save => {
                let age = self.saved.lock().instant.elapsed();
                let rules_in_force = settings.save.iter().filter(|rule| rule.age <= age);
                let min_changes = rules_in_force.map(|rule| rule.changes).min();
                min_changes.is_some_and(|min_changes| self.unsaved_changes() >= min_changes)
                    || self.data.store.state().contains(NodeState::SAVE_FAILING)
            }
            Task::Rewrite => {
                let status = self.aof.status();
                let percent = settings.auto_aof_rewrite_percentage;
                let growth = status.bytes.saturating_sub(status.rewritten_bytes);
                let has_grown = percent > 0
                    && status.bytes > settings.auto_aof_rewrite_min_size as u64
                    && growth * 100 / status.rewritten_bytes.max(1) >= percent;
                settings.appendonly && (has_grown || !self.aof.is_complete())
            }
        }
    }

    /// Acts on the current settings. It may block, and the caller must hold no lock.
    pub fn apply_settings(self: &Arc<Self>) {
        self.update_save_failing();
        self.switch_aof();
    }

    /// Starts or stops the AOF, as `appendonly` says.
    fn switch_aof(self: &Arc<Self>) {
        if self.awaits_data() || self.settings().appendonly == self.aof.status().is_open {
            return;
        }
        if !self.settings().appendonly {
            let _guard = self.tasks.acquire(Task::Rewrite);
            // The setting may have changed again during the wait for the guard.
            if !self.settings().appendonly {
                self.aof.close();
            }
        } else if self.tasks.states()[Task::Rewrite].failures == 0 {
            self.spawn_task(Task::Rewrite);
        }
    }

    /// Sets or clears [`NodeState::SAVE_FAILING`], under which writes get MISCONF.
    pub(super) fn update_save_failing(&self) {
        let settings = self.settings();
        let states = self.tasks.states();
        let stops_writes = settings.stop_writes_on_bgsave_error && !settings.save.is_empty();
        let has_failed = states[Task::Save].failures > 0;
        self.data.store.set_state(NodeState::SAVE_FAILING, stops_writes && has_failed);
    }
}
