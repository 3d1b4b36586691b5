//! Taking slots' locks without deadlock, and without holding up a worker.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::contention::{Busy, Contention, Holder};
use super::feed::{ReplOffset, Uncommitted};
use super::guard::SlotGuard;
use super::slots::Store;
use super::tracking::Author;
use crate::resp::Arg;
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place;

impl Store {
    #[inline(always)]
    pub fn try_lock(&self, slot: Slot, now: UnixMillis) -> Result<SlotGuard<'_>, Busy> {
        let contents = self.flags[slot].contention.lock_briefly(&self.contents[slot].0)?;
        Ok(SlotGuard::open(self, slot, contents, now))
    }

    /// The caller holds no slot, or else the token.
    pub fn lock(&self, slot: Slot, now: UnixMillis) -> SlotGuard<'_> {
        self.try_lock(slot, now).unwrap_or_else(|_| {
            SlotGuard::open(self, slot, block_in_place(|| self.contents[slot].0.lock()), now)
        })
    }

    /// Not for workers.
    pub fn lock_within(
        &self,
        slot: Slot,
        now: UnixMillis,
        patience: Duration,
    ) -> Option<SlotGuard<'_>> {
        Some(SlotGuard::open(self, slot, self.contents[slot].0.try_lock_for(patience)?, now))
    }

    fn lock_unless_script(&self, slot: Slot, now: UnixMillis) -> Result<SlotGuard<'_>, Busy> {
        let (contention, mutex) = (&self.flags[slot].contention, &self.contents[slot].0);
        match self.try_lock(slot, now) {
            Err(_) if contention.holder() == Holder::Brief => Ok(SlotGuard::open(
                self,
                slot,
                block_in_place(|| contention.lock_unless_script(mutex))?,
                now,
            )),
            locked => locked,
        }
    }
}

/// The node's one multi-slot lock. Only its holder may wait for a slot while it holds another, so
/// nothing can deadlock.
#[derive(Default)]
pub(super) struct MultiSlotLock {
    pub mutex: Mutex<()>,
    contention: Contention,
    /// What its holder has propagated, in whichever slots.
    pub uncommitted: Mutex<Uncommitted>,
}

/// The locks of one command or transaction.
///
/// Without the token it holds one slot at most. With the token it keeps each slot that it touches,
/// so that all it does is one atomic step.
pub struct Locks<'s> {
    pub(super) store: &'s Store,
    now: UnixMillis,
    is_replaying: bool,
    /// The client whose commands run, if it wants no invalidations for its own writes.
    pub author: Option<Author>,
    /// Each slot that it keeps has an undo log.
    can_undo: bool,
    holder: Holder,
    home: Option<SlotGuard<'s>>,
    others: BTreeMap<Slot, SlotGuard<'s>>,

    token: Option<MutexGuard<'s, ()>>,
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
            holder: Holder::Brief,
            home: None,
            others: BTreeMap::new(),
            token: None,
            committed: None,
        }
    }

    /// For writes from the primary or the disk.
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

    /// The first slot that it kept.
    pub fn home(&self) -> Option<Slot> {
        self.home.as_ref().map(SlotGuard::slot)
    }

    pub fn has_multi_slot_lock(&self) -> bool {
        self.token.is_some()
    }

    /// Comes before any slot.
    pub fn try_lock_multi_slot(&mut self) -> Result<(), Busy> {
        assert!(self.home.is_none() || self.has_multi_slot_lock(), "the token comes first");
        self.try_lock_multi_slot_late()
    }

    /// The caller must not try for ever, since the token's holder may be waiting for its slot.
    pub fn try_lock_multi_slot_late(&mut self) -> Result<(), Busy> {
        if self.token.is_none() {
            let MultiSlotLock { mutex, contention, uncommitted } = &self.store.multi_slot.0;
            self.token = Some(contention.lock_briefly(mutex)?);
            contention.set_holder(self.holder);
            if let Some(db) = &mut self.home {
                db.is_one_of_many = true;
                if let Some(mut earlier) = db.uncommitted.take() {
                    uncommitted.lock().take_from(&mut earlier);
                    earlier.recycle();
                }
            }
        }
        Ok(())
    }

    /// Tells those who want its locks who has them. It must be `Brief` again before they are released.
    pub fn mark(&mut self, holder: Holder) {
        self.holder = holder;
        for db in self.home.iter().chain(self.others.values()) {
            self.store.flags[db.slot()].contention.set_holder(holder);
        }
        if self.has_multi_slot_lock() {
            self.store.multi_slot.0.contention.set_holder(holder);
        }
    }

    /// Keeps `slot` locked until `release`.
    pub fn try_hold(&mut self, slot: Slot) -> Result<&mut SlotGuard<'s>, Busy> {
        self.try_hold_if(slot, |_| true)
    }

    /// `try_hold`, but a slot that it does not hold yet must have no keys in flight, and not be
    /// in the middle of a hand-over.
    pub fn try_hold_settled(&mut self, slot: Slot) -> Result<&mut SlotGuard<'s>, Busy> {
        self.try_hold_if(slot, |db| {
            !db.has_keys_in_flight() && !db.is_paused() && !db.store().is_withheld(db.slot())
        })
    }

    /// Waits for the token, and up to `patience` for each slot. Fails with the one that took longer.
    pub(super) fn try_hold_all(&mut self, patience: Duration) -> Result<(), Slot> {
        self.token = Some(self.store.multi_slot.0.mutex.lock());
        for slot in Slot::all() {
            self.keep(self.adopt(self.store.lock_within(slot, self.now, patience).ok_or(slot)?));
        }
        Ok(())
    }

    /// Runs `work` under the slot's lock, waiting for it if need be.
    pub fn with<R>(&mut self, slot: Slot, work: impl FnOnce(&mut SlotGuard<'s>) -> R) -> R {
        let db = self.lacks(slot).then(|| self.store.lock(slot, self.now));
        self.visit(slot, db, work)
    }

    /// `with`, but does not wait for a long script.
    pub fn try_with<R>(
        &mut self,
        slot: Slot,
        work: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> Result<R, Busy> {
        let db = self.lacks(slot).then(|| self.store.lock_unless_script(slot, self.now));
        Ok(self.visit(slot, db.transpose()?, work))
    }

    /// From here on, the changes to the slots that it holds or comes to hold can be undone.
    pub fn start_undo_log(&mut self) {
        self.can_undo = true;
        self.all_held().for_each(SlotGuard::start_undo_log);
    }

    /// Makes the changes final. Releasing does so too.
    pub fn keep_changes(&mut self) {
        self.can_undo = false;
        self.all_held().for_each(SlotGuard::keep_changes);
    }

    pub fn undo_changes(&mut self) {
        self.can_undo = false;
        self.all_held().for_each(SlotGuard::undo_changes);
    }

    #[inline]
    pub fn release(&mut self) {
        if self.can_undo {
            self.keep_changes();
        }
        if self.has_multi_slot_lock() {
            self.all_held().for_each(SlotGuard::serve_waiters);
            self.commit_all();
        } else if let Some(end) = self.home.as_mut().and_then(SlotGuard::commit) {
            self.committed = Some(end);
        }
        self.home = None;
        self.others.clear();
        self.token = None;
    }

    /// Returns the replication offset after its last commit, if it has made one since the last call.
    pub fn take_committed(&mut self) -> Option<ReplOffset> {
        self.committed.take()
    }

    /// Propagates a change that belongs to no slot. It must have the multi-slot lock.
    pub fn propagate(&self, command: &[Arg<'_>]) {
        assert!(self.has_multi_slot_lock(), "a change to the whole node needs the multi-slot lock");
        self.store.node_changes.0.fetch_add(1, Relaxed);
        if self.store.feed.has_readers() {
            self.store.multi_slot.0.uncommitted.lock().push(|buffer| buffer.push_command(command));
        }
    }

    /// Commits what has been propagated under the multi-slot lock, which it has.
    pub(super) fn commit_all(&mut self) {
        let end = self.store.feed.commit(&mut self.store.multi_slot.0.uncommitted.lock());
        self.committed = end.or(self.committed);
    }

    fn try_hold_if(
        &mut self,
        slot: Slot,
        wanted: fn(&SlotGuard) -> bool,
    ) -> Result<&mut SlotGuard<'s>, Busy> {
        if self.lacks(slot) {
            let db = Some(self.adopt(self.store.try_lock(slot, self.now)?)).filter(wanted);
            self.keep(db.ok_or(Busy::default())?);
        }
        Ok(self.held(slot))
    }

    /// `locked` is the slot, unless that was held already.
    fn visit<R>(
        &mut self,
        slot: Slot,
        locked: Option<SlotGuard<'s>>,
        work: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> R {
        match locked.map(|db| self.adopt(db)) {
            Some(mut db) if self.token.is_none() => {
                let result = work(&mut db);
                self.committed = db.commit().or(self.committed);
                return result;
            }
            Some(db) => self.keep(db),
            None => {}
        }
        work(self.held(slot))
    }

    /// Whether the slot has yet to be locked.
    fn lacks(&self, slot: Slot) -> bool {
        let is_held = self.home() == Some(slot) || self.others.contains_key(&slot);
        assert!(
            is_held || self.home.is_none() || self.has_multi_slot_lock(),
            "a second slot needs the token"
        );
        !is_held
    }

    fn adopt(&self, mut db: SlotGuard<'s>) -> SlotGuard<'s> {
        db.is_replaying = self.is_replaying;
        db.is_one_of_many = self.has_multi_slot_lock();
        db.author = self.author;
        db
    }

    fn all_held(&mut self) -> impl Iterator<Item = &mut SlotGuard<'s>> {
        self.home.iter_mut().chain(self.others.values_mut())
    }

    fn keep(&mut self, mut db: SlotGuard<'s>) {
        if self.can_undo {
            db.start_undo_log();
        }
        if self.holder != Holder::Brief {
            self.store.flags[db.slot()].contention.set_holder(self.holder);
        }
        match self.home {
            None => self.home = Some(db),
            Some(_) => drop(self.others.insert(db.slot(), db)),
        }
    }

    fn held(&mut self, slot: Slot) -> &mut SlotGuard<'s> {
        let home = self.home.as_mut().filter(|db| db.slot() == slot);
        home.or_else(|| self.others.get_mut(&slot)).expect("a held slot")
    }
}

impl Drop for Locks<'_> {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}
