//! The node's counters. A connection counts by itself and hands in once per batch, to its worker's
//! own cache line.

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

pub struct Counters {
    lanes: Box<[Lane]>,
    sample: Mutex<Sample>,
}

#[derive(Default)]
#[repr(align(128))]
struct Lane([AtomicU64; COUNTERS]);

struct Sample {
    taken: Instant,
    totals: Counts,
    per_second: Counts,
}

impl Counters {
    pub fn new(workers: usize) -> Counters {
        let (totals, per_second) = Default::default();
        Counters {
            lanes: (0..workers).map(|_| Lane::default()).collect(),
            sample: Mutex::new(Sample { taken: Instant::now(), totals, per_second }),
        }
    }

    /// Takes `counts` over and leaves them at zero.
    pub fn flush(&self, worker: usize, counts: &mut Counts) {
        for (total, count) in self.lanes[worker].0.iter().zip(std::mem::take(counts).0) {
            if count > 0 {
                total.fetch_add(count, Relaxed);
            }
        }
    }

    /// For what no connection counts.
    pub fn add(&self, counter: Counter, amount: u64) {
        self.lanes[0].0[counter as usize].fetch_add(amount, Relaxed);
    }

    pub fn totals(&self) -> Counts {
        Counts(std::array::from_fn(|at| {
            self.lanes.iter().map(|lane| lane.0[at].load(Relaxed)).sum()
        }))
    }

    /// The rates between the last two samples.
    pub fn per_second(&self) -> Counts {
        self.sample.lock().per_second
    }

    pub fn take_sample(&self) {
        let (totals, mut last) = (self.totals(), self.sample.lock());
        let seconds = last.taken.elapsed().as_secs_f64();
        let rate =
            |at: usize| (totals.0[at].saturating_sub(last.totals.0[at]) as f64 / seconds) as u64;
        *last =
            Sample { taken: Instant::now(), totals, per_second: Counts(std::array::from_fn(rate)) };
    }

    pub fn reset(&self) {
        for total in self.lanes.iter().flat_map(|lane| &lane.0) {
            total.store(0, Relaxed);
        }
    }
}
