//! When a key was last used, and how often, in the 32 bits of its entry.
//!
//! ```text
//! by recency:    | 0 | sixteenths of a second: 31 bits      |
//! by frequency:  | 1 | seconds: 23 bits | counter: 8 bits |
//! ```
//!
//! Either form answers both questions, so the policy can change at any time. The clocks wrap, after
//! four years and after 97 days.

use std::time::Duration;

use crate::util::time::UnixMillis;

const BY_FREQUENCY: u32 = 1 << 31;
const TICKS_PER_SECOND: u64 = 16;
const TICK_MASK: u32 = (1 << 31) - 1;
const SECOND_MASK: u32 = (1 << 23) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage(pub(super) u32);

impl Usage {
    /// That of an entry that has never been stored.
    pub const NONE: Usage = Usage(0);
    /// A new key's counter, which gives it time to be used before it is the first to go.
    pub const FIRST_COUNT: u8 = 5;

    pub fn at(now: UnixMillis) -> Usage {
        Usage(ticks(now) & TICK_MASK)
    }

    /// It changes less often, which spares the writing of a cache line.
    #[inline]
    pub fn in_second_of(now: UnixMillis) -> Usage {
        Usage((now.seconds() * TICKS_PER_SECOND) as u32 & TICK_MASK)
    }

    pub fn idle_for(seconds: u64, now: UnixMillis) -> Usage {
        // Well short of the wrap, or it would soon look new.
        let idle = seconds.saturating_mul(TICKS_PER_SECOND).min(u64::from(TICK_MASK) / 4 * 3);
        Usage(ticks(now).wrapping_sub(idle as u32) & TICK_MASK)
    }

    pub fn counted(count: u8, now: UnixMillis) -> Usage {
        Usage(BY_FREQUENCY | (now.seconds() as u32 & SECOND_MASK) << 8 | u32::from(count))
    }

    pub fn idle_time(self, now: UnixMillis) -> Duration {
        now - self.last_use(now)
    }

    pub fn last_use(self, now: UnixMillis) -> UnixMillis {
        UnixMillis(match self.0 & BY_FREQUENCY {
            0 => {
                let clock = now.0 * TICKS_PER_SECOND / 1000;
                (unwrap(self.0, clock, TICK_MASK) * 1000).div_ceil(TICKS_PER_SECOND)
            }
            _ => unwrap(self.0 >> 8, now.seconds(), SECOND_MASK) * 1000,
        })
    }

    /// The counter, less one for each `decay_minutes` since the last use. 0 means no decay.
    pub fn count(self, now: UnixMillis, decay_minutes: u32) -> u8 {
        let count = if self.0 & BY_FREQUENCY == 0 { Usage::FIRST_COUNT } else { self.0 as u8 };
        // Whole minutes of the clock, so that a key in constant use decays too.
        let minutes = now.seconds() / 60 - self.last_use(now).seconds() / 60;
        let periods = minutes.checked_div(decay_minutes.into()).unwrap_or(0);
        count.saturating_sub(periods.try_into().unwrap_or(u8::MAX))
    }

    /// Whether, at its last use, the counter stood above a new key's.
    pub fn is_proven(self, now: UnixMillis) -> bool {
        self.count(now, 0) > Usage::FIRST_COUNT
    }

    /// After one more use. The higher the counter, the less likely it is to rise.
    pub fn recounted(self, now: UnixMillis, decay_minutes: u32, log_factor: u32) -> Usage {
        let count = self.count(now, decay_minutes);
        let odds = u64::from(count.saturating_sub(Usage::FIRST_COUNT)) * u64::from(log_factor);
        Usage::counted(count.saturating_add(u8::from(fastrand::u64(..=odds) == 0)), now)
    }
}

fn ticks(now: UnixMillis) -> u32 {
    (now.0 * TICKS_PER_SECOND / 1000) as u32
}

/// The last reading of `clock` that ended in `stamp`. One a little ahead, as another thread's may
/// be, counts as now.
fn unwrap(stamp: u32, clock: u64, mask: u32) -> u64 {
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
            for usage in [Usage::at(then), Usage::in_second_of(then), Usage::counted(9, then)] {
                assert_eq!(usage.idle_time(then + Duration::from_secs(70)).as_secs(), 70);
                assert_eq!(usage.idle_time(UnixMillis(then.0 - 5000)).as_secs(), 0);
            }
            assert_eq!(Usage::idle_for(1000, then).idle_time(then).as_secs(), 1000);
            assert!(Usage::idle_for(u64::MAX, then).idle_time(then).as_secs() > 3 * 365 * 86_400);
        }
    }

    #[test]
    fn the_counter_rises_ever_more_slowly_and_decays() {
        fastrand::seed(1);
        let now = UnixMillis(1_800_000_000_000);
        let after = |uses, factor| {
            (0..uses).fold(Usage::at(now), |usage, _| usage.recounted(now, 1, factor))
        };
        assert_eq!(after(100, 0).count(now, 1), 105);
        assert_eq!(after(1000, 0).count(now, 1), 255);
        assert!((14..26).contains(&after(1000, 10).count(now, 1)));
        let later = now + Duration::from_secs(600);
        let decayed = [0, 1, 5].map(|minutes| Usage::counted(20, now).count(later, minutes));
        assert_eq!(decayed, [20, 10, 18]);
    }
}
