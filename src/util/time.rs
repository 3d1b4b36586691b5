//! Three clocks: wall-clock time in the protocol's milliseconds, a monotonic clock, and a cheaper
//! one for timing short spans.

use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixMillis(pub u64);

impl UnixMillis {
    pub const NEVER: UnixMillis = UnixMillis(u64::MAX);

    pub fn now() -> UnixMillis {
        let elapsed = since_epoch();
        UnixMillis(elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis()))
    }

    /// Returns wall-clock time that never jumps, so that setting the system's clock cannot make a
    /// node seem to have failed.
    pub fn steady() -> UnixMillis {
        static START: LazyLock<(UnixMillis, Moment)> =
            LazyLock::new(|| (UnixMillis::now(), Moment::now()));
        let (start_time, start_moment) = *START;
        start_time + (Moment::now() - start_moment)
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1000
    }
}

pub fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Add<Duration> for UnixMillis {
    type Output = UnixMillis;

    fn add(self, span: Duration) -> UnixMillis {
        UnixMillis(self.0.saturating_add(span.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

/// The difference is zero if `earlier` is in fact later, since a wall clock can jump back.
impl Sub for UnixMillis {
    type Output = Duration;

    fn sub(self, earlier: UnixMillis) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// A reading of a monotonic clock. Unlike `Instant`, on Linux it runs on while the machine is
/// suspended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    nanos: u64,
}

impl Moment {
    pub const ZERO: Moment = Moment { nanos: 0 };

    pub fn now() -> Moment {
        #[cfg(target_os = "linux")]
        let time = clock_gettime(ClockId::Boottime);
        #[cfg(not(target_os = "linux"))]
        let time = clock_gettime(ClockId::Monotonic);
        Moment::ZERO + Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}

impl Add<Duration> for Moment {
    type Output = Moment;

    fn add(self, span: Duration) -> Moment {
        Moment { nanos: self.nanos.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX)) }
    }
}

impl Sub for Moment {
    type Output = Duration;

    fn sub(self, earlier: Moment) -> Duration {
        Duration::from_nanos(self.nanos.saturating_sub(earlier.nanos))
    }
}

/// A reading of the processor's time-stamp counter if that is stable, and else of the monotonic
/// clock.
#[derive(Clone, Copy, Default)]
pub struct Ticks(u64);

static COUNTER: LazyLock<quanta::Clock> = LazyLock::new(quanta::Clock::new);

impl Ticks {
    /// Measures the counter's rate, which the first reading would otherwise have to wait for.
    pub fn calibrate() {
        LazyLock::force(&COUNTER);
    }

    #[inline]
    pub fn now() -> Ticks {
        Ticks(COUNTER.raw())
    }

    #[inline]
    pub fn nanos_since(self, earlier: Ticks) -> u64 {
        COUNTER.delta_as_nanos(earlier.0, self.0)
    }
}
