//! The node's counters for INFO stats. A connection counts by itself, and flushes its counts once
//! per batch to its worker's own cache line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

#[derive(Clone, Copy)]
pub enum Counter {
    Connections,
    RejectedConnections,
    Commands,
    ErrorReplies,
    OutputLimitDisconnections,
    QueryLimitDisconnections,
    EvictedClients,
    Hits,
    Misses,
    FullSyncs,
    PartialSyncs,
    RefusedPartialSyncs,
    ReplicationInputBytes,
    ReplicationOutputBytes,
    InputBytes,
    OutputBytes,
}

const COUNTERS: usize = Counter::OutputBytes as usize + 1;

/// A value for each counter.
#[derive(Clone, Copy, Default)]
pub struct Counts([u64; COUNTERS]);

impl Counts {
    #[inline]
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.0[counter as usize] += amount;
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }
}

/// The totals of all workers, and the rates that were last measured.
pub struct Counters {
    by_worker: Box<[WorkerCounters]>,
    sample: Mutex<RateSample>,
}

#[derive(Default)]
#[repr(align(128))]
struct WorkerCounters([AtomicU64; COUNTERS]);

/// The totals at one time, and the rates that led up to it.
struct RateSample {
    taken: Instant,
    totals: Counts,
    per_second: Counts,
}

impl Counters {
    pub fn new(workers: usize) -> Counters {
        let sample = RateSample {
            taken: Instant::now(),
            totals: Counts::default(),
            per_second: Counts::default(),
        };
        Counters {
            by_worker: (0..workers).map(|_| WorkerCounters::default()).collect(),
            sample: Mutex::new(sample),
        }
    }

    /// Adds `counts` to a worker's totals, and sets them to zero.
    pub fn flush(&self, worker: usize, counts: &mut Counts) {
        for (total, count) in self.by_worker[worker].0.iter().zip(std::mem::take(counts).0) {
            if count > 0 {
                total.fetch_add(count, Relaxed);
            }
        }
    }

    /// Counts something that does not happen on a client's connection.
    pub fn add(&self, counter: Counter, amount: u64) {
        self.by_worker[0].0[counter as usize].fetch_add(amount, Relaxed);
    }

    pub fn totals(&self) -> Counts {
        Counts(std::array::from_fn(|index| {
            self.by_worker.iter().map(|worker| worker.0[index].load(Relaxed)).sum()
        }))
    }

    /// Returns the rates between the last two samples.
    pub fn per_second(&self) -> Counts {
        self.sample.lock().per_second
    }

    /// Measures the rates since the last call, for INFO's `instantaneous_*` fields.
    pub fn take_sample(&self) {
        let totals = self.totals();
        let mut last = self.sample.lock();
        let seconds = last.taken.elapsed().as_secs_f64();
        let rate = |index: usize| {
            (totals.0[index].saturating_sub(last.totals.0[index]) as f64 / seconds) as u64
        };
        *last = RateSample {
            taken: Instant::now(),
            totals,
            per_second: Counts(std::array::from_fn(rate)),
        };
    }

    pub fn reset(&self) {
        for total in self.by_worker.iter().flat_map(|worker| &worker.0) {
            total.store(0, Relaxed);
        }
    }
}
