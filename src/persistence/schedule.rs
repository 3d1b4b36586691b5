//! When a save or a rewrite starts by itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Persistence;
use super::turns::Task;
use crate::config::Settings;
use crate::store::NodeState;
use crate::util::threads::StopSignal;

const INTERVAL: Duration = Duration::from_millis(100);
/// Writes may be waiting for a save to succeed, so it is tried again sooner than a rewrite.
const LONGEST_RESTS: [(Task, Duration); 2] =
    [(Task::Rewrite, Duration::from_secs(60)), (Task::Save, Duration::from_secs(5))];

impl Persistence {
    /// Starts the saves and rewrites that are due, until the node stops.
    pub fn run_schedule(self: &Arc<Self>, stop: &StopSignal) {
        while stop.sleep(INTERVAL) {
            let is_busy = self.turns.lanes().in_background().is_some();
            self.appender.is_disk_busy.store(is_busy, Relaxed);
            self.follow_settings();
            if self.awaits_data() || self.data.store.state().contains(NodeState::SHUTTING_DOWN) {
                continue;
            }
            for (task, longest_rest) in LONGEST_RESTS {
                let lanes = self.turns.lanes();
                let lane = &lanes[task];
                let (is_scheduled, is_rested) = (lane.is_scheduled, lane.is_rested(longest_rest));
                drop(lanes);
                if is_scheduled || (is_rested && self.is_due(task, &self.settings())) {
                    self.launch(task);
                }
            }
        }
    }

    fn is_due(&self, task: Task, settings: &Settings) -> bool {
        match task {
            Task::Save => {
                let age = self.saved.lock().instant.elapsed();
                let fewest = settings.save.iter().filter(|it| it.age <= age).map(|it| it.changes);
                fewest.min().is_some_and(|fewest| self.unsaved_changes() >= fewest)
                    || self.data.store.state().contains(NodeState::SAVE_FAILING)
            }
            Task::Rewrite => {
                let (status, percent) =
                    (self.appender.status(), settings.auto_aof_rewrite_percentage);
                let growth = status.bytes.saturating_sub(status.rewritten_bytes);
                let has_grown = percent > 0
                    && status.bytes > settings.auto_aof_rewrite_min_size as u64
                    && growth * 100 / status.rewritten_bytes.max(1) >= percent;
                settings.appendonly && (has_grown || !self.appender.is_whole())
            }
        }
    }

    /// Acts on the current settings. It may block, and the caller holds nothing.
    pub fn follow_settings(self: &Arc<Self>) {
        self.review_state();
        self.switch_aof();
    }

    /// Starts or stops the append-only file, as the setting says.
    fn switch_aof(self: &Arc<Self>) {
        let differs = || self.settings().appendonly != self.appender.status().is_open;
        if self.awaits_data() || !differs() {
            return;
        }
        if !self.settings().appendonly {
            let _turn = self.turns.seize(Task::Rewrite);
            if !self.settings().appendonly {
                self.appender.close();
            }
        } else if self.turns.lanes()[Task::Rewrite].failures == 0 {
            self.launch(Task::Rewrite);
        }
    }

    pub fn review_state(&self) {
        let (settings, lanes) = (self.settings(), self.turns.lanes());
        let minds = settings.stop_writes_on_bgsave_error && !settings.save.is_empty();
        self.data.store.set_state(NodeState::SAVE_FAILING, minds && lanes[Task::Save].failures > 0);
    }
}
