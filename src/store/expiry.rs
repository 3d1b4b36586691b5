//! Active expiry: removes the expired keys that no command comes across.
//!
//! Each slot and each chunk knows its earliest deadline, so a round visits only chunks in which
//! something is due, and the index costs no memory per key.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use super::guard::SlotGuard;
use super::slots::Store;
use super::state::NodeState;
use crate::slot::Slot;
use crate::util::threads::StopSignal;
use crate::util::time::UnixMillis;

const ROUND_INTERVAL: Duration = Duration::from_millis(100);
/// How long a round works before it rests.
const TIME_SLICE: Duration = Duration::from_millis(2);

/// The outcome of one step of active expiry in one slot.
struct SweepStep {
    /// The number of the chunk from which the next step goes on.
    next_chunk: usize,
    removed: usize,
    /// The number of keys that were examined and have not expired yet.
    kept: usize,
}

impl Store {
    /// Runs rounds of active expiry until the node stops. `note_step` is told how long each lock
    /// was held.
    pub fn run_active_expiry(&self, stop: &StopSignal, note_step: impl Fn(Duration)) {
        while stop.sleep(ROUND_INTERVAL) {
            self.trim_tracked_keys(UnixMillis::now());
            if self.active_expiry.load(Relaxed) {
                self.expiry_round(UnixMillis::now(), std::thread::sleep, &note_step);
                self.feed.announce_commits();
            }
        }
    }

    /// Makes one step in a slot. Returns `None` if the slot is finished or busy.
    fn sweep_chunk(
        &self,
        slot: Slot,
        chunk: usize,
        now: UnixMillis,
        note_step: impl Fn(Duration),
    ) -> Option<SweepStep> {
        let mut db = self.try_lock(slot, now).ok()?;
        let started = Instant::now();
        let swept = db.sweep(chunk);
        note_step(started.elapsed());
        swept
    }

    /// Visits each slot in which something is due. It calls `rest` so as to use a quarter of a core
    /// while a tenth of the keys that it examines have expired, and a thirtieth when they are fewer
    /// and there is little to gain.
    pub(super) fn expiry_round(
        &self,
        now: UnixMillis,
        rest: impl Fn(Duration),
        note_step: impl Fn(Duration),
    ) {
        let mut started = Instant::now();
        let mut removed = 0;
        let mut kept = 0;
        for slot in Slot::all().filter(|&slot| self.next_deadlines[slot].load(SeqCst) < now.0) {
            let mut chunk = 0;
            // The lock is held for one chunk at a time. A busy slot is left for the next round.
            while let Some(step) = self.sweep_chunk(slot, chunk, now, &note_step) {
                self.feed.announce_commits();
                chunk = step.next_chunk;
                removed += step.removed;
                kept += step.kept;
                if started.elapsed() > TIME_SLICE {
                    let is_productive = 10 * removed >= removed + kept;
                    let slices_to_rest = if is_productive { 3 } else { 30 };
                    rest(TIME_SLICE * slices_to_rest);
                    started = Instant::now();
                    removed = 0;
                    kept = 0;
                }
            }
        }
    }
}

impl SlotGuard<'_> {
    /// Removes `key` if it has expired and this node may remove it, like Redis's `expireIfNeeded`.
    pub fn expire_if_due(&mut self, key: &[u8]) {
        if self.may_remove_expired() {
            let _ = self.find(key);
        }
    }

    /// Returns whether this node may remove expired keys now. In a slot that is being imported,
    /// that is left to the source.
    fn may_remove_expired(&self) -> bool {
        !self.store.state().intersects(NodeState::NO_OWN_WRITES)
            && !self.store.is_concealed(self.slot)
    }

    /// Does one bounded step of the slot's cleanup: a batch of discarded keys, a batch of expired
    /// refills, or the expired keys of one chunk from number `from` on. Returns `None` if nothing
    /// is left to do.
    fn sweep(&mut self, from: usize) -> Option<SweepStep> {
        if self.has_discarded_keys() && !self.store.state().intersects(NodeState::NO_OWN_WRITES) {
            let removed = self.unlink_discarded_batch();
            return Some(SweepStep { next_chunk: from, removed, kept: 0 });
        }
        let removed = self.sweep_refills();
        if removed > 0 {
            return Some(SweepStep { next_chunk: from, removed, kept: 0 });
        }
        let now = self.now();
        if self.may_remove_expired()
            && let Some(sweep) = self.contents.keys.sweep(from, now)
        {
            let removed = sweep.expired.len();
            for entry in sweep.expired {
                // Finding an expired key removes it.
                let _ = self.find(entry.key());
            }
            let kept = sweep.examined - removed;
            return Some(SweepStep { next_chunk: sweep.next, removed, kept });
        }
        self.schedule_next_sweep();
        None
    }

    /// Sets the time at which active expiry must visit the slot again.
    fn schedule_next_sweep(&self) {
        let next_deadline = &self.store.next_deadlines[self.slot];
        let earliest = self.table().earliest_deadline().min(self.earliest_refill_deadline());
        next_deadline.store(earliest.0, SeqCst);
        // That may have overwritten a request for a sweep, which is made without the lock.
        if self.store.flags[self.slot].has_route_changes() || self.has_discarded_keys() {
            next_deadline.store(0, SeqCst);
        }
    }
}
