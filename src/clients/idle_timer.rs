//! Measures how long a client has been idle, for the setting `timeout`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The time for which a connection has been waiting for its client.
///
/// Requests do not read the clock. The connection only stores `JUST_STARTED`, and the next sweep
/// over all clients replaces that with the node's uptime in milliseconds.
#[derive(Default)]
pub struct IdleTimer(AtomicU64);

impl IdleTimer {
    const STOPPED: u64 = 0;
    const JUST_STARTED: u64 = u64::MAX;

    #[inline]
    pub(super) fn start(&self) {
        self.0.store(Self::JUST_STARTED, Relaxed);
    }

    #[inline]
    pub fn stop(&self) {
        self.0.store(Self::STOPPED, Relaxed);
    }

    /// Restarts the timer if it is running. A client that reads a long reply slowly is not idle.
    #[inline]
    pub fn restart(&self) {
        if self.0.load(Relaxed) != Self::STOPPED {
            self.start();
        }
    }

    /// Returns the idle time, counted from the first call since the timer was started.
    pub(super) fn measure(&self, uptime: Duration) -> Duration {
        // Adding one keeps the value distinct from `STOPPED`.
        let stamp = uptime.as_millis() as u64 + 1;
        match self.0.compare_exchange(Self::JUST_STARTED, stamp, Relaxed, Relaxed) {
            Ok(_) | Err(Self::STOPPED) => Duration::ZERO,
            Err(since) => uptime.saturating_sub(Duration::from_millis(since)),
        }
    }
}
