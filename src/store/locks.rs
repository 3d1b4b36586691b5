//! The locks of one command, transaction or script, which may span slots without deadlock.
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
use super::wait_queues::{Ticket, Version};
use crate::resp::{Arg, Lock, WaitReason};
use crate::slot::{Database, Slot};
use crate::util::time::UnixMillis;

/// The node's one multi-slot lock.
#[derive(Default)]
pub(super) struct MultiSlotLock {
    mutex: Mutex<()>,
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
    /// The database that is selected in each guard that it hands out.
    pub database: Database,
    /// Whether the client is an import source.
    pub is_import_source: bool,
    /// The client whose commands run, if it wants no invalidations for its own writes.
    pub author: Option<Author>,
    /// The age of the request, by which it gets its turn at a lock that others wait for.
    pub ticket: Ticket,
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
            database: Database::ZERO,
            is_import_source: false,
            author: None,
            ticket: Ticket::NEWEST,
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
            self.check_turn(Lock::MultiSlot)?;
            self.multi_slot_lock = Some(contention.lock_briefly(mutex, Lock::MultiSlot)?);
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
            // A thread that waits in `with_unless_script` does not wait for a long script.
            if holder == LockHolder::LongScript {
                self.store.waits.wake(WaitReason::Lock(Lock::Slot(db.slot())));
            }
        }
        if self.has_multi_slot_lock() {
            self.store.multi_slot.0.contention.set_holder(holder);
        }
        // Those that wait get `BUSY` now.
        if matches!(holder, LockHolder::Overdue(_)) {
            self.store.waits.wake_all();
        }
    }

    /// Fails if an older request has yet to try for `lock`.
    pub fn check_turn(&self, lock: Lock) -> Result<(), LockBusy> {
        Ok(self.store.waits.check_turn(self.ticket, lock)?)
    }

    /// Blocks the thread in the queue for a lock that was busy, for `timeout` at most. `tried_at`
    /// was read before the try.
    pub fn block_on(&mut self, busy: &LockBusy, tried_at: Version, timeout: Duration) {
        let waits = &self.store.waits;
        waits.join(busy.reason, self.ticket.or_new(waits), tried_at).block_for(timeout);
    }

    /// Locks `slot` if it is not held yet, and keeps it until `release`.
    pub fn try_hold(&mut self, slot: Slot) -> Result<&mut SlotGuard<'s>, LockBusy> {
        self.try_hold_by(slot, |store, now| store.try_lock(slot, now))
    }

    /// Like `try_hold`, for a request that uses only keys which it has checked with `is_locked`.
    /// Under the multi-slot lock it may do anything, and so gets the whole slot.
    pub fn try_hold_for_keys(&mut self, slot: Slot) -> Result<&mut SlotGuard<'s>, LockBusy> {
        if self.has_multi_slot_lock() {
            return self.try_hold(slot);
        }
        self.try_hold_by(slot, |store, now| store.try_lock_for_keys(slot, now))
    }

    /// Like `try_hold`, but refuses a slot that is not held yet if it has locked keys or is in the
    /// middle of a handover.
    pub fn try_hold_settled(&mut self, slot: Slot) -> Result<&mut SlotGuard<'s>, LockBusy> {
        self.try_hold_by(slot, |store, now| {
            let db = store.try_lock(slot, now)?;
            if db.has_locked_keys() {
                return Err(WaitReason::WholeSlot(slot).into());
            }
            if db.is_paused() || store.is_withheld(slot) {
                return Err(WaitReason::SlotMove(slot).into());
            }
            Ok(db)
        })
    }

    /// Waits for the multi-slot lock.
    pub(super) fn lock_multi_slot(&mut self) {
        self.multi_slot_lock = Some(self.store.multi_slot.0.mutex.lock());
    }

    /// Waits for the multi-slot lock, and then up to `timeout` for each slot. The error is the slot
    /// that took longer.
    pub(super) fn try_hold_all(&mut self, timeout: Duration) -> Result<(), Slot> {
        self.lock_multi_slot();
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

    /// Like `with`, but fails instead of waiting.
    pub fn try_with<R>(
        &mut self,
        slot: Slot,
        work: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> Result<R, LockBusy> {
        let db =
            if self.must_lock(slot) { Some(self.store.try_lock(slot, self.now)?) } else { None };
        Ok(self.run_on(slot, db, work))
    }

    /// Like `with`, but fails instead of waiting for a long script.
    pub fn with_unless_script<R>(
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

    /// Runs `cleanup` under the slot's lock: now if the slot is held or free, and else when it is
    /// next locked.
    pub fn clean_up(&mut self, slot: Slot, cleanup: impl FnOnce(&mut SlotGuard) + Send + 'static) {
        if self.is_held(slot) {
            cleanup(self.held(slot));
        } else {
            self.store.clean_up(slot, self.now, cleanup);
        }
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
        if self.multi_slot_lock.take().is_some() {
            self.store.multi_slot.0.contention.after_unlock(&self.store.waits, Lock::MultiSlot);
        }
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
            self.store.formats.record_database(self.database);
            self.store
                .multi_slot
                .0
                .uncommitted
                .lock()
                .push(self.database, |buffer| buffer.push_command(command));
        }
    }

    /// Commits what has been propagated under the multi-slot lock, which the caller must have.
    pub(super) fn commit_all(&mut self) {
        let end = self.store.feed.commit(&mut self.store.multi_slot.0.uncommitted.lock());
        self.committed = end.or(self.committed);
    }

    /// Holds a slot, which `lock` locks if it is not held yet.
    fn try_hold_by(
        &mut self,
        slot: Slot,
        lock: impl FnOnce(&'s Store, UnixMillis) -> Result<SlotGuard<'s>, LockBusy>,
    ) -> Result<&mut SlotGuard<'s>, LockBusy> {
        if self.must_lock(slot) {
            self.check_turn(Lock::Slot(slot))?;
            self.keep(self.adopt(lock(self.store, self.now)?));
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
        let is_held = self.is_held(slot);
        assert!(
            is_held || self.first.is_none() || self.has_multi_slot_lock(),
            "a second slot needs the multi-slot lock"
        );
        !is_held
    }

    fn is_held(&self, slot: Slot) -> bool {
        self.first_slot() == Some(slot) || self.others.contains_key(&slot)
    }

    /// Passes this command's settings on to a new guard.
    fn adopt(&self, mut db: SlotGuard<'s>) -> SlotGuard<'s> {
        db.is_replaying = self.is_replaying;
        db.is_import_source = self.is_import_source;
        db.is_multi_slot = self.has_multi_slot_lock();
        db.author = self.author;
        db.database = self.database;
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
        let db = first.or_else(|| self.others.get_mut(&slot)).expect("a held slot");
        db.database = self.database;
        db
    }
}

impl Drop for Locks<'_> {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}
