//! Enforces `maxmemory`: before each request other than a plain read, and in the background.

use std::time::{Duration, Instant};

use super::Eviction;
use super::pool::EvictionOutcome;
use crate::config::Settings;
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

impl Eviction {
    /// Evicts before a request takes any lock, for as long as `maxmemory-eviction-tenacity` allows.
    pub fn evict_for_request(&self, settings: &Settings, now: UnixMillis) -> EvictionOutcome {
        let config = EvictionConfig::of(settings);
        let timeout = time_limit(settings.maxmemory_eviction_tenacity);
        let outcome = self.evict(&config, timeout.min(TIME_SLICE), now);
        if outcome == EvictionOutcome::TimedOut && timeout > TIME_SLICE {
            return block_in_place(|| self.evict(&config, timeout - TIME_SLICE, now));
        }
        outcome
    }

    /// Until the node stops, measures the overhead and evicts what no request does: after the limit
    /// is lowered, while only reads arrive, or during an import.
    pub fn run_background_eviction(&self, stop: &StopSignal) {
        let mut measured = Instant::now();
        loop {
            let settings = self.settings.get();
            let config = EvictionConfig::of(&settings);
            if settings.maxmemory != 0 && measured.elapsed() >= CHECK_INTERVAL {
                self.measure_overhead();
                measured = Instant::now();
            }
            let outcome = self.evict(&config, 4 * TIME_SLICE, UnixMillis::now());
            self.store.feed.announce_commits();
            self.time_over_limit.set_running(self.store.is_over_maxmemory(&config));
            let pause =
                if outcome == EvictionOutcome::TimedOut { RETRY_PAUSE } else { CHECK_INTERVAL };
            if !stop.sleep(pause) {
                return;
            }
        }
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
