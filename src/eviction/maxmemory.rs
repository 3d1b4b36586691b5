//! Enforces `maxmemory`: before each request other than a plain read, and in the background.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Eviction;
use super::headroom::Headroom;
use super::pool::EvictionOutcome;
use crate::config::{Policy, Settings};
use crate::memory::system;
use crate::observe::LatencyEvent;
use crate::resp::Error;
use crate::store::EvictionConfig;
use crate::util::threads::StopSignal;
use crate::util::time::UnixMillis;
use crate::util::worker::{RETRY_PAUSE, block_in_place};

/// The error for a request that needs memory which eviction cannot free.
pub const OUT_OF_MEMORY: Error =
    Error::Unavailable("OOM", "command not allowed when used memory > 'maxmemory'.");

/// How long a worker evicts before it gives its other connections to a spare thread.
const TIME_SLICE: Duration = Duration::from_millis(1);
/// How often the background thread measures the overhead and checks the limit.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The same while the node is short of memory.
const URGENT_CHECK_INTERVAL: Duration = Duration::from_millis(20);
/// Writes wait once they have put eviction further behind by this fraction of the limit.
const MAX_ARREARS_DIVISOR: u64 = 100;

/// How close eviction has come to a limit since that was set.
#[derive(Default)]
pub(super) struct Arrears {
    limit: u64,
    least_excess: u64,
}

impl Arrears {
    /// Records the present excess over `limit`, and returns by how much it is above the least.
    fn update(&mut self, limit: u64, excess: u64) -> u64 {
        if limit != self.limit || excess < self.least_excess {
            *self = Arrears { limit, least_excess: excess };
        }
        excess - self.least_excess
    }
}

impl Eviction {
    /// Does what a request owes before it takes any lock: it helps expiry if that is behind, evicts,
    /// and checks the resident memory.
    pub fn evict_for_request(&self, settings: &Settings, now: UnixMillis) -> EvictionOutcome {
        let owes_expiry = self.store.pay_expiry_debt(now);
        let config = EvictionConfig::of(settings);
        let outcome = self.evict_with_tenacity(settings, &config, now);
        let is_behind = outcome == EvictionOutcome::TimedOut && self.has_fallen_behind(settings);
        if is_behind {
            self.evictor_wakeup.wake();
        }
        let must_wait = self.must_wait_for_defrag(settings) || owes_expiry;
        if (is_behind || must_wait) && outcome != EvictionOutcome::Exhausted {
            return EvictionOutcome::Throttled;
        }
        outcome
    }

    /// Evicts for as long as `maxmemory-eviction-tenacity` allows.
    fn evict_with_tenacity(
        &self,
        settings: &Settings,
        config: &EvictionConfig,
        now: UnixMillis,
    ) -> EvictionOutcome {
        let timeout = time_limit(settings.maxmemory_eviction_tenacity);
        let outcome = self.evict(config, timeout.min(TIME_SLICE), now);
        if outcome == EvictionOutcome::TimedOut && timeout > TIME_SLICE {
            return block_in_place(|| self.evict(config, timeout - TIME_SLICE, now));
        }
        outcome
    }

    /// Returns whether writes add memory faster than it is freed, as when each large value takes the
    /// place of thousands of small keys. A node whose limit was lowered is far over it too, but
    /// goes on taking writes as long as its excess shrinks.
    fn has_fallen_behind(&self, settings: &Settings) -> bool {
        if settings.eviction_policy() == Policy::NoEviction {
            // Only expired keys are being freed, and they may not be enough.
            return true;
        }
        self.update_arrears(settings) > settings.maxmemory as u64 / MAX_ARREARS_DIVISOR
    }

    fn update_arrears(&self, settings: &Settings) -> u64 {
        let excess = self.store.bytes_over_maxmemory(&EvictionConfig::of(settings));
        self.arrears.lock().update(settings.maxmemory as u64, excess)
    }

    /// Until the node stops, measures the overhead and evicts what no request does: after the limit
    /// is lowered, while only reads arrive, or during an import.
    pub fn run_background_eviction(&self, stop: &StopSignal) {
        let mut measured = Instant::now();
        let mut headroom = Headroom::new(system::limit_bytes(), measured);
        loop {
            let settings = self.settings.get();
            let config = EvictionConfig::of(&settings);
            let interval =
                if self.is_short_of_memory() { URGENT_CHECK_INTERVAL } else { CHECK_INTERVAL };
            if settings.maxmemory == 0 {
                self.headroom_bytes.store(0, Relaxed);
            } else if measured.elapsed() >= interval {
                self.make_headroom(&mut headroom, &settings);
                self.update_overhead();
                self.watch_resident_memory(&settings);
                measured = Instant::now();
            }
            let outcome = self.evict(&config, 4 * TIME_SLICE, UnixMillis::now());
            self.store.feed.announce_commits();
            self.time_over_limit.set_running(self.store.is_over_maxmemory(&config));
            let is_running = if outcome != EvictionOutcome::TimedOut {
                self.update_arrears(&settings);
                self.evictor_wakeup.sleep(stop, interval)
            } else if self.has_fallen_behind(&settings) {
                !stop.is_set()
            } else {
                stop.sleep(RETRY_PAUSE)
            };
            if !is_running {
                return;
            }
        }
    }

    fn make_headroom(&self, headroom: &mut Headroom, settings: &Settings) {
        let resident = system::resident_bytes().unwrap_or(0);
        // Refusing writes frees nothing for the next burst, so it ends with this one.
        if !matches!(settings.eviction_policy(), Policy::AllKeys(_)) {
            headroom.forget();
        }
        let bytes = headroom.update(settings.maxmemory as u64, resident, Instant::now());
        let has_grown = bytes > self.headroom_bytes.swap(bytes, Relaxed);
        if has_grown && self.headroom_log.allows() {
            tracing::warn!(
                "Resident memory is {} MB, which is near the limit of the machine or its cgroup, so maxmemory counts as {} MB lower for now",
                resident >> 20,
                bytes.div_ceil(1 << 20)
            );
        }
    }

    /// Returns whether the resident memory has lately come near the system's limit.
    pub fn is_short_of_memory(&self) -> bool {
        self.headroom_bytes.load(Relaxed) > self.settings.borrow().maxmemory as u64 / 10
    }

    fn evict(
        &self,
        config: &EvictionConfig,
        timeout: Duration,
        now: UnixMillis,
    ) -> EvictionOutcome {
        let evict = || self.pools.evict(&self.store, config, timeout, now);
        self.stats.latency.time(LatencyEvent::EvictionCycle, evict)
    }
}

/// Returns how long a request may evict. The scale is Redis's: half a millisecond at a tenacity of
/// 10, and 15% more for each step above that.
fn time_limit(tenacity: u8) -> Duration {
    match tenacity {
        ..=10 => Duration::from_micros(50) * tenacity.into(),
        11..100 => Duration::from_micros(500).mul_f64(1.15f64.powi(i32::from(tenacity) - 10)),
        100.. => Duration::MAX,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrears_count_from_the_least_excess_over_the_present_limit() {
        let mut arrears = Arrears::default();
        let steps = [(100, 0), (100, 7), (10, 97), (10, 60), (10, 65), (10, 0), (10, 3)];
        let counted = steps.map(|(limit, excess)| arrears.update(limit, excess));
        assert_eq!(counted, [0, 7, 0, 0, 5, 0, 3]);
    }
}
