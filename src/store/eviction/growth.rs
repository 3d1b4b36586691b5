//! Counts what writes allocate, so that they check the resident memory at intervals of bytes.
//!
//! A timer would not do: a write takes microseconds for a megabyte, and a thread can be woken late.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::util::stripes::{CacheLine, STRIPES, stripe};

#[derive(Default)]
pub struct Growth {
    /// The bytes that each thread has added since it last asked for a check.
    unchecked: [CacheLine<AtomicU64>; STRIPES],
    /// The number of bytes after which a thread asks for a check.
    interval_bytes: AtomicU64,
    is_check_due: AtomicBool,
}

impl Growth {
    /// Counts bytes that were added to the keys, or that were replaced and wait for lazyfree.
    #[inline]
    pub(in crate::store) fn add(&self, bytes: u64) {
        // Threads that share a stripe may lose a count, which only delays a check.
        let unchecked = &self.unchecked[stripe()].0;
        let sum = unchecked.load(Relaxed) + bytes;
        if sum > self.interval_bytes.load(Relaxed) {
            unchecked.store(0, Relaxed);
            self.is_check_due.store(true, Relaxed);
        } else {
            unchecked.store(sum, Relaxed);
        }
    }

    #[inline]
    pub fn is_check_due(&self) -> bool {
        self.is_check_due.load(Relaxed)
    }

    /// Ends the check that is due, and sets the interval until the next.
    pub fn check_again_after(&self, bytes: u64) {
        self.interval_bytes.store(bytes, Relaxed);
        self.is_check_due.store(false, Relaxed);
    }
}
