//! Locking slots without deadlock, and without holding up a worker.
//!
//! A thread may wait for a slot while it holds another only if it has the multi-slot lock. There is
//! one such lock on a node, so no two threads can wait for each other.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::contention::{Contention, LockBusy, LockHolder};
use super::feed::{ReplOffset, Uncommitted};
use super::guard::SlotGuard;
use super::slots::Store;
use super::tracking::Author;
use crate::resp::Arg;
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place;

impl Store {
    /// Locks a slot, unless that takes longer than a worker may wait.
    pub fn try_lock(&self, slot: Slot, now: UnixMillis) -> Result<SlotGuard<'_>, LockBusy> {
        let contents = self.flags[slot].contention.lock_briefly(&self.contents[slot].0)?;
        Ok(SlotGuard::open(self, slot, contents, now))
    }

    /// Locks a slot as `try_lock` does, and builds the guard in `place`, which must be empty.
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
        let contents = self.flags[slot].contention.lock_briefly(&self.contents[slot].0)?;
        place.get_or_insert_with(|| SlotGuard::new(self, slot, contents, now)).follow_route();
        Ok(())
    }

    /// Locks a slot, however long that takes. The caller must hold no slot, or else have the
    /// multi-slot lock.
    pub fn lock(&self, slot: Slot, now: UnixMillis) -> SlotGuard<'_> {
        self.try_lock(slot, now).unwrap_or_else(|_| {
            SlotGuard::open(self, slot, block_in_place(|| self.contents[slot].0.lock()), now)
        })
    }

    /// Locks a slot, or gives up after `timeout`. It blocks, so workers must not call it.
    pub fn lock_within(
        &self,
        slot: Slot,
        now: UnixMillis,
        timeout: Duration,
    ) -> Option<SlotGuard<'_>> {
        let contents = self.contents[slot].0.try_lock_for(timeout)?;
        Some(SlotGuard::open(self, slot, contents, now))
    }

    /// Locks a slot, and waits for any holder but a long script.
    fn lock_unless_script(&self, slot: Slot, now: UnixMillis) -> Result<SlotGuard<'_>, LockBusy> {
        let contention = &self.flags[slot].contention;
        match self.try_lock(slot, now) {
            Err(_) if contention.holder() == LockHolder::Brief => {
                let mutex = &self.contents[slot].0;
                let contents = block_in_place(|| contention.lock_unless_script(mutex))?;
                Ok(SlotGuard::open(self, slot, contents, now))
            }
            result => result,
        }
    }
}

/// The node's one multi-slot lock.
#[derive(Default)]
pub(super) struct MultiSlotLock {
    pub mutex: Mutex<()>,
    contention: Contention,
    /// The commands that its holder has propagated, in all its slots.
    pub uncommitted: Mutex<Uncommitted>,
}

/// The locks of one command, transaction or script.
///
/// Without the multi-slot lock it holds one slot at most. With that lock it keeps each slot that it
/// touches until `release`, so that all it does is one atomic step.
pub struct Locks<'s> {
    pub(super) store: &'s Store,
    now: UnixMillis,
    is_replaying: bool,
    /// The client whose commands run, if it wants no invalidations for its own writes.
    pub author: Option<Author>,
    /// Whether each slot that it holds has an undo log.
    can_undo: bool,
    /// What threads that wait for these locks are told of their holder.
    holder: LockHolder,
    /// The first slot that it locked. It is apart from `others`, so that one slot needs no
    /// allocation.
    first: Option<SlotGuard<'s>>,
    others: BTreeMap<Slot, SlotGuard<'s>>,
    multi_slot_lock: Option<MutexGuard<'s, ()>>,
    /// The replication offset after its last commit.
    committed: Option<ReplOffset>,
}

impl<'s> Locks<'s> {
    pub fn new(store: &'s Store, now: UnixMillis) -> Locks<'s> {
        Locks {
            store,
            now,
            is_replaying: false,
            author: None,
            can_undo: false,
            holder: LockHolder::Brief,
            first: None,
            others: BTreeMap::new(),
            multi_slot_lock: None,
            committed: None,
        }
    }

    /// Returns locks for writes that come from the primary or the disk.
    pub fn replaying(store: &'s Store, now: UnixMillis) -> Locks<'s> {
        let mut locks = Locks::new(store, now);
        locks.is_replaying = true;
        locks
    }

    pub fn now(&self) -> UnixMillis {
        self.now
    }

    pub fn is_replaying(&self) -> bool {
        self.is_replaying
    }

    /// Returns the first of the slots that it holds.
    pub fn first_slot(&self) -> Option<Slot> {
        self.first.as_ref().map(SlotGuard::slot)
    }

    pub fn has_multi_slot_lock(&self) -> bool {
        self.multi_slot_lock.is_some()
    }

    /// Takes the multi-slot lock, which must come before any slot.
    pub fn try_lock_multi_slot(&mut self) -> Result<(), LockBusy> {
        assert!(
            self.first.is_none() || self.has_multi_slot_lock(),
            "the multi-slot lock comes first"
        );
        self.try_lock_multi_slot_late()
    }

    /// Takes the multi-slot lock, although a slot may be held already. The caller must not retry
    /// for ever, since the lock's holder may be waiting for that slot.
    pub fn try_lock_multi_slot_late(&mut self) -> Result<(), LockBusy> {
        if self.multi_slot_lock.is_none() {
            let MultiSlotLock { mutex, contention, uncommitted } = &self.store.multi_slot.0;
            self.multi_slot_lock = Some(contention.lock_briefly(mutex)?);
            contention.set_holder(self.holder);
            if let Some(db) = &mut self.first {
                db.is_multi_slot = true;
                if let Some(mut earlier) = db.uncommitted.take() {
                    uncommitted.lock().take_from(&mut earlier);
                    earlier.recycle();
                }
            }
        }
        Ok(())
    }

    /// Tells the threads that wait for these locks what kind of work holds them. It must be set
    /// back to `Brief` before they are released.
    pub fn set_holder(&mut self, holder: LockHolder) {
        self.holder = holder;
        for db in self.first.iter().chain(self.others.values()) {
            self.store.flags[db.slot()].contention.set_holder(holder);
        }
        if self.has_multi_slot_lock() {
            self.store.multi_slot.0.contention.set_holder(holder);
        }
    }

    /// Locks `slot` if it is not held yet, and keeps it until `release`.
    pub fn try_hold(&mut self, slot: Slot) -> Result<&mut SlotGuard<'s>, LockBusy> {
        self.try_hold_if(slot, |_| true)
    }

    /// Like `try_hold`, but refuses a slot that is not held yet if it has keys in flight or is in
    /// the middle of a handover.
    pub fn try_hold_settled(&mut self, slot: Slot) -> Result<&mut SlotGuard<'s>, LockBusy> {
        self.try_hold_if(slot, |db| {
            !db.has_keys_in_flight() && !db.is_paused() && !db.store().is_withheld(db.slot())
        })
    }

    /// Waits for the multi-slot lock, and then up to `timeout` for each slot. The error is the slot
    /// that took longer.
    pub(super) fn try_hold_all(&mut self, timeout: Duration) -> Result<(), Slot> {
        self.multi_slot_lock = Some(self.store.multi_slot.0.mutex.lock());
        for slot in Slot::all() {
            let db = self.store.lock_within(slot, self.now, timeout).ok_or(slot)?;
            self.keep(self.adopt(db));
        }
        Ok(())
    }

    /// Runs `work` under the slot's lock, and waits for that if necessary. A slot that was not held
    /// before stays locked afterwards only under the multi-slot lock.
    pub fn with<R>(&mut self, slot: Slot, work: impl FnOnce(&mut SlotGuard<'s>) -> R) -> R {
        let db = if self.must_lock(slot) { Some(self.store.lock(slot, self.now)) } else { None };
        self.run_on(slot, db, work)
    }

    /// Like `with`, but fails instead of waiting for a long script.
    pub fn try_with<R>(
        &mut self,
        slot: Slot,
        work: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> Result<R, LockBusy> {
        let db = if self.must_lock(slot) {
            Some(self.store.lock_unless_script(slot, self.now)?)
        } else {
            None
        };
        Ok(self.run_on(slot, db, work))
    }

    /// Makes the further changes undoable, in the slots that it holds and in those that it locks
    /// later.
    pub fn start_undo_log(&mut self) {
        self.can_undo = true;
        self.all_held().for_each(SlotGuard::start_undo_log);
    }

    /// Makes the changes final, as `release` also does.
    pub fn keep_changes(&mut self) {
        self.can_undo = false;
        self.all_held().for_each(SlotGuard::keep_changes);
    }

    /// Undoes the changes since `start_undo_log`.
    pub fn undo_changes(&mut self) {
        self.can_undo = false;
        self.all_held().for_each(SlotGuard::undo_changes);
    }

    /// Serves blocked clients, commits the propagated commands to the feed, and unlocks everything.
    #[inline]
    pub fn release(&mut self) {
        if self.can_undo {
            self.keep_changes();
        }
        if self.has_multi_slot_lock() {
            self.all_held().for_each(SlotGuard::run_deferred_work);
            self.commit_all();
        } else if let Some(end) = self.first.as_mut().and_then(SlotGuard::commit) {
            self.committed = Some(end);
        }
        self.first = None;
        self.others.clear();
        self.multi_slot_lock = None;
    }

    /// Returns the replication offset after its last commit, if it has made one since the last
    /// call.
    pub fn take_committed(&mut self) -> Option<ReplOffset> {
        self.committed.take()
    }

    /// Propagates a change that belongs to no slot. The caller must have the multi-slot lock.
    pub fn propagate(&self, command: &[Arg<'_>]) {
        assert!(self.has_multi_slot_lock(), "a change to the whole node needs the multi-slot lock");
        self.store.node_changes.0.fetch_add(1, Relaxed);
        if self.store.feed.has_readers() {
            self.store.multi_slot.0.uncommitted.lock().push(|buffer| buffer.push_command(command));
        }
    }

    /// Commits what has been propagated under the multi-slot lock, which the caller must have.
    pub(super) fn commit_all(&mut self) {
        let end = self.store.feed.commit(&mut self.store.multi_slot.0.uncommitted.lock());
        self.committed = end.or(self.committed);
    }

    fn try_hold_if(
        &mut self,
        slot: Slot,
        is_acceptable: fn(&SlotGuard) -> bool,
    ) -> Result<&mut SlotGuard<'s>, LockBusy> {
        if self.must_lock(slot) {
            let db = self.adopt(self.store.try_lock(slot, self.now)?);
            if !is_acceptable(&db) {
                return Err(LockBusy::default());
            }
            self.keep(db);
        }
        Ok(self.held(slot))
    }

    /// Runs `work` on a slot. `locked` is its new guard, or `None` if it was held already.
    fn run_on<R>(
        &mut self,
        slot: Slot,
        locked: Option<SlotGuard<'s>>,
        work: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> R {
        match locked.map(|db| self.adopt(db)) {
            Some(mut db) if self.multi_slot_lock.is_none() => {
                let result = work(&mut db);
                self.committed = db.commit().or(self.committed);
                return result;
            }
            Some(db) => self.keep(db),
            None => {}
        }
        work(self.held(slot))
    }

    /// Returns whether the slot has yet to be locked. Panics if locking it could deadlock.
    fn must_lock(&self, slot: Slot) -> bool {
        let is_held = self.first_slot() == Some(slot) || self.others.contains_key(&slot);
        assert!(
            is_held || self.first.is_none() || self.has_multi_slot_lock(),
            "a second slot needs the multi-slot lock"
        );
        !is_held
    }

    /// Passes this command's settings on to a new guard.
    fn adopt(&self, mut db: SlotGuard<'s>) -> SlotGuard<'s> {
        db.is_replaying = self.is_replaying;
        db.is_multi_slot = self.has_multi_slot_lock();
        db.author = self.author;
        db
    }

    fn all_held(&mut self) -> impl Iterator<Item = &mut SlotGuard<'s>> {
        self.first.iter_mut().chain(self.others.values_mut())
    }

    /// Holds on to a guard until `release`.
    fn keep(&mut self, mut db: SlotGuard<'s>) {
        if self.can_undo {
            db.start_undo_log();
        }
        if self.holder != LockHolder::Brief {
            self.store.flags[db.slot()].contention.set_holder(self.holder);
        }
        if self.first.is_none() {
            self.first = Some(db);
        } else {
            self.others.insert(db.slot(), db);
        }
    }

    fn held(&mut self, slot: Slot) -> &mut SlotGuard<'s> {
        let first = self.first.as_mut().filter(|db| db.slot() == slot);
        first.or_else(|| self.others.get_mut(&slot)).expect("a held slot")
    }
}

impl Drop for Locks<'_> {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}
