//! A limit on how often one kind of line is logged.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Lets one line a second into the log, so that a flood of refusals cannot fill the disk.
#[derive(Default)]
pub struct LogThrottle(AtomicU64);

impl LogThrottle {
    pub const fn new() -> LogThrottle {
        LogThrottle(AtomicU64::new(0))
    }

    /// Returns whether a line may be logged now.
    pub fn allows(&self) -> bool {
        let second = crate::util::time::since_epoch().as_secs();
        self.0.swap(second, Relaxed) != second
    }
}
