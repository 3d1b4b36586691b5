//! Decides which writes to delay, so that a whole-slot move can catch up with its slots.
//!
//! A write's *cost* is the time that the target is expected to spend on it: as long as it ran here,
//! plus the time to carry its bytes. So a short ZUNIONSTORE may cost as much as 100,000 SETs. The
//! move grants an allowance, which grows with time, for the cost of all writes together.
//!
//! The allowance is shared fairly. A writer is delayed only if it would be exceeded even if nobody
//! had cost more than that writer. So those that hold the move back wait, and the others go on.
//! A write's cost is known only after it has run, so a writer may overdraw, and then waits until the
//! allowance has grown by as much.

use std::time::{Duration, Instant};

use crate::slot::Slot;

/// The numbers of accounts in the rows of a count-min sketch. Writers share accounts, which bounds
/// what very many of them can overdraw. Each has one in both rows and is judged by the better one,
/// so a cheap writer is hardly ever taken for a costly one. The numbers are primes.
const ROWS: [usize; 2] = [503, 509];

/// The writes of one command to one slot. Connections do not tell writers apart, since a client's
/// pool sends both its cheap and its costly writes over each of them.
#[derive(Clone, Copy)]
pub struct Writer(usize);

impl Writer {
    pub fn new(slot: Slot, command_id: usize) -> Writer {
        Writer(command_id * Slot::COUNT + slot.index())
    }
}

/// An amount of writes.
#[derive(Clone, Copy, Default)]
pub struct WriteVolume {
    pub bytes: u64,
    /// How long the writes ran on this node.
    pub run_time: Duration,
}

impl WriteVolume {
    /// Returns the time that the target is expected to spend on these writes.
    pub fn cost(self, time_per_kb: Duration) -> Duration {
        self.run_time + time_per_kb.mul_f64(self.bytes as f64 / 1024.0)
    }
}

/// How the allowance grows.
#[derive(Clone, Copy)]
pub struct Pace {
    /// What it gains at once.
    pub head_start: Duration,
    /// The part of the passing time that it gains.
    pub share_of_time: f64,
    /// The most that it gains with time.
    pub max_gain: Duration,
    /// What a kilobyte adds to the cost of a write.
    pub time_per_kb: Duration,
}

/// What each writer has cost, and what all are allowed.
pub struct Throttle {
    costs_in_nanos: [Vec<u64>; 2],
    total: Duration,
    pace: Pace,
    pace_set_at: Instant,
    /// The allowance at `pace_set_at`, with the head start.
    initial_allowance: Duration,
}

impl Throttle {
    pub fn new(pace: Pace, now: Instant) -> Throttle {
        Throttle {
            costs_in_nanos: ROWS.map(|accounts| vec![0; accounts]),
            total: Duration::ZERO,
            pace,
            pace_set_at: now,
            initial_allowance: pace.head_start,
        }
    }

    /// Changes the pace. What is overdrawn stays so, and what is unused is forfeited.
    pub fn set_pace(&mut self, pace: Pace, now: Instant) {
        self.initial_allowance = self.allowance(now).min(self.total) + pace.head_start;
        self.pace = pace;
        self.pace_set_at = now;
    }

    pub fn charge(&mut self, Writer(writer): Writer, write: WriteVolume) {
        let cost = write.cost(self.pace.time_per_kb);
        for row in &mut self.costs_in_nanos {
            let account = writer % row.len();
            row[account] += cost.as_nanos() as u64;
        }
        self.total += cost;
    }

    /// Returns whether a writer has used up its share of the allowance.
    pub fn delays(&self, writer: Writer, now: Instant) -> bool {
        let allowance = self.allowance(now);
        self.total > allowance && self.total_up_to(writer) > allowance
    }

    /// Returns whether a writer is among those that have caused most of the cost.
    pub fn is_heavy(&self, writer: Writer) -> bool {
        self.total_up_to(writer) >= self.total / 2
    }

    fn allowance(&self, now: Instant) -> Duration {
        let gain = (now - self.pace_set_at).mul_f64(self.pace.share_of_time);
        self.initial_allowance + gain.min(self.pace.max_gain)
    }

    /// Returns what the total would be if nobody had cost more than this writer.
    fn total_up_to(&self, Writer(writer): Writer) -> Duration {
        let [first, second] = self.costs_in_nanos.each_ref().map(|row| {
            let own = row[writer % row.len()];
            row.iter().map(|&cost| cost.min(own)).sum::<u64>()
        });
        Duration::from_nanos(first.min(second))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HALF: Pace = Pace {
        head_start: Duration::ZERO,
        share_of_time: 0.5,
        max_gain: Duration::MAX,
        time_per_kb: Duration::from_millis(1),
    };

    fn millis(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    fn running_for(run_time: Duration) -> WriteVolume {
        WriteVolume { bytes: 0, run_time }
    }

    #[test]
    fn only_the_writers_that_cost_most_are_delayed() {
        let start = Instant::now();
        let mut throttle = Throttle::new(HALF, start);
        let [slow, bulky, cheap] = [1, 2, 3].map(|command| Writer::new(Slot::FIRST, command));
        let writes = [
            (slow, running_for(millis(50))),
            (bulky, WriteVolume { bytes: 50 << 10, run_time: Duration::ZERO }),
            (cheap, running_for(Duration::from_micros(10))),
        ];
        // Each writer tries once a millisecond, for a second.
        let mut admitted = [0; 3];
        for time in 0..1000 {
            for (number, (writer, write)) in writes.into_iter().enumerate() {
                if !throttle.delays(writer, start + millis(time)) {
                    throttle.charge(writer, write);
                    admitted[number] += 1;
                }
            }
        }
        assert_eq!(admitted, [5, 5, 1000]);
        assert_eq!([slow, bulky, cheap].map(|it| throttle.is_heavy(it)), [true, true, false]);
    }

    #[test]
    fn a_costly_writer_delays_no_writer_in_another_slot() {
        let start = Instant::now();
        let mut throttle = Throttle::new(HALF, start);
        throttle.charge(Writer::new(Slot::FIRST, 7), running_for(millis(50)));
        let writers = Slot::all().flat_map(|slot| (0..10).map(move |id| Writer::new(slot, id)));
        assert_eq!(writers.filter(|&writer| throttle.delays(writer, start)).count(), 1);
    }

    #[test]
    fn a_new_pace_keeps_what_is_overdrawn_and_forfeits_what_is_unused() {
        let start = Instant::now();
        let writer = Writer::new(Slot::FIRST, 0);
        let mut throttle = Throttle::new(HALF, start);
        throttle.set_pace(HALF, start + millis(1000));
        throttle.charge(writer, running_for(millis(50)));
        throttle.set_pace(HALF, start + millis(1040));
        assert!(throttle.delays(writer, start + millis(1099)));
        assert!(!throttle.delays(writer, start + millis(1101)));

        throttle.set_pace(Pace { max_gain: millis(29), ..HALF }, start + millis(1040));
        assert!(throttle.delays(writer, start + millis(60_000)));
    }
}
