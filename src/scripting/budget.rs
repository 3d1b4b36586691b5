//! The memory that the scripts which run at the same time take together.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The memory that a run takes without counting it here. So ordinary scripts share no counter, and
/// never fail because of another.
const UNCOUNTED_BYTES: usize = 1 << 20;

/// The bytes that a node's running scripts have reserved.
#[derive(Default)]
pub struct MemoryBudget {
    reserved: AtomicUsize,
}

/// One run's part of the budget. It only grows, and is given back when this is dropped.
pub struct Reservation<'a> {
    budget: &'a MemoryBudget,
    limit: usize,
    bytes: usize,
}

impl MemoryBudget {
    /// Returns an empty reservation, which can grow until all of them add up to `limit`.
    pub fn reservation(&self, limit: usize) -> Reservation<'_> {
        Reservation { budget: self, limit, bytes: 0 }
    }
}

impl Reservation<'_> {
    /// Makes the reservation cover a run that takes `bytes`, and returns whether it could.
    pub fn try_cover(&mut self, bytes: usize) -> bool {
        let more = bytes.saturating_sub(UNCOUNTED_BYTES + self.bytes);
        if more == 0 {
            return true;
        }
        let add = |reserved: usize| Some(reserved + more).filter(|&sum| sum <= self.limit);
        if self.budget.reserved.fetch_update(Relaxed, Relaxed, add).is_err() {
            // The run is about to end, and the others need not fail too.
            self.release();
            return false;
        }
        self.bytes += more;
        true
    }

    fn release(&mut self) {
        if self.bytes > 0 {
            self.budget.reserved.fetch_sub(std::mem::take(&mut self.bytes), Relaxed);
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.release();
    }
}
