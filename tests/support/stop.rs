//! Tells a test's background threads to stop.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A flag that background threads check between two pieces of work.
#[derive(Default)]
pub struct StopFlag(AtomicBool);

impl StopFlag {
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Returns a guard that sets the flag when dropped. Without one, a test that panics inside
    /// `thread::scope` would wait for its threads instead of failing.
    #[must_use]
    pub fn set_on_drop(&self) -> StopGuard<'_> {
        StopGuard(self)
    }
}

pub struct StopGuard<'a>(&'a StopFlag);

impl Drop for StopGuard<'_> {
    fn drop(&mut self) {
        self.0.set();
    }
}
