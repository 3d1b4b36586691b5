//! When the heap is joined into huge pages.

use std::time::Duration;

use super::Eviction;
use crate::memory::{huge_pages, system};
use crate::util::threads::StopSignal;

const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// A smaller heap gains nothing that can be measured.
const LEAST_BYTES: u64 = 256 << 20;

impl Eviction {
    /// Collapses the heap into huge pages whenever it has grown, until the node stops.
    pub fn run_huge_page_collapse(&self, stop: &StopSignal) {
        let is_wanted = || self.settings.borrow().huge_pages;
        // The least that was resident since the last pass: returning memory splits its huge pages.
        let mut gathered = 0;
        while stop.sleep(REVIEW_INTERVAL) {
            let resident = system::resident_bytes().filter(|_| is_wanted()).unwrap_or(0);
            gathered = resident.min(gathered);
            if resident >= LEAST_BYTES && resident - gathered > gathered / 32 {
                huge_pages::collapse(is_wanted);
                gathered = resident;
            }
        }
    }
}
