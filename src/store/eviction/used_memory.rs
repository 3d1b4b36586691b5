//! The bytes of all keys, known without visiting the slots and without a shared line for each write.
//!
//! Each thread adds to a lane of its own, and empties that into the total once it is worth telling.
//! A thread that evicts as much as it writes never does.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};

use crate::store::slots::CacheLine;

/// More threads than this share lanes.
pub const LANES: usize = 32;

#[derive(Default)]
pub struct UsedMemory {
    told: CacheLine<AtomicI64>,
    untold: [CacheLine<AtomicI64>; LANES],
    grain_bytes: AtomicI64,
}

impl UsedMemory {
    /// What the lanes hide from each other is then half a percent of the limit at most.
    pub fn suit(&self, limit_bytes: u64) {
        self.grain_bytes.store((limit_bytes / 8192).min(64 * 1024) as i64, Relaxed);
    }

    pub fn add(&self, bytes: i64) {
        let untold = &self.untold[lane()].0;
        if (untold.fetch_add(bytes, Relaxed) + bytes).abs() > self.grain_bytes.load(Relaxed) {
            self.tell(untold);
        }
    }

    /// With all of this thread's changes, and all but a grain of each other's.
    #[inline]
    pub fn read(&self) -> u64 {
        (self.told.0.load(Relaxed) + self.untold[lane()].0.load(Relaxed)).max(0) as u64
    }

    pub fn gather(&self) {
        self.untold.iter().for_each(|untold| self.tell(&untold.0));
    }

    fn tell(&self, untold: &AtomicI64) {
        self.told.0.fetch_add(untold.swap(0, Relaxed), Relaxed);
    }
}

#[inline]
pub fn lane() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static LANE: usize = THREADS.fetch_add(1, Relaxed) % LANES);
    LANE.with(|lane| *lane)
}
