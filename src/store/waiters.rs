//! The clients that are blocked on a slot's keys, as by BLPOP. They are served in the order in
//! which they came.

use std::collections::{BTreeMap, HashMap};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::guard::SlotGuard;
use crate::resp::WaitReason;
use crate::slot::Database;

/// A client that is blocked until one of its keys has something for it.
pub trait Waiter: Send + Sync {
    fn database(&self) -> Database;
    fn keys(&self) -> Vec<&[u8]>;
    /// Returns whether the deletion of a key concerns it too, like Redis's `unblock_on_nokey`.
    fn wakes_on_deletion(&self) -> bool;
    /// Tries to serve the client, now that `key` has changed.
    fn offer(&self, db: &mut SlotGuard<'_>, key: &[u8]) -> Offer;
    /// Checks the slot again, on behalf of the waiter's own connection. If the waiter is held up,
    /// as by a locked key, it returns what to wait for before the next check.
    fn recheck(&self, db: &mut SlotGuard<'_>) -> Option<WaitReason>;
    /// Wakes the waiter's connection to call `recheck`, because the slot's route has changed.
    fn nudge(&self);
}

/// The outcome of offering a key to a waiter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Offer {
    /// The waiter is no longer blocked.
    Ended,
    /// The key has nothing for this waiter, so it is offered to the next.
    Declined,
    /// The waiter cannot run just now, as during a pause. It keeps its place, and those behind it
    /// wait too.
    HeldUp,
}

/// The waiters for one key.
#[derive(Default)]
pub(super) struct WaitQueue {
    /// The waiters by their order of arrival.
    waiters: BTreeMap<u64, Arc<dyn Waiter>>,
    /// The number of them that have asked to hear of the key's deletion.
    deletion_waiters: usize,
}

/// The order in which a slot's waiters came, by which each finds its place in a long queue.
#[derive(Default)]
pub(super) struct ArrivalOrder {
    /// Each waiter's number, by the waiter's address.
    numbers: HashMap<usize, u64>,
    next_number: u64,
}

/// The node's totals of keys that clients are blocked on, kept so that INFO need not count them.
#[derive(Default)]
pub(super) struct BlockingKeyCounts {
    pub all: AtomicUsize,
    /// The keys with a waiter that wakes on their deletion.
    pub on_nokey: AtomicUsize,
}

impl WaitQueue {
    /// Returns whether any waiter has asked to hear of the key's deletion. If not, a long queue is
    /// spared a round of offers each time that its key is emptied.
    pub fn wakes_on_deletion(&self) -> bool {
        self.deletion_waiters > 0
    }

    /// Adds a waiter, unless it is in the queue already because it names the key twice.
    fn add(&mut self, number: u64, waiter: &Arc<dyn Waiter>, counts: &BlockingKeyCounts) {
        if self.waiters.insert(number, waiter.clone()).is_some() {
            return;
        }
        if self.waiters.len() == 1 {
            counts.all.fetch_add(1, Relaxed);
        }
        if waiter.wakes_on_deletion() {
            self.deletion_waiters += 1;
            if self.deletion_waiters == 1 {
                counts.on_nokey.fetch_add(1, Relaxed);
            }
        }
    }

    fn remove(&mut self, number: u64, counts: &BlockingKeyCounts) {
        let Some(waiter) = self.waiters.remove(&number) else { return };
        if self.waiters.is_empty() {
            counts.all.fetch_sub(1, Relaxed);
        }
        if waiter.wakes_on_deletion() {
            self.deletion_waiters -= 1;
            if self.deletion_waiters == 0 {
                counts.on_nokey.fetch_sub(1, Relaxed);
            }
        }
    }
}

impl ArrivalOrder {
    fn add(&mut self, waiter: &dyn Waiter) -> u64 {
        let number = self.next_number;
        self.next_number += 1;
        self.numbers.insert(ptr::from_ref(waiter).addr(), number);
        number
    }

    fn remove(&mut self, waiter: &dyn Waiter) -> Option<u64> {
        self.numbers.remove(&ptr::from_ref(waiter).addr())
    }
}

impl SlotGuard<'_> {
    /// Puts a waiter at the end of the queue of each of its keys.
    pub fn add_waiter(&mut self, waiter: Arc<dyn Waiter>) {
        let counts = &self.store.blocking_keys.0;
        self.change_side_tables(|tables| {
            let number = tables.arrival_order.add(&*waiter);
            for key in waiter.keys() {
                tables.queues.get_or_default(waiter.database(), key).add(number, &waiter, counts);
            }
        });
    }

    /// Takes a waiter out of its queues. Any that it has held up are served before the unlock.
    pub fn remove_waiter(&mut self, waiter: &dyn Waiter) {
        let database = waiter.database();
        if waiter.keys().iter().any(|key| self.is_held_up_in(database, key)) {
            self.store.waits.wake(WaitReason::EarlierWaiter(self.slot));
        }
        let counts = &self.store.blocking_keys.0;
        self.change_side_tables(|tables| {
            let Some(number) = tables.arrival_order.remove(waiter) else { return };
            for key in waiter.keys() {
                let Some(queue) = tables.queues.get_mut(database, key) else { continue };
                queue.remove(number, counts);
                if queue.waiters.is_empty() {
                    tables.queues.remove(database, key);
                    tables.held_up.remove(database, key);
                }
            }
        });
        for key in waiter.keys() {
            if self.is_held_up_in(database, key) {
                self.mark_ready(database, key);
            }
        }
    }

    /// Offers `key` to one waiter. If an earlier waiter is held up, it serves the key's queue from
    /// the front instead. Returns whether a waiter is still held up.
    pub fn offer_again(&mut self, waiter: &dyn Waiter, key: &[u8]) -> bool {
        if !self.is_held_up(key) {
            return waiter.offer(self, key) == Offer::HeldUp;
        }
        self.serve_queue(key);
        self.is_held_up(key)
    }

    /// Returns whether the key has something for a waiter that cannot take it just now.
    pub fn is_held_up(&self, key: &[u8]) -> bool {
        self.is_held_up_in(self.database, key)
    }

    fn is_held_up_in(&self, database: Database, key: &[u8]) -> bool {
        self.side_tables().is_some_and(|tables| tables.held_up.get(database, key).is_some())
    }

    /// Has a key offered to its waiters before the unlock.
    pub(super) fn mark_ready(&self, database: Database, key: &[u8]) {
        self.with_deferred(|deferred| {
            let last = deferred.ready.back().map(|(database, key)| (*database, &**key));
            if last != Some((database, key)) {
                deferred.ready.push_back((database, key.into()));
            }
        });
    }

    /// Has the keys whose waiters are held up offered to them again before the unlock.
    pub(super) fn offer_held_up_keys(&self) {
        for (database, key, ()) in self.side_tables().iter().flat_map(|it| it.held_up.iter()) {
            self.mark_ready(database, key);
        }
    }

    /// Makes every waiter check the slot's route again.
    pub(super) fn wake_all_waiters(&self) {
        let Some(tables) = self.side_tables() else { return };
        for waiter in tables.queues.iter().flat_map(|(.., queue)| queue.waiters.values()) {
            waiter.nudge();
        }
    }

    /// Serves the waiters of all keys that have changed. Serving one may make another key ready, as
    /// BLMOVE does.
    #[cold]
    pub(super) fn serve_ready_keys(&mut self) {
        while let Some((database, key)) = self.with_deferred(|it| it.ready.pop_front()) {
            self.in_database(database, |db| db.serve_queue(&key));
        }
    }

    /// Offers a key to its waiters in turn, until one is held up, or until serving one creates or
    /// deletes the key.
    fn serve_queue(&mut self, key: &[u8]) {
        let database = self.database;
        if self.is_held_up(key) {
            // The value may be lent to a draft. The key is offered again when it is unlocked.
            if self.is_locked(key) {
                return;
            }
            self.change_side_tables(|tables| tables.held_up.remove(database, key));
            self.store.waits.wake(WaitReason::EarlierWaiter(self.slot));
        }
        let existed = self.peek(key).is_some();
        let mut next_number = 0;
        while let Some((number, waiter)) = self.first_waiter_from(key, next_number)
            && self.peek(key).is_some() == existed
        {
            next_number = number + 1;
            self.reset_change_flags();
            match waiter.offer(self, key) {
                Offer::Ended => self.remove_waiter(&*waiter),
                Offer::Declined => {}
                Offer::HeldUp => {
                    self.change_side_tables(|tables| tables.held_up.insert(database, key, ()));
                    return;
                }
            }
        }
    }

    /// Returns the oldest waiter for `key` whose number is at least `number`, with its own number.
    fn first_waiter_from(&self, key: &[u8], number: u64) -> Option<(u64, Arc<dyn Waiter>)> {
        let queue = self.side_tables()?.queues.get(self.database, key)?;
        queue.waiters.range(number..).next().map(|(&number, waiter)| (number, waiter.clone()))
    }
}
