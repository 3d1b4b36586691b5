//! The ways to lock one slot, none of which holds up a worker.
//!
//! Most callers get the *whole* slot, and for them it stays locked until its slow writes have ended
//! (`draft/`). A request that uses only the keys that it names gets in meanwhile.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::contention::{LockBusy, LockHolder};
use super::guard::SlotGuard;
use super::slots::Store;
use crate::resp::{Lock, WaitReason};
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place;

/// Work that is left for a slot's next locker.
pub(super) type Cleanup = Box<dyn FnOnce(&mut SlotGuard) + Send>;

/// Wakes the requests that wait for a slot when it is dropped, which must be after the unlock.
pub(super) struct WakeOnDrop<'s>(pub &'s Store, pub Slot);

impl Store {
    /// Locks a whole slot, unless that takes longer than a worker may wait.
    pub fn try_lock(&self, slot: Slot, now: UnixMillis) -> Result<SlotGuard<'_>, LockBusy> {
        let db = self.try_lock_for_keys(slot, now)?;
        if db.has_slow_writes() {
            return Err(WaitReason::WholeSlot(slot).into());
        }
        Ok(db)
    }

    /// Locks a slot as `try_lock` does, but also during a slow write. The caller may use only keys
    /// that it has checked with `is_locked`.
    pub fn try_lock_for_keys(
        &self,
        slot: Slot,
        now: UnixMillis,
    ) -> Result<SlotGuard<'_>, LockBusy> {
        let contents =
            self.flags[slot].contention.lock_briefly(&self.contents[slot].0, Lock::Slot(slot))?;
        Ok(SlotGuard::open(self, slot, contents, now))
    }

    /// Locks a slot as `try_lock_for_keys` does, and builds the guard in `place`, which must be
    /// empty.
    ///
    /// This is for the path of every request. A guard that is returned gets copied several times
    /// right after it was written, and those copies stall the CPU for a tenth of a pipelined SET.
    #[inline(always)]
    pub fn try_lock_in_place<'s>(
        &'s self,
        place: &mut Option<SlotGuard<'s>>,
        slot: Slot,
        now: UnixMillis,
    ) -> Result<(), LockBusy> {
        debug_assert!(place.is_none());
        let contents =
            self.flags[slot].contention.lock_briefly(&self.contents[slot].0, Lock::Slot(slot))?;
        place.get_or_insert_with(|| SlotGuard::new(self, slot, contents, now)).catch_up();
        Ok(())
    }

    /// Locks a whole slot, however long that takes. The caller must hold no slot, or else have the
    /// multi-slot lock.
    pub fn lock(&self, slot: Slot, now: UnixMillis) -> SlotGuard<'_> {
        self.try_lock(slot, now).unwrap_or_else(|_| {
            block_in_place(|| self.lock_within(slot, now, Duration::MAX)).expect("it has no limit")
        })
    }

    /// Locks a whole slot, or gives up after `timeout`. It blocks, so workers must not call it.
    pub fn lock_within(
        &self,
        slot: Slot,
        now: UnixMillis,
        timeout: Duration,
    ) -> Option<SlotGuard<'_>> {
        self.waits.block_until(timeout, || self.try_lock(slot, now).map_err(|busy| busy.reason))
    }

    /// Locks a whole slot, and waits for any holder but a long script.
    pub(super) fn lock_unless_script(
        &self,
        slot: Slot,
        now: UnixMillis,
    ) -> Result<SlotGuard<'_>, LockBusy> {
        let attempt = || match self.try_lock(slot, now) {
            Err(busy) if self.flags[slot].contention.holder() == LockHolder::Brief => {
                Err(busy.reason)
            }
            outcome => Ok(outcome),
        };
        attempt().unwrap_or_else(|_| {
            block_in_place(|| self.waits.block_until(Duration::MAX, attempt))
                .expect("it has no limit")
        })
    }

    /// Runs `cleanup` under the slot's lock, without waiting for it. If the slot is busy, its next
    /// locker runs it. It may touch no key.
    pub fn clean_up(
        &self,
        slot: Slot,
        now: UnixMillis,
        cleanup: impl FnOnce(&mut SlotGuard) + Send + 'static,
    ) {
        if let Ok(mut db) = self.try_lock_for_keys(slot, now) {
            return cleanup(&mut db);
        }
        self.cleanups.lock().entry(slot).or_default().push(Box::new(cleanup));
        self.request_catch_up(slot, &self.flags[slot].has_cleanups);
    }

    /// Wakes the requests that wait for a slot which has just been unlocked.
    #[inline]
    pub(super) fn after_unlock(&self, slot: Slot) {
        self.flags[slot].contention.after_unlock(&self.waits, Lock::Slot(slot));
    }
}

impl SlotGuard<'_> {
    /// Runs the cleanups that have found the slot busy.
    pub(super) fn run_cleanups(&mut self) {
        if self.store.flags[self.slot].has_cleanups.swap(false, SeqCst) {
            let cleanups = self.store.cleanups.lock().remove(&self.slot);
            for cleanup in cleanups.into_iter().flatten() {
                cleanup(self);
            }
        }
    }
}

impl Drop for WakeOnDrop<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.after_unlock(self.1);
    }
}
