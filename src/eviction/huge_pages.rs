//! Decides when the heap is collapsed into huge pages.

use std::time::Duration;

use super::Eviction;
use crate::memory::huge_pages;
use crate::util::threads::StopSignal;

const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// The least data for which the heap is collapsed. Less gains nothing that can be measured.
const MIN_BYTES: u64 = 256 << 20;

impl Eviction {
    /// Collapses the heap into huge pages whenever the data has grown, until the node stops.
    pub fn run_huge_page_collapse(&self, stop: &StopSignal) {
        let is_wanted = || self.settings.borrow().huge_pages;
        // This is the lowest size since the last pass, as returning memory splits huge pages.
        let mut collapsed = 0;
        while stop.sleep(CHECK_INTERVAL) {
            // Requests and scratch memory are soon freed again, so they call for no pass.
            let bytes = if is_wanted() { self.store.totals().bytes } else { 0 };
            collapsed = bytes.min(collapsed);
            let has_grown = bytes - collapsed > collapsed / 32;
            if bytes >= MIN_BYTES && has_grown {
                huge_pages::collapse(is_wanted);
                collapsed = bytes;
            }
        }
    }
}
