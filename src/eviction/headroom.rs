//! Keeps the node from being killed in a container, by making room for what `maxmemory` leaves out.
//!
//! Scratch memory, scripts, snapshots and fragmentation each have a bound, but under a heavy load
//! of large values their sum can be more than a container has beyond `maxmemory`. So when the
//! resident memory comes near the system's limit, the node acts as if `maxmemory` were lower. That
//! *headroom* is given back slowly, since the bursts that called for it tend to come again.

use std::time::{Duration, Instant};

/// The time in which half of the headroom is given back.
const HALF_LIFE: Duration = Duration::from_secs(10);

/// The bytes by which `maxmemory` is lowered.
pub(super) struct Headroom {
    /// The most memory that the machine or the cgroup allows, if that is known.
    system_limit: Option<u64>,
    bytes: u64,
    updated: Instant,
}

impl Headroom {
    pub fn new(system_limit: Option<u64>, now: Instant) -> Headroom {
        Headroom { system_limit, bytes: 0, updated: now }
    }

    /// Forgets earlier peaks, so that the next update goes by the present alone.
    pub fn forget(&mut self) {
        self.bytes = 0;
    }

    /// Records the resident memory, and returns the headroom that is needed now.
    pub fn update(&mut self, maxmemory: u64, resident: u64, now: Instant) -> u64 {
        let kept = 0.5f64.powf((now - self.updated).div_duration_f64(HALF_LIFE));
        let excess = self.safe_bytes(maxmemory).map_or(0, |safe| resident.saturating_sub(safe));
        // Evicting does not cure every cause, so most of the keys are always left alone.
        self.bytes = ((self.bytes as f64 * kept) as u64).max(3 * excess).min(maxmemory / 3);
        self.updated = now;
        self.bytes
    }

    /// Returns the resident memory above which headroom is made: four fifths of the system's limit,
    /// or two fifths of the way from `maxmemory` to that limit if that is more.
    fn safe_bytes(&self, maxmemory: u64) -> Option<u64> {
        let limit = self.system_limit?;
        let beyond_maxmemory = limit.checked_sub(maxmemory)?;
        Some((limit / 5 * 4).max(maxmemory + beyond_maxmemory / 5 * 2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headroom_is_made_only_near_the_systems_limit_and_is_given_back() {
        let now = Instant::now();
        let first_update =
            |limit, maxmemory, resident| Headroom::new(limit, now).update(maxmemory, resident, now);
        assert_eq!(first_update(Some(1500), 1000, 1200), 0);
        assert_eq!(first_update(Some(1500), 1000, 1250), 150);
        assert_eq!(first_update(Some(1500), 1000, 1490), 333);
        assert_eq!(first_update(Some(1500), 1400, 1430), 0);
        assert_eq!(first_update(Some(9000), 1000, 3000), 0);
        assert_eq!(first_update(None, 1000, 3000), 0);

        let mut headroom = Headroom::new(Some(1500), now);
        headroom.update(1000, 1300, now);
        assert_eq!(headroom.update(1000, 1000, now + 2 * HALF_LIFE), 75);
    }
}
