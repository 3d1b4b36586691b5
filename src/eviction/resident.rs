//! Holds the resident memory near `maxmemory`, by slowing writes while waste is being reclaimed.
//!
//! Eviction bounds what the keys take, but not the partly filled pages that evicted keys leave, the
//! free pages that the allocator keeps, or the values that wait for lazyfree. The defrag thread
//! reclaims those. Writes can add waste faster, so past a threshold each growth of the resident
//! memory earns them a pause, which is the longer the less room is left.
//!
//! Some memory cannot be reclaimed: the program itself, or what a snapshot holds. Waiting for that
//! would be in vain, so the thresholds stay above what the defrag thread has given up on.

use std::time::{Duration, Instant};

use super::Eviction;
use crate::config::Settings;
use crate::memory::system;

/// The rate in bytes a second to which growth is held when the throttle starts.
const MAX_GROWTH_RATE: f64 = 256e6;
/// The longest pause that one check imposes.
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// The least and the most that a thread writes between two checks.
const MIN_CHECK_INTERVAL_BYTES: u64 = 1 << 20;
const MAX_CHECK_INTERVAL_BYTES: u64 = 16 << 20;
/// The number of checks that one thread makes while it fills the room below the throttle.
const CHECKS_PER_ROOM: u64 = 64;

/// The state of the throttle on writes.
#[derive(Default)]
pub(super) struct ResidentLimit {
    /// The resident memory at the last check by a write, or the least since then.
    last_resident: u64,
    /// The resident memory when the defrag thread last gave up, or the least since then.
    unreclaimable: u64,
    /// INFO's `used_memory`, as the defrag thread last measured it.
    used: u64,
    /// The end of the present pause of writes.
    resume_at: Option<Instant>,
    /// Whether the last measurement was above `Thresholds::throttle`.
    is_throttling: bool,
}

/// The sizes of resident memory at which the node acts.
#[derive(Debug, PartialEq)]
struct Thresholds {
    /// The defrag thread is woken.
    reclaim: u64,
    /// Writes are slowed, and the defrag thread no longer rests.
    throttle: u64,
    /// Each growth earns the longest pause.
    ceiling: u64,
}

impl ResidentLimit {
    /// Returns the thresholds, each of which is a margin above the limit or a smaller one above
    /// what cannot be reclaimed.
    fn thresholds(&self, limit: u64) -> Thresholds {
        let floor = self.unreclaimable.max(self.used);
        let floor_percent = (floor / 100).max(1 << 20);
        let threshold = |over_limit: u64, over_floor: u64| {
            let of_limit = limit.saturating_add(limit / 100 * over_limit);
            of_limit.max(floor + floor_percent * over_floor)
        };
        Thresholds {
            reclaim: threshold(10, 2),
            throttle: threshold(15, 3),
            ceiling: threshold(21, 8),
        }
    }

    /// Records a measurement, and ends the pause if it is no longer needed.
    fn observe(&mut self, limit: u64, resident: u64) -> Thresholds {
        self.last_resident = self.last_resident.min(resident);
        self.unreclaimable = self.unreclaimable.min(resident);
        let thresholds = self.thresholds(limit);
        self.is_throttling = limit != 0 && resident > thresholds.throttle;
        if !self.is_throttling {
            self.resume_at = None;
        }
        thresholds
    }

    /// Records a write's measurement, and starts the pause that the growth since the last one earns.
    fn charge(&mut self, limit: u64, resident: u64, now: Instant) -> Thresholds {
        let thresholds = self.observe(limit, resident);
        let growth = resident - self.last_resident.max(thresholds.throttle).min(resident);
        self.last_resident = resident;
        if self.is_throttling && growth > 0 {
            self.resume_at = Some(now + thresholds.pause(resident, growth));
        }
        thresholds
    }
}

impl Thresholds {
    /// Returns the pause for `growth` bytes. The allowed rate falls with the square of the room that
    /// is left, so that some is left however long the reclaiming takes.
    fn pause(&self, resident: u64, growth: u64) -> Duration {
        let room = self.ceiling.saturating_sub(resident) as f64;
        let rate = MAX_GROWTH_RATE * (room / (self.ceiling - self.throttle) as f64).powi(2);
        Duration::try_from_secs_f64(growth as f64 / rate).map_or(MAX_PAUSE, |it| it.min(MAX_PAUSE))
    }
}

impl Eviction {
    /// Checks the resident memory if enough has been written since the last time, and returns
    /// whether writes must wait.
    pub(super) fn must_wait_for_defrag(&self, settings: &Settings) -> bool {
        let growth = &self.store.eviction.growth;
        if !growth.is_check_due() {
            return false;
        }
        let mut state = self.resident_limit.lock();
        let now = Instant::now();
        if let Some(resume_at) = state.resume_at {
            if now >= resume_at {
                state.resume_at = None;
                growth.check_again_after(MIN_CHECK_INTERVAL_BYTES);
            }
            return now < resume_at;
        }
        let limit = settings.maxmemory as u64;
        let resident = if limit == 0 { None } else { system::resident_bytes() };
        let Some(resident) = resident else {
            growth.check_again_after(MAX_CHECK_INTERVAL_BYTES);
            return false;
        };
        let thresholds = state.charge(limit, resident, now);
        if resident > thresholds.reclaim {
            self.defrag_wakeup.wake();
        }
        if state.resume_at.is_none() {
            let interval = thresholds.throttle.saturating_sub(resident) / CHECKS_PER_ROOM;
            let interval = interval.clamp(MIN_CHECK_INTERVAL_BYTES, MAX_CHECK_INTERVAL_BYTES);
            growth.check_again_after(interval);
        }
        state.resume_at.is_some()
    }

    /// Wakes the defrag thread if the resident memory has grown without any client's write, as on a
    /// replica.
    pub(super) fn watch_resident_memory(&self, settings: &Settings) {
        let Some(resident) = system::resident_bytes() else { return };
        let thresholds = self.resident_limit.lock().observe(settings.maxmemory as u64, resident);
        if resident > thresholds.reclaim {
            self.defrag_wakeup.wake();
        }
    }

    /// Records the defrag thread's measurement of the used and the resident memory.
    pub(super) fn note_measurement(&self, settings: &Settings, used: u64, resident: u64) {
        let mut state = self.resident_limit.lock();
        state.used = used;
        state.observe(settings.maxmemory as u64, resident);
    }

    /// Records that nothing more can be reclaimed of `resident` bytes.
    pub(super) fn note_unreclaimable(&self, resident: u64) {
        let mut state = self.resident_limit.lock();
        state.unreclaimable = resident;
        state.resume_at = None;
    }

    /// Ends any pause of writes, since memory has just been reclaimed.
    pub(super) fn note_reclaimed(&self) {
        self.resident_limit.lock().resume_at = None;
    }

    /// Returns whether the resident memory is so high that writes are slowed.
    pub(super) fn is_throttling(&self) -> bool {
        self.resident_limit.lock().is_throttling
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1 << 20;
    const LIMIT: u64 = 1000 * MB;

    /// Returns the pause that the last megabyte up to `resident_mb` earns.
    fn pause_at(state: &mut ResidentLimit, resident_mb: u64) -> Duration {
        let now = Instant::now();
        state.last_resident = (resident_mb - 1) * MB;
        state.resume_at = None;
        state.charge(LIMIT, resident_mb * MB, now);
        state.resume_at.map_or(Duration::ZERO, |resume_at| resume_at - now)
    }

    #[test]
    fn pauses_lengthen_toward_the_ceiling() {
        let mut state = ResidentLimit::default();
        let pauses = [1150, 1151, 1180, 1200, 1210, 5000].map(|mb| pause_at(&mut state, mb));
        assert_eq!(pauses.map(|pause| pause.as_millis()), [0, 4, 16, 147, 1000, 1000]);
    }

    #[test]
    fn writes_that_reuse_memory_are_not_slowed() {
        let mut state = ResidentLimit { last_resident: 1300 * MB, ..ResidentLimit::default() };
        state.charge(LIMIT, 1300 * MB, Instant::now());
        assert!(state.is_throttling && state.resume_at.is_none());
    }

    #[test]
    fn nobody_waits_for_what_cannot_be_reclaimed_until_it_has_gone() {
        let mut state = ResidentLimit { unreclaimable: 2000 * MB, ..ResidentLimit::default() };
        assert_eq!(pause_at(&mut state, 2050), Duration::ZERO);
        assert!(pause_at(&mut state, 2100) > Duration::ZERO);
        state.observe(LIMIT, 1050 * MB);
        assert!(state.resume_at.is_none());
        assert_eq!(pause_at(&mut state, 2050), MAX_PAUSE);
    }
}
