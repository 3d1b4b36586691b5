//! Limits a snapshot's copy-on-write (COW) memory, which is what only its frozen views keep alive.
//!
//! The write API counts what each slot copies or drops while a view shares it. Above the limit, the
//! slots with the most COW memory for their size are saved next, and writes to slots that have any
//! are throttled. Such writes are delayed at random, more often the further the limit is exceeded,
//! but never always.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use super::progress::SaveProgress;
use crate::slot::Slot;
use crate::store::{NodeState, Store};

const CHECK_INTERVAL: Duration = Duration::from_millis(10);
const MIN_LIMIT_BYTES: u64 = 8 << 20;
/// The limit is the size of the data divided by this.
const LIMIT_DIVISOR: u64 = 16;
/// The fewest writes in 256 that are delayed in a throttled slot.
const MIN_THROTTLE: u64 = 4;
/// The most writes in 256 that are delayed in a throttled slot.
const MAX_THROTTLE: u64 = 224;

/// The state shared by the thread that writes a snapshot and the one that watches its COW memory.
/// They are two threads because the writer may be stuck on a disk or a socket.
pub struct CowLimiter {
    /// How much of each slot has yet to be saved.
    unwritten_bytes: Vec<AtomicU64>,
    /// The slots that should be saved next, with the most urgent last.
    urgent: Mutex<Vec<Slot>>,
}

/// One slot's COW memory, as estimated at the last check.
#[derive(Clone, Copy)]
pub struct SlotCow {
    slot: Slot,
    /// The store's running count of what writes to this slot have left to frozen views alone.
    total_cow_bytes: u64,
    unwritten_bytes: u64,
    cow_bytes: u64,
}

impl SlotCow {
    /// Reads the slot's counters. It must be called at the instant of the snapshot.
    pub fn new(store: &Store, slot: Slot) -> SlotCow {
        SlotCow {
            slot,
            total_cow_bytes: store.total_cow_bytes(slot),
            unwritten_bytes: store.slot_totals(slot).bytes,
            cow_bytes: 0,
        }
    }

    /// Updates the estimate from the current counters. It assumes that the changes were spread
    /// evenly over the slot, so that saving a part of it has freed that part of the COW memory.
    fn update(&mut self, total_cow_bytes: u64, unwritten_bytes: u64) {
        let cow_bytes = self.cow_bytes + (total_cow_bytes - self.total_cow_bytes);
        let unwritten_share = unwritten_bytes as f64 / self.unwritten_bytes.max(1) as f64;
        self.cow_bytes = ((cow_bytes as f64 * unwritten_share) as u64).min(unwritten_bytes);
        self.total_cow_bytes = total_cow_bytes;
        self.unwritten_bytes = unwritten_bytes;
    }
}

impl CowLimiter {
    /// Creates a limiter from the estimates of all slots, in slot order.
    pub fn new(estimates: &[SlotCow]) -> CowLimiter {
        let unwritten_bytes =
            estimates.iter().map(|estimate| estimate.unwritten_bytes.into()).collect();
        CowLimiter { unwritten_bytes, urgent: Mutex::default() }
    }

    /// Returns the slot that most needs to be saved next. It may have been saved already.
    pub fn next_urgent(&self) -> Option<Slot> {
        self.urgent.lock().pop()
    }

    /// Records that `bytes` more of `slot` have been saved. Only the writing thread calls it.
    pub fn count_written(&self, slot: Slot, bytes: u64) {
        let unwritten = &self.unwritten_bytes[slot.index()];
        unwritten.store(unwritten.load(Relaxed).saturating_sub(bytes), Relaxed);
    }

    /// Keeps the estimates, the urgent slots and the write throttles up to date, until the sender
    /// of `ended` is dropped.
    pub fn watch(
        &self,
        store: &Store,
        mut estimates: Vec<SlotCow>,
        progress: &SaveProgress,
        ended: Receiver<()>,
    ) {
        let total_bytes: u64 = estimates.iter().map(|estimate| estimate.unwritten_bytes).sum();
        let limit = (total_bytes / LIMIT_DIVISOR).max(MIN_LIMIT_BYTES);
        let mut throttled = Vec::new();
        while ended.recv_timeout(CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            estimates.retain_mut(|estimate| {
                let unwritten = self.unwritten_bytes[estimate.slot.index()].load(Relaxed);
                estimate.update(store.total_cow_bytes(estimate.slot), unwritten);
                unwritten > 0
            });
            let cow_bytes = estimates.iter().map(|estimate| estimate.cow_bytes).sum();
            progress.cow_bytes.store(cow_bytes, Relaxed);
            progress.peak_cow_bytes.fetch_max(cow_bytes, Relaxed);
            let urgent = if cow_bytes > limit { by_urgency(&estimates) } else { Vec::new() };
            let excess_bytes = cow_bytes.saturating_sub(limit);
            let throttle = (excess_bytes * 256 / limit).clamp(MIN_THROTTLE, MAX_THROTTLE);
            replace_throttles(store, &throttled, &urgent, throttle as u8);
            throttled.clone_from(&urgent);
            *self.urgent.lock() = urgent;
        }
        replace_throttles(store, &throttled, &[], 0);
    }
}

/// Returns the slots that have COW memory, ending with the one that has the most for its size.
fn by_urgency(estimates: &[SlotCow]) -> Vec<Slot> {
    let mut ranked: Vec<_> = estimates
        .iter()
        .filter(|estimate| estimate.cow_bytes > 0)
        .map(|estimate| (estimate.cow_bytes * 256 / estimate.unwritten_bytes, estimate.slot))
        .collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, slot)| slot).collect()
}

/// Throttles the `new` slots instead of the `old` ones. If that undoes another snapshot's throttle,
/// the other sets it again at its next check.
fn replace_throttles(store: &Store, old: &[Slot], new: &[Slot], throttle: u8) {
    if old.is_empty() && new.is_empty() {
        return;
    }
    for &slot in old {
        store.set_write_throttle(slot, 0);
    }
    for &slot in new {
        store.set_write_throttle(slot, throttle);
    }
    store.set_state(NodeState::SNAPSHOT_BEHIND, !new.is_empty());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_retains_what_diverged_less_what_was_written() {
        let mut estimate =
            SlotCow { slot: Slot::FIRST, total_cow_bytes: 50, unwritten_bytes: 1000, cow_bytes: 0 };
        for (diverged, unwritten, retained) in
            [(250, 1000, 200), (250, 500, 100), (9999, 500, 500), (9999, 0, 0)]
        {
            estimate.update(diverged, unwritten);
            assert_eq!(estimate.cow_bytes, retained);
        }
    }
}
