//! Active defragmentation: when it runs, and how hard.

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

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// The allocator returns free pages only while it is in use, so that is seen to once the data has
/// kept its size for so many reviews.
const CALM_REVIEWS: u64 = 12;
/// How long it works before it rests.
const STINT: Duration = Duration::from_micros(500);
/// After a pass that gained little, it waits this many times as long.
const BACK_OFF: u32 = 10;

#[derive(Default)]
pub struct Defrag {
    /// The share of a core that it may take now, or 0 while it does not run.
    pub percent: AtomicU64,
    /// Blocks moved and left, and keys moved and left.
    pub counts: [AtomicU64; 4],
    pub time: Stopwatch,
}

impl Eviction {
    /// Defragments whenever the waste calls for it, until the node stops.
    pub fn run_active_defrag(&self, stop: &StopSignal) {
        let defrag = &self.defrag;
        let (mut dataset, mut calm_reviews) = (0, 0);
        while stop.sleep(REVIEW_INTERVAL) {
            let footprint = self.footprint();
            let is_calm = std::mem::replace(&mut dataset, footprint.dataset) == footprint.dataset;
            calm_reviews = if is_calm { calm_reviews + 1 } else { 0 };
            // Pages that are free already may be all that there is to it.
            let is_wasteful = self.effort(&footprint).is_some();
            if is_wasteful || calm_reviews == CALM_REVIEWS {
                self.purge();
            }
            while is_wasteful && let Some(percent) = self.effort(&self.footprint()) {
                defrag.percent.store(percent.into(), Relaxed);
                defrag.time.note(true);
                let has_gained = self.pass(percent).is_some();
                defrag.percent.store(0, Relaxed);
                defrag.time.note(false);
                if !has_gained && !stop.sleep(BACK_OFF * REVIEW_INTERVAL) {
                    return;
                }
            }
        }
    }

    /// The percentage of a core that the waste is worth, if any.
    fn effort(&self, footprint: &Footprint) -> Option<u32> {
        let settings = self.settings.get();
        if !settings.activedefrag || self.store.state().contains(NodeState::LOADING) {
            return None;
        }
        let used = footprint.used();
        scale(&settings, system::resident_bytes()?.saturating_sub(used), used)
    }

    /// Gives `None` if there was little to gain, or it was switched off.
    fn pass(&self, percent: u32) -> Option<()> {
        let max_fields = self.settings.borrow().active_defrag_max_scan_fields;
        let (mut defragger, mut started) = (Defragger::default(), Instant::now());
        let mut goes_on = || {
            if started.elapsed() < STINT {
                return true;
            }
            // Time for which the system ran other threads is not to be rested for.
            std::thread::sleep(started.elapsed().min(2 * STINT) * (100 - percent) / percent);
            started = Instant::now();
            self.settings.borrow().activedefrag
        };
        self.store.compact(&mut defragger, max_fields, &mut goes_on)?;
        let gain = defragger.choose_pages() as u64;
        (gain > self.store.totals().bytes / 100).then_some(())?;
        let before = system::resident_bytes()?;
        let keys = self.store.compact(&mut defragger, max_fields, goes_on)?;
        let found = [defragger.moved, defragger.skipped, keys.moved, keys.left];
        for (count, more) in self.defrag.counts.iter().zip(found) {
            count.fetch_add(more, Relaxed);
        }
        self.purge();
        (system::resident_bytes()? + gain / 8 < before).then_some(())
    }
}

fn scale(settings: &Settings, waste_bytes: u64, used_bytes: u64) -> Option<u32> {
    let (lower, upper) =
        (settings.active_defrag_threshold_lower, settings.active_defrag_threshold_upper);
    let (least, most) = (settings.active_defrag_cycle_min, settings.active_defrag_cycle_max);
    let above = (100 * waste_bytes / used_bytes).checked_sub(lower.into())?;
    // The machine was sized by the limit, so no waste that goes well past it is small.
    let percent_of_limit =
        (100 * (used_bytes + waste_bytes)).checked_div(settings.maxmemory as u64);
    if percent_of_limit.is_some_and(|percent| percent >= 100 + u64::from(lower)) {
        return Some(most.max(least));
    }
    let span = u64::from(upper.saturating_sub(lower).max(1));
    let extra = u64::from(most.saturating_sub(least)) * above.min(span) / span;
    (waste_bytes >= settings.active_defrag_ignore_bytes as u64).then_some(least + extra as u32)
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
