//! Taking slots' locks without deadlock, and without holding up a worker.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::db::Db;
use super::shelf::Store;
use crate::slot::Slot;
use crate::time::UnixMillis;
use crate::worker::step_aside;

/// How long a worker waits for a lock before it turns to its other connections.
const PATIENCE: Duration = Duration::from_micros(300);

/// Something is held for long; try again later.
#[derive(Debug)]
pub struct Busy;

impl Store {
    #[inline]
    pub fn try_lock(&self, slot: Slot, now: UnixMillis) -> Result<Db<'_>, Busy> {
        let contents = lock_briefly(&self.contents[slot].0, &self.flags[slot].stalled)?;
        Ok(Db::open(self, slot, contents, now))
    }

    /// The caller holds no slot, or else the token.
    pub fn lock(&self, slot: Slot, now: UnixMillis) -> Db<'_> {
        self.try_lock(slot, now).unwrap_or_else(|Busy| {
            Db::open(self, slot, step_aside(|| self.contents[slot].0.lock()), now)
        })
    }
}

#[inline]
fn lock_briefly<'a, T>(
    mutex: &'a Mutex<T>,
    stalled: &AtomicBool,
) -> Result<MutexGuard<'a, T>, Busy> {
    // One waiter's wasted patience is enough: the others need not each hold up their worker.
    let was_stalled = stalled.load(Relaxed);
    let guard = if was_stalled { mutex.try_lock() } else { mutex.try_lock_for(PATIENCE) };
    if was_stalled != guard.is_none() {
        stalled.store(guard.is_none(), Relaxed);
    }
    guard.ok_or(Busy)
}

/// The locks of one command or transaction.
///
/// Without the token it holds one slot at most. With the token it keeps each slot that it touches,
/// so that all it does is one atomic step.
pub struct Locks<'s> {
    store: &'s Store,
    now: UnixMillis,
    home: Option<Db<'s>>,
    others: BTreeMap<Slot, Db<'s>>,
    // Last, so that it is released last.
    token: Option<MutexGuard<'s, ()>>,
}

impl<'s> Locks<'s> {
    pub fn new(store: &'s Store, now: UnixMillis) -> Locks<'s> {
        Locks { store, now, home: None, others: BTreeMap::new(), token: None }
    }

    pub fn now(&self) -> UnixMillis {
        self.now
    }

    /// The first slot that it kept.
    pub fn home(&self) -> Option<Slot> {
        self.home.as_ref().map(Db::slot)
    }

    /// Comes before any slot.
    pub fn try_take_token(&mut self) -> Result<(), Busy> {
        if self.token.is_none() {
            assert!(self.home.is_none(), "the token comes first");
            let (token, stalled) = &self.store.token.0;
            self.token = Some(lock_briefly(token, stalled)?);
        }
        Ok(())
    }

    /// Keeps `slot` locked until `release`.
    pub fn try_hold(&mut self, slot: Slot) -> Result<&mut Db<'s>, Busy> {
        if !self.holds(slot) {
            self.check_may_lock_another();
            let db = self.store.try_lock(slot, self.now)?;
            self.keep(db);
        }
        Ok(self.held(slot))
    }

    /// Runs `work` under the slot's lock, waiting for it if need be.
    pub fn with<R>(&mut self, slot: Slot, work: impl FnOnce(&mut Db<'s>) -> R) -> R {
        if !self.holds(slot) {
            self.check_may_lock_another();
            let mut db = self.store.lock(slot, self.now);
            if self.token.is_none() {
                return work(&mut db);
            }
            self.keep(db);
        }
        work(self.held(slot))
    }

    pub fn release(&mut self) {
        self.home = None;
        self.others.clear();
        self.token = None;
    }

    fn check_may_lock_another(&self) {
        assert!(self.home.is_none() || self.token.is_some(), "a second slot needs the token");
    }

    fn holds(&self, slot: Slot) -> bool {
        self.home.as_ref().is_some_and(|db| db.slot() == slot) || self.others.contains_key(&slot)
    }

    fn keep(&mut self, db: Db<'s>) {
        match self.home {
            None => self.home = Some(db),
            Some(_) => drop(self.others.insert(db.slot(), db)),
        }
    }

    fn held(&mut self, slot: Slot) -> &mut Db<'s> {
        let home = self.home.as_mut().filter(|db| db.slot() == slot);
        home.or_else(|| self.others.get_mut(&slot)).expect("a held slot")
    }
}
