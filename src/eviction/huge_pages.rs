//! Decides when the heap is collapsed into huge pages.

use std::time::Duration;

use super::Eviction;
use crate::memory::{huge_pages, system};
use crate::util::threads::StopSignal;

const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// The smallest heap that is collapsed. A smaller one gains nothing that can be measured.
const MIN_BYTES: u64 = 256 << 20;

impl Eviction {
    /// Collapses the heap into huge pages whenever it has grown, until the node stops.
    pub fn run_huge_page_collapse(&self, stop: &StopSignal) {
        let is_wanted = || self.settings.borrow().huge_pages;
        // This is the lowest resident size since the last pass, as returning memory splits huge
        // pages.
        let mut collapsed = 0;
        while stop.sleep(CHECK_INTERVAL) {
            let resident = if is_wanted() { system::resident_bytes().unwrap_or(0) } else { 0 };
            collapsed = resident.min(collapsed);
            let has_grown = resident - collapsed > collapsed / 32;
            if resident >= MIN_BYTES && has_grown {
                huge_pages::collapse(is_wanted);
                collapsed = resident;
            }
        }
    }
}
