//! How much the writers to a move's slots may add to its buffer, in each part of the move.
//! `store/migration_throttle.rs` shares that out among them.
//!
//! Writes are judged by the time that the target needs for them. While views are sent, they may
//! take half of the target's time. In a round they may add half of what the round carries, so each
//! round is shorter than the last, however slow the target is.

use std::time::Duration;

use crate::store::{Pace, WriteVolume};

/// The slots may be paused once the rest is expected to take no longer than this.
pub const BRIEF: Duration = Duration::from_millis(3);
/// So few bytes are sent at once on any link, and say nothing of its speed.
const FEW_BYTES: u64 = 32 * 1024;
/// The time for a kilobyte on the fastest link.
const MIN_TIME_PER_KB: Duration = Duration::from_micros(1);

/// The pace outside the rounds. The migration buffer has its own limits on bytes, and the head
/// start spares a short move's writers any delay.
pub const RELAXED: Pace = Pace {
    head_start: Duration::from_millis(250),
    share_of_time: 0.5,
    max_gain: Duration::MAX,
    time_per_kb: MIN_TIME_PER_KB,
};

/// The pace while the pause waits for a slot. A slow write that holds the slot earns a quarter of
/// its cost meanwhile, and half in the round that carries it. That is too little to run it again,
/// so it cannot keep the pause off for ever.
pub const AWAITING_SLOT: Pace = Pace { head_start: Duration::ZERO, share_of_time: 0.25, ..RELAXED };

/// The rounds that have left hardly less than they carried. After too many, only a pause can end the
/// move: the throttle does not reach a script's writes to slots that it did not declare.
#[derive(Default)]
pub struct FutileRounds {
    count: u32,
    cost: Duration,
}

impl FutileRounds {
    pub fn add(&mut self, cost: Duration) {
        self.count += 1;
        self.cost += cost;
    }

    /// Writers that overdraw cause a few futile rounds too. But those that are long may be growing,
    /// and so are not given as many chances.
    pub fn are_too_many(&self) -> bool {
        self.count >= 16 || (self.count >= 3 && self.cost > Duration::from_secs(2))
    }
}

/// The measured speed at which the target takes bytes.
pub struct LinkSpeed {
    time_per_kb: Duration,
    /// What has been sent since the last measurement.
    sent_bytes: u64,
    sending_time: Duration,
}

impl Default for LinkSpeed {
    fn default() -> LinkSpeed {
        LinkSpeed { time_per_kb: MIN_TIME_PER_KB, sent_bytes: 0, sending_time: Duration::ZERO }
    }
}

impl LinkSpeed {
    /// Notes that the source has waited for the target to take some bytes.
    pub fn record(&mut self, bytes: u64, time: Duration) {
        self.sent_bytes += bytes;
        self.sending_time += time;
    }

    /// Works out the speed from what has been recorded since the last call.
    pub fn measure(&mut self) {
        let bytes = std::mem::take(&mut self.sent_bytes);
        let time = std::mem::take(&mut self.sending_time);
        if bytes > FEW_BYTES {
            self.time_per_kb = time.mul_f64(1024.0 / bytes as f64).max(MIN_TIME_PER_KB);
        }
    }

    /// Returns how long a pause for `writes` is expected to take, besides the round trip.
    pub fn pause_for(&self, writes: WriteVolume) -> Duration {
        if writes.bytes <= FEW_BYTES { writes.run_time } else { writes.cost(self.time_per_kb) }
    }

    /// Returns the pace during a round that carries `writes`. `max_bandwidth` is in bytes per
    /// second, and 0 means no limit.
    pub fn pace_of_round(&self, writes: WriteVolume, max_bandwidth: u64) -> Pace {
        let mut time_per_kb = self.time_per_kb;
        if max_bandwidth > 0 {
            time_per_kb = time_per_kb.max(Duration::from_secs_f64(1024.0 / max_bandwidth as f64));
        }
        Pace {
            // Rounds that halve and add this much end up at half of what is brief.
            head_start: BRIEF / 4,
            share_of_time: 0.5,
            max_gain: writes.cost(time_per_kb) / 2,
            time_per_kb,
        }
    }
}
