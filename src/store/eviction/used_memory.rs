//! The bytes of all keys, as a striped counter. Reading it visits no slot, and most writes touch no
//! shared cache line.
//!
//! Each thread adds to its own stripe, and flushes that into the total once it passes a threshold.
//! A thread that evicts as much as it writes never has to.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use crate::util::stripes::{CacheLine, STRIPES, stripe};

#[derive(Default)]
pub struct UsedMemory {
    total: CacheLine<AtomicI64>,
    /// The changes that each thread has yet to add to the total.
    unflushed: [CacheLine<AtomicI64>; STRIPES],
    threshold_bytes: AtomicI64,
}

impl UsedMemory {
    /// Sets the threshold to suit `maxmemory`. What the stripes hide from each other is then half a
    /// percent of the limit at most.
    pub fn set_limit(&self, limit_bytes: u64) {
        self.threshold_bytes.store((limit_bytes / 8192).min(64 * 1024) as i64, Relaxed);
    }

    pub fn add(&self, bytes: i64) {
        let unflushed = &self.unflushed[stripe()].0;
        if (unflushed.fetch_add(bytes, Relaxed) + bytes).abs() > self.threshold_bytes.load(Relaxed)
        {
            self.flush(unflushed);
        }
    }

    /// Returns the used memory. It includes all of this thread's changes, and those of each other
    /// thread up to the threshold.
    #[inline]
    pub fn read(&self) -> u64 {
        (self.total.0.load(Relaxed) + self.unflushed[stripe()].0.load(Relaxed)).max(0) as u64
    }

    /// Flushes every stripe into the total.
    pub fn flush_all(&self) {
        self.unflushed.iter().for_each(|unflushed| self.flush(&unflushed.0));
    }

    fn flush(&self, unflushed: &AtomicI64) {
        self.total.0.fetch_add(unflushed.swap(0, Relaxed), Relaxed);
    }
}
