//! How long a connection has waited for its client, for `timeout`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long a connection has waited for its client. The sweep reads the clock, so that requests need not.
#[derive(Default)]
pub struct Idleness(AtomicU64);

impl Idleness {
    const BUSY: u64 = 0;
    /// Any other value is the node's age in milliseconds when a sweep first saw this one.
    const JUST_STARTED: u64 = u64::MAX;

    #[inline]
    pub(super) fn start(&self) {
        self.0.store(Self::JUST_STARTED, Relaxed);
    }

    #[inline]
    pub fn end(&self) {
        self.0.store(Self::BUSY, Relaxed);
    }

    /// A client that takes a long reply bit by bit is not idle.
    #[inline]
    pub fn restart(&self) {
        if self.0.load(Relaxed) != Self::BUSY {
            self.start();
        }
    }

    pub(super) fn measure(&self, now: Duration) -> Duration {
        let stamp = now.as_millis() as u64 + 1;
        match self.0.compare_exchange(Self::JUST_STARTED, stamp, Relaxed, Relaxed) {
            Ok(_) | Err(Self::BUSY) => Duration::ZERO,
            Err(since) => now.saturating_sub(Duration::from_millis(since)),
        }
    }
}
