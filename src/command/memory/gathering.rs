//! When the heap is joined into huge pages.

use std::time::Duration;

use crate::command::server::Server;
use crate::memory::{huge_pages, system};

const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// A smaller heap gains nothing that can be measured.
const LEAST_BYTES: u64 = 256 << 20;

pub fn keep_pages_huge(server: &Server) -> ! {
    let is_wanted = || server.settings.borrow().huge_pages;
    // The least that was resident since the last pass: returning memory splits its huge pages.
    let mut gathered = 0;
    loop {
        std::thread::sleep(REVIEW_INTERVAL);
        let resident = system::resident_bytes().filter(|_| is_wanted()).unwrap_or(0);
        gathered = resident.min(gathered);
        if resident >= LEAST_BYTES && resident - gathered > gathered / 32 {
            huge_pages::gather(is_wanted);
            gathered = resident;
        }
    }
}
