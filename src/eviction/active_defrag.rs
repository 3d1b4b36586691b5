//! Active defragmentation (`activedefrag`): when it runs, and how much of a core it takes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Eviction;
use super::stopwatch::Stopwatch;
use crate::config::Settings;
use crate::memory::defrag::Defragger;
use crate::memory::{allocator, lazyfree, purger, system};
use crate::store::NodeState;
use crate::util::threads::StopSignal;

/// How often the fragmentation is checked, unless the thread is woken.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// How often the workers are asked to release their pages.
const COLLECTION_INTERVAL: Duration = Duration::from_secs(5);
/// How long a round works before it sleeps.
const TIME_SLICE: Duration = Duration::from_micros(500);
/// How long the thread sleeps after it has given up, unless it is woken.
const BACK_OFF: Duration = Duration::from_secs(5);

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
    /// Reclaims wasted memory whenever there is enough of it, until the node stops.
    pub fn run_active_defrag(&self, stop: &StopSignal) {
        purger::start();
        allocator::never_reclaim_on_free();
        let mut last_collection = Instant::now();
        let mut interval = CHECK_INTERVAL;
        while self.defrag_wakeup.sleep(stop, interval) {
            if last_collection.elapsed() >= COLLECTION_INTERVAL {
                last_collection = Instant::now();
                self.purge_requests.send_replace(());
            }
            let is_done = self.effort(self.footprint().used()).is_none() || self.reclaim(stop);
            interval = if is_done { CHECK_INTERVAL } else { BACK_OFF };
        }
    }

    /// Purges and defragments until the waste is small. Returns false if it gave up before that.
    fn reclaim(&self, stop: &StopSignal) -> bool {
        let mut has_failed = false;
        loop {
            // The waste may consist only of what is free already, or is about to be.
            lazyfree::wait();
            self.purge();
            let Some(percent) = self.effort(self.footprint().used()) else { return true };
            let resident = system::resident_bytes().unwrap_or(0);
            if self.defrag_round(percent, stop) {
                self.note_reclaimed();
                has_failed = false;
            } else if self.is_throttling() && !has_failed {
                // Giving up raises the thresholds, and views or locks may have spoilt one round.
                has_failed = true;
            } else {
                self.note_unreclaimable(resident);
                return false;
            }
        }
    }

    /// Measures the resident memory. Returns the percentage of a core that the waste is worth, or
    /// `None` if it is not worth a round.
    fn effort(&self, used: u64) -> Option<u32> {
        let settings = self.settings.get();
        let resident = system::resident_bytes()?;
        self.note_measurement(&settings, used, resident);
        if self.store.state().contains(NodeState::LOADING) {
            return None;
        }
        if self.is_throttling() {
            return Some(settings.active_defrag_cycle_max.max(settings.active_defrag_cycle_min));
        }
        if !settings.activedefrag {
            return None;
        }
        scale(&settings, resident.saturating_sub(used), used)
    }

    /// Defragments with `percent` of a core, or with a whole one while writes are slowed. Returns
    /// false if that gained little, or if `activedefrag` is off.
    fn defrag_round(&self, percent: u32, stop: &StopSignal) -> bool {
        if !self.settings.borrow().activedefrag {
            return false;
        }
        let mut started = Instant::now();
        let should_continue = || {
            if started.elapsed() < TIME_SLICE {
                return true;
            }
            let percent = if self.is_throttling() { 100 } else { percent };
            self.defrag.percent.store(percent.into(), Relaxed);
            // The cap leaves out time in which the system ran other threads.
            let worked = started.elapsed().min(2 * TIME_SLICE);
            std::thread::sleep(worked * (100 - percent) / percent);
            started = Instant::now();
            self.settings.borrow().activedefrag && !stop.is_set()
        };
        self.defrag.time.set_running(true);
        let has_gained = self.empty_sparse_pages(should_continue) == Some(true);
        self.defrag.percent.store(0, Relaxed);
        self.defrag.time.set_running(false);
        has_gained
    }

    /// Walks the keys once to find the sparse pages, and again to empty them. Returns whether that
    /// was worth it, or `None` if it was stopped.
    fn empty_sparse_pages(&self, mut should_continue: impl FnMut() -> bool) -> Option<bool> {
        let max_fields = self.settings.borrow().active_defrag_max_scan_fields;
        let mut defragger = Defragger::default();
        self.store.defragment(&mut defragger, max_fields, &mut should_continue)?;
        let expected_gain = defragger.choose_pages() as u64;
        if expected_gain <= self.store.totals().bytes / 100 {
            return Some(false);
        }
        let before = system::resident_bytes()?;
        let keys = self.store.defragment(&mut defragger, max_fields, should_continue)?;
        self.defrag.hits.fetch_add(defragger.moved, Relaxed);
        self.defrag.misses.fetch_add(defragger.skipped, Relaxed);
        self.defrag.key_hits.fetch_add(keys.moved, Relaxed);
        self.defrag.key_misses.fetch_add(keys.left, Relaxed);
        // Writes may have added as much meanwhile as the round has freed.
        let peak = before.max(system::resident_bytes()?);
        drop(defragger);
        allocator::collect();
        self.purge();
        Some(system::resident_bytes()? + expected_gain / 8 < peak)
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
