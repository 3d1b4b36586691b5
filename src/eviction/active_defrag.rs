//! Active defragmentation (`activedefrag`): when it runs, and how much of a core it takes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Eviction;
use super::footprint::Footprint;
use super::stopwatch::Stopwatch;
use crate::config::Settings;
use crate::memory::defrag::Defragger;
use crate::memory::system;
use crate::store::NodeState;
use crate::util::threads::StopSignal;

/// How often the fragmentation is checked.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The number of checks for which the data must keep its size before free pages are purged. The
/// allocator itself returns them only while it is in use.
const IDLE_CHECKS: u64 = 12;
/// How long a pass works before it sleeps.
const TIME_SLICE: Duration = Duration::from_micros(500);
/// The number of check intervals to wait after a pass that gained little.
const BACK_OFF: u32 = 10;

/// The statistics of active defragmentation, for INFO.
#[derive(Default)]
pub struct DefragStats {
    /// The percentage of a core that it may take now, or 0 while it is not running.
    pub percent: AtomicU64,
    /// The numbers of allocations that were moved, and that were left in place.
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    /// The same for keys.
    pub key_hits: AtomicU64,
    pub key_misses: AtomicU64,
    pub time: Stopwatch,
}

impl Eviction {
    /// Defragments whenever the waste calls for it, until the node stops.
    pub fn run_active_defrag(&self, stop: &StopSignal) {
        let defrag = &self.defrag;
        let mut last_dataset = 0;
        let mut idle_checks = 0;
        while stop.sleep(CHECK_INTERVAL) {
            let footprint = self.footprint();
            let is_idle = footprint.dataset == last_dataset;
            last_dataset = footprint.dataset;
            idle_checks = if is_idle { idle_checks + 1 } else { 0 };
            // The waste may consist only of pages that are free already, so a purge comes first.
            let is_wasteful = self.effort(&footprint).is_some();
            if is_wasteful || idle_checks == IDLE_CHECKS {
                self.purge();
            }
            while is_wasteful && let Some(percent) = self.effort(&self.footprint()) {
                defrag.percent.store(percent.into(), Relaxed);
                defrag.time.set_running(true);
                let has_gained = self.defrag_pass(percent);
                defrag.percent.store(0, Relaxed);
                defrag.time.set_running(false);
                if !has_gained && !stop.sleep(BACK_OFF * CHECK_INTERVAL) {
                    return;
                }
            }
        }
    }

    /// Returns the percentage of a core that the wasted memory is worth, or `None` if it is not
    /// worth a pass.
    fn effort(&self, footprint: &Footprint) -> Option<u32> {
        let settings = self.settings.get();
        if !settings.activedefrag || self.store.state().contains(NodeState::LOADING) {
            return None;
        }
        let used = footprint.used();
        scale(&settings, system::resident_bytes()?.saturating_sub(used), used)
    }

    /// Walks the keys once to find the sparse pages, and again to empty them. Returns false if that
    /// gained little, or if `activedefrag` was turned off meanwhile.
    fn defrag_pass(&self, percent: u32) -> bool {
        let max_fields = self.settings.borrow().active_defrag_max_scan_fields;
        let mut defragger = Defragger::default();
        let mut started = Instant::now();
        let mut should_continue = || {
            if started.elapsed() < TIME_SLICE {
                return true;
            }
            // The cap leaves out time in which the system ran other threads.
            let worked = started.elapsed().min(2 * TIME_SLICE);
            std::thread::sleep(worked * (100 - percent) / percent);
            started = Instant::now();
            self.settings.borrow().activedefrag
        };
        if self.store.defragment(&mut defragger, max_fields, &mut should_continue).is_none() {
            return false;
        }
        let expected_gain = defragger.choose_pages() as u64;
        if expected_gain <= self.store.totals().bytes / 100 {
            return false;
        }
        let Some(before) = system::resident_bytes() else { return false };
        let Some(keys) = self.store.defragment(&mut defragger, max_fields, should_continue) else {
            return false;
        };
        self.defrag.hits.fetch_add(defragger.moved, Relaxed);
        self.defrag.misses.fetch_add(defragger.skipped, Relaxed);
        self.defrag.key_hits.fetch_add(keys.moved, Relaxed);
        self.defrag.key_misses.fetch_add(keys.left, Relaxed);
        self.purge();
        system::resident_bytes().is_some_and(|after| after + expected_gain / 8 < before)
    }
}

/// Returns the percentage of a core for this much waste. As in Redis, it rises from
/// `active-defrag-cycle-min` at the lower threshold to `active-defrag-cycle-max` at the upper.
fn scale(settings: &Settings, waste_bytes: u64, used_bytes: u64) -> Option<u32> {
    let lower = settings.active_defrag_threshold_lower;
    let upper = settings.active_defrag_threshold_upper;
    let min_effort = settings.active_defrag_cycle_min;
    let max_effort = settings.active_defrag_cycle_max;
    let waste_percent = 100 * waste_bytes / used_bytes;
    let above_lower = waste_percent.checked_sub(lower.into())?;
    // The machine was sized for `maxmemory`, so waste that goes well past it is always urgent.
    let percent_of_limit =
        (100 * (used_bytes + waste_bytes)).checked_div(settings.maxmemory as u64);
    if percent_of_limit.is_some_and(|percent| percent >= 100 + u64::from(lower)) {
        return Some(max_effort.max(min_effort));
    }
    if waste_bytes < settings.active_defrag_ignore_bytes as u64 {
        return None;
    }
    let span = u64::from(upper.saturating_sub(lower).max(1));
    let extra = u64::from(max_effort.saturating_sub(min_effort)) * above_lower.min(span) / span;
    Some(min_effort + extra as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn effort_rises_with_the_waste_between_the_thresholds() {
        let settings = Settings { active_defrag_ignore_bytes: 150, ..Settings::default() };
        let efforts = [149, 199, 200, 1100, 2000, 9000].map(|waste| scale(&settings, waste, 2000));
        assert_eq!(efforts, [None, None, Some(1), Some(13), Some(25), Some(25)]);
        assert_eq!(scale(&settings, 149, 10), None);
    }

    #[test]
    fn waste_that_goes_past_the_limit_gets_the_most_effort() {
        let settings = Settings { maxmemory: 2000, ..Settings::default() };
        let cases = [(200, 2000), (199, 2000), (1199, 1000), (1200, 1000), (100, 3000)];
        let efforts = cases.map(|(waste, used)| scale(&settings, waste, used));
        assert_eq!(efforts, [Some(25), None, None, Some(25), None]);
    }
}
