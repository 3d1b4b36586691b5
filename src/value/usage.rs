//! A key's LRU or LFU data: when it was last used, and how often.
//!
//! ```text
//! LRU:  | 0 | sixteenths of a second: 31 bits    |
//! LFU:  | 1 | seconds: 23 bits | counter: 8 bits |
//! ```
//!
//! Either form gives both an idle time and a counter, so `maxmemory-policy` can change at any time.
//! The LRU clock wraps after four years, and the LFU clock after 97 days.

use std::time::Duration;

use crate::util::time::UnixMillis;

const LFU_FLAG: u32 = 1 << 31;
const TICKS_PER_SECOND: u64 = 16;
const TICK_MASK: u32 = (1 << 31) - 1;
const SECOND_MASK: u32 = (1 << 23) - 1;

/// The 32 bits that an entry keeps for eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyUsage(pub(super) u32);

impl KeyUsage {
    /// The usage of an entry that has never been stored.
    pub const NONE: KeyUsage = KeyUsage(0);
    /// The LFU counter of a new key. It is above zero so that a new key is not the first to be
    /// evicted.
    pub const INITIAL_LFU_COUNT: u8 = 5;

    /// Returns the LRU form for a key that is used at `now`.
    pub fn lru(now: UnixMillis) -> KeyUsage {
        KeyUsage(ticks(now) & TICK_MASK)
    }

    /// Returns the LRU form with `now` rounded down to a second. It changes less often, so fewer
    /// reads have to write to the entry's cache line.
    #[inline]
    pub fn lru_whole_seconds(now: UnixMillis) -> KeyUsage {
        KeyUsage((now.seconds() * TICKS_PER_SECOND) as u32 & TICK_MASK)
    }

    /// Returns the LRU form for a key that was last used `seconds` ago.
    pub fn idle_for(seconds: u64, now: UnixMillis) -> KeyUsage {
        // Stay well short of the clock's period, or the key would soon look newly used.
        let idle = seconds.saturating_mul(TICKS_PER_SECOND).min(u64::from(TICK_MASK) / 4 * 3);
        KeyUsage(ticks(now).wrapping_sub(idle as u32) & TICK_MASK)
    }

    /// Returns the LFU form with this counter, for a key that is used at `now`.
    pub fn lfu(count: u8, now: UnixMillis) -> KeyUsage {
        KeyUsage(LFU_FLAG | (now.seconds() as u32 & SECOND_MASK) << 8 | u32::from(count))
    }

    pub fn idle_time(self, now: UnixMillis) -> Duration {
        now - self.last_use(now)
    }

    pub fn last_use(self, now: UnixMillis) -> UnixMillis {
        if self.is_lfu() {
            return UnixMillis(full_time(self.0 >> 8, now.seconds(), SECOND_MASK) * 1000);
        }
        let clock = now.0 * TICKS_PER_SECOND / 1000;
        UnixMillis((full_time(self.0, clock, TICK_MASK) * 1000).div_ceil(TICKS_PER_SECOND))
    }

    /// Returns the LFU counter, less one for each `decay_minutes` since the last use. A
    /// `decay_minutes` of 0 means no decay.
    pub fn lfu_count(self, now: UnixMillis, decay_minutes: u32) -> u8 {
        let count = if self.is_lfu() { self.0 as u8 } else { KeyUsage::INITIAL_LFU_COUNT };
        // Count the minute boundaries that have passed, so that a key in constant use decays too.
        let minutes = now.seconds() / 60 - self.last_use(now).seconds() / 60;
        let periods = minutes.checked_div(decay_minutes.into()).unwrap_or(0);
        count.saturating_sub(periods.try_into().unwrap_or(u8::MAX))
    }

    /// Returns whether the LFU counter was above a new key's at the last use, before any decay.
    pub fn was_reused(self, now: UnixMillis) -> bool {
        self.lfu_count(now, 0) > KeyUsage::INITIAL_LFU_COUNT
    }

    /// Returns the LFU form after one more use. The higher the counter, the less likely it is to
    /// rise.
    pub fn after_use(self, now: UnixMillis, decay_minutes: u32, log_factor: u32) -> KeyUsage {
        let count = self.lfu_count(now, decay_minutes);
        let odds =
            u64::from(count.saturating_sub(KeyUsage::INITIAL_LFU_COUNT)) * u64::from(log_factor);
        let rises = fastrand::u64(..=odds) == 0;
        KeyUsage::lfu(count.saturating_add(u8::from(rises)), now)
    }

    fn is_lfu(self) -> bool {
        self.0 & LFU_FLAG != 0
    }
}

fn ticks(now: UnixMillis) -> u32 {
    (now.0 * TICKS_PER_SECOND / 1000) as u32
}

/// Undoes the wrapping of a timestamp: returns the latest time up to `clock` whose low bits are
/// `stamp`. A stamp that is a little ahead, as another thread's may be, counts as now.
fn full_time(stamp: u32, clock: u64, mask: u32) -> u64 {
    let age = (clock as u32).wrapping_sub(stamp) & mask;
    if age > mask - mask / 16 { clock } else { clock.saturating_sub(age.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_a_wrap_and_a_clock_that_is_behind() {
        let wraps = [(u64::from(TICK_MASK) + 1) / TICKS_PER_SECOND, u64::from(SECOND_MASK) + 1];
        for then in wraps.map(|seconds| UnixMillis((13 * seconds - 3) * 1000)) {
            for usage in
                [KeyUsage::lru(then), KeyUsage::lru_whole_seconds(then), KeyUsage::lfu(9, then)]
            {
                assert_eq!(usage.idle_time(then + Duration::from_secs(70)).as_secs(), 70);
                assert_eq!(usage.idle_time(UnixMillis(then.0 - 5000)).as_secs(), 0);
            }
            assert_eq!(KeyUsage::idle_for(1000, then).idle_time(then).as_secs(), 1000);
            assert!(
                KeyUsage::idle_for(u64::MAX, then).idle_time(then).as_secs() > 3 * 365 * 86_400
            );
        }
    }

    #[test]
    fn the_counter_rises_ever_more_slowly_and_decays() {
        fastrand::seed(1);
        let now = UnixMillis(1_800_000_000_000);
        let after = |uses, factor| {
            (0..uses).fold(KeyUsage::lru(now), |usage, _| usage.after_use(now, 1, factor))
        };
        assert_eq!(after(100, 0).lfu_count(now, 1), 105);
        assert_eq!(after(1000, 0).lfu_count(now, 1), 255);
        assert!((14..26).contains(&after(1000, 10).lfu_count(now, 1)));
        let later = now + Duration::from_secs(600);
        let decayed = [0, 1, 5].map(|minutes| KeyUsage::lfu(20, now).lfu_count(later, minutes));
        assert_eq!(decayed, [20, 10, 18]);
    }
}
