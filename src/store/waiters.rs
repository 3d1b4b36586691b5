//! Serves the clients that are blocked on a slot's keys, in the order in which they came.

use std::sync::Arc;

use super::guard::SlotGuard;
use super::interests::{Offer, Waiter};

impl SlotGuard<'_> {
    pub fn add_waiter(&mut self, waiter: Arc<dyn Waiter>) {
        self.change_interests(|interests| interests.add_waiter(&waiter));
    }

    /// Takes a waiter out of its queues. Any that it has held up are served before the unlock.
    pub fn remove_waiter(&mut self, waiter: &dyn Waiter) {
        self.change_interests(|interests| interests.remove_waiter(waiter));
        for key in waiter.keys() {
            if self.is_held_up(key) {
                self.with_chores(|chores| chores.ready.push_back(key.into()));
            }
        }
    }

    /// Offers `key` to one waiter, unless an earlier one is held up: then its queue is served from the
    /// front. Returns whether it is still held up.
    pub fn offer_again(&mut self, waiter: &dyn Waiter, key: &[u8]) -> bool {
        if !self.is_held_up(key) {
            return waiter.offer(self, key) == Offer::HeldUp;
        }
        self.serve_queue(key);
        self.is_held_up(key)
    }

    /// Whether the key has something for a waiter that cannot take it just now.
    pub fn is_held_up(&self, key: &[u8]) -> bool {
        self.contents.interests.as_ref().is_some_and(|interests| interests.held_up.contains(key))
    }

    /// Serving one waiter may make another key ready, as BLMOVE does.
    #[cold]
    pub(super) fn serve_ready_keys(&mut self) {
        while let Some(key) = self.with_chores(|chores| chores.ready.pop_front()) {
            self.serve_queue(&key);
        }
    }

    fn serve_queue(&mut self, key: &[u8]) {
        if self.is_held_up(key) {
            self.change_interests(|interests| interests.held_up.remove(key));
        }
        let existed = self.peek(key).is_some();
        let mut place = 0;
        while let Some(waiter) = self.waiter(key, place)
            && self.peek(key).is_some() == existed
        {
            self.forget_change();
            match waiter.offer(self, key) {
                Offer::Ended => self.remove_waiter(&*waiter),
                Offer::Declined => place += 1,
                Offer::HeldUp => {
                    self.change_interests(|interests| interests.held_up.insert(key.into()));
                    return;
                }
            }
        }
    }

    fn waiter(&self, key: &[u8], place: usize) -> Option<Arc<dyn Waiter>> {
        self.contents.interests.as_ref()?.queues.get(key)?.waiters.get(place).cloned()
    }
}
