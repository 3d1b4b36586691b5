//! A limit on how often one kind of line is logged.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Lets one line a second into the log, so that a flood of refusals cannot fill the disk.
pub struct Throttle(AtomicU64);

impl Throttle {
    pub const fn new() -> Throttle {
        Throttle(AtomicU64::new(0))
    }

    pub fn allows(&self) -> bool {
        let second = crate::time::since_epoch().as_secs();
        self.0.swap(second, Relaxed) != second
    }
}
