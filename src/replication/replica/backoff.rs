//! How long a replica waits before it connects to its primary again.
//!
//! Each full sync costs the primary a snapshot, and a Redis primary a fork, so the pause grows
//! while syncs fail. An attempt that fails before it has cost anything is repeated promptly.

use std::time::Duration;

pub const SHORT_PAUSE: Duration = Duration::from_millis(100);
const LONG_PAUSES_SECONDS: [u64; 4] = [1, 10, 30, 60];
/// A link that breaks sooner than this after a full sync was probably dropped during it, as for
/// lagging.
const MIN_UPTIME: Duration = Duration::from_secs(1);
/// A sync that stops sooner than this probably does so for the same reason as the last one.
const MIN_UPTIME_BEFORE_STOP: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Backoff {
    /// The number of syncs that have failed since a link last worked.
    failed_syncs: usize,
}

/// How an attempt to follow the primary ended.
#[derive(Clone, Copy)]
pub struct Outcome {
    /// Whether the primary began a full sync.
    pub took_snapshot: bool,
    /// Whether the sync stopped at something that the replica could not use.
    pub has_stopped: bool,
    /// How long the link was up.
    pub uptime: Duration,
}

impl Backoff {
    /// Records how an attempt ended, and returns the pause before the next.
    pub fn pause_after(&mut self, outcome: Outcome) -> Duration {
        let min_uptime = if outcome.has_stopped { MIN_UPTIME_BEFORE_STOP } else { MIN_UPTIME };
        let has_worked = outcome.uptime >= min_uptime;
        if has_worked {
            self.failed_syncs = 0;
        }
        let has_failed = outcome.has_stopped || (outcome.took_snapshot && !has_worked);
        if !has_failed {
            return SHORT_PAUSE;
        }
        let seconds = LONG_PAUSES_SECONDS[self.failed_syncs.min(LONG_PAUSES_SECONDS.len() - 1)];
        self.failed_syncs += 1;
        Duration::from_secs(seconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_with_each_failed_sync_until_a_link_has_worked() {
        let refused = Outcome { took_snapshot: false, has_stopped: false, uptime: Duration::ZERO };
        let cut_off = Outcome { took_snapshot: true, ..refused };
        let stopped = Outcome { has_stopped: true, uptime: Duration::from_secs(2), ..cut_off };
        let worked = Outcome { uptime: Duration::from_secs(2), ..cut_off };
        let mut backoff = Backoff::default();
        let pauses = [cut_off, refused, stopped, cut_off, stopped, stopped, worked, cut_off]
            .map(|outcome| backoff.pause_after(outcome).as_millis());
        assert_eq!(pauses, [1000, 100, 10_000, 30_000, 60_000, 60_000, 100, 1000]);
    }
}
