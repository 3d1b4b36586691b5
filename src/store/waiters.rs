//! The clients that are blocked on a slot's keys, as by BLPOP. They are served in the order in
//! which they came.

use std::collections::VecDeque;
use std::sync::Arc;

use super::guard::SlotGuard;

/// A client that is blocked until one of its keys has something for it.
pub trait Waiter: Send + Sync {
    fn keys(&self) -> Vec<&[u8]>;
    /// Returns whether the deletion of a key concerns it too, like Redis's `unblock_on_nokey`.
    fn wakes_on_deletion(&self) -> bool;
    /// Tries to serve the client, now that `key` has changed.
    fn offer(&self, db: &mut SlotGuard<'_>, key: &[u8]) -> Offer;
    /// Checks the slot again, on behalf of the waiter's own connection. Returns false if the waiter
    /// is held up, as by keys in flight, and so must check again soon.
    fn recheck(&self, db: &mut SlotGuard<'_>) -> bool;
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

/// The waiters for one key, oldest first.
#[derive(Default)]
pub(super) struct WaitQueue {
    waiters: VecDeque<Arc<dyn Waiter>>,
    /// Whether any of them has asked to hear of the key's deletion. If not, a long queue is spared
    /// a round of offers each time that its key is emptied.
    pub wakes_on_deletion: bool,
}

impl SlotGuard<'_> {
    /// Puts a waiter at the end of the queue of each of its keys.
    pub fn add_waiter(&mut self, waiter: Arc<dyn Waiter>) {
        self.change_side_tables(|tables| {
            for key in waiter.keys() {
                let queue = tables.queues.entry(key.into()).or_default();
                let is_repeated_key =
                    queue.waiters.back().is_some_and(|last| Arc::ptr_eq(last, &waiter));
                if !is_repeated_key {
                    queue.waiters.push_back(waiter.clone());
                    queue.wakes_on_deletion |= waiter.wakes_on_deletion();
                }
            }
        });
    }

    /// Takes a waiter out of its queues. Any that it has held up are served before the unlock.
    pub fn remove_waiter(&mut self, waiter: &dyn Waiter) {
        self.change_side_tables(|tables| {
            for key in waiter.keys() {
                let Some(WaitQueue { waiters, .. }) = tables.queues.get_mut(key) else { continue };
                let index = waiters.iter().position(|other| std::ptr::addr_eq(&**other, waiter));
                if let Some(index) = index {
                    waiters.remove(index);
                }
                if waiters.is_empty() {
                    tables.queues.remove(key);
                    tables.held_up.remove(key);
                }
            }
        });
        for key in waiter.keys() {
            if self.is_held_up(key) {
                self.with_deferred(|deferred| deferred.ready.push_back(key.into()));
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
        self.side_tables().is_some_and(|tables| tables.held_up.contains(key))
    }

    /// Makes every waiter check the slot's route again.
    pub(super) fn wake_all_waiters(&self) {
        let Some(tables) = self.side_tables() else { return };
        for waiter in tables.queues.values().flat_map(|queue| &queue.waiters) {
            waiter.nudge();
        }
    }

    /// Serves the waiters of all keys that have changed. Serving one may make another key ready, as
    /// BLMOVE does.
    #[cold]
    pub(super) fn serve_ready_keys(&mut self) {
        while let Some(key) = self.with_deferred(|deferred| deferred.ready.pop_front()) {
            self.serve_queue(&key);
        }
    }

    /// Offers a key to its waiters in turn, until one is held up, or until serving one creates or
    /// deletes the key.
    fn serve_queue(&mut self, key: &[u8]) {
        if self.is_held_up(key) {
            self.change_side_tables(|tables| tables.held_up.remove(key));
        }
        let existed = self.peek(key).is_some();
        let mut index = 0;
        while let Some(waiter) = self.waiter(key, index)
            && self.peek(key).is_some() == existed
        {
            self.reset_change_flags();
            match waiter.offer(self, key) {
                Offer::Ended => self.remove_waiter(&*waiter),
                Offer::Declined => index += 1,
                Offer::HeldUp => {
                    self.change_side_tables(|tables| tables.held_up.insert(key.into()));
                    return;
                }
            }
        }
    }

    fn waiter(&self, key: &[u8], index: usize) -> Option<Arc<dyn Waiter>> {
        self.side_tables()?.queues.get(key)?.waiters.get(index).cloned()
    }
}
