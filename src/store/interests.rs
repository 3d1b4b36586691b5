//! Who cares about which keys of a slot.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::copies::Lessee;
use super::guard::SlotGuard;
use super::lease::LeaseTable;
use super::loss::Lost;
use super::migration_buffer::Tapped;
use super::refills::Refills;
use super::tracking::Readers;

/// A client that is blocked until one of its keys has something for it.
pub trait Waiter: Send + Sync {
    fn keys(&self) -> Vec<&[u8]>;
    fn minds_deletion(&self) -> bool;
    /// Tries to serve it after `key` changed.
    fn offer(&self, db: &mut SlotGuard<'_>, key: &[u8]) -> Offer;
    /// Looks at the slot again, for the waiter's own connection. Returns false if the waiter is held
    /// up, as by keys in flight, and so must look again soon.
    fn recheck(&self, db: &mut SlotGuard<'_>) -> bool;
    /// Tells it that the slot's route changed.
    fn nudge(&self);
}

/// What came of offering a key to a waiter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Offer {
    /// It waits no longer.
    Ended,
    /// The key has nothing for it, so the next waiter is asked.
    Declined,
    /// It cannot run just now, as during a pause. It keeps its place, and those behind it wait too.
    HeldUp,
}

/// The waiters for one key, first come first.
#[derive(Default)]
pub struct Queue {
    pub waiters: VecDeque<Arc<dyn Waiter>>,
    /// Spares a long queue a round of offers each time that its key is emptied.
    pub minds_deletion: bool,
}

/// One client's WATCH, over any number of keys.
#[derive(Default)]
pub struct Watch {
    broken: AtomicBool,
}

impl Watch {
    /// Whether a watched key has changed. Reliable under the locks of the watched slots.
    pub fn is_broken(&self) -> bool {
        self.broken.load(Relaxed)
    }
}

/// Allocated only while it is not empty, so that a write to a plain slot checks one pointer.
#[derive(Default)]
pub struct Interests {
    watches: HashMap<Box<[u8]>, Vec<Arc<Watch>>>,
    pub queues: HashMap<Box<[u8]>, Queue>,
    /// Keys that are ready for a waiter that is [`Offer::HeldUp`].
    pub(super) held_up: HashSet<Box<[u8]>>,
    /// Keys that a MIGRATE is sending.
    pub in_flight: HashSet<Box<[u8]>>,
    pub(super) tapped: Option<Tapped>,
    pub(super) lost: Vec<Lost>,
    pub(super) refills: RefCell<Refills>,
    pub(super) readers: RefCell<Readers>,
    pub(super) lent: RefCell<LeaseTable<Arc<Lessee>>>,
}

impl Interests {
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
            && self.queues.is_empty()
            && self.in_flight.is_empty()
            && self.tapped.is_none()
            && self.lost.is_empty()
            && self.refills.borrow().is_empty()
            && self.readers.borrow().count_keys() == 0
            && self.lent.borrow().is_empty()
    }

    pub fn has_watches(&self) -> bool {
        !self.watches.is_empty()
    }

    /// Returns whether `watch` is new to the key.
    pub fn watch(&mut self, key: &[u8], watch: &Arc<Watch>) -> bool {
        let watches = self.watches.entry(key.into()).or_default();
        let is_new = !watches.iter().any(|other| Arc::ptr_eq(other, watch));
        if is_new {
            watches.push(watch.clone());
        }
        is_new
    }

    pub fn unwatch(&mut self, key: &[u8], watch: &Arc<Watch>) {
        if let Some(watches) = self.watches.get_mut(key) {
            watches.retain(|other| !Arc::ptr_eq(other, watch));
            if watches.is_empty() {
                self.watches.remove(key);
            }
        }
    }

    pub fn add_waiter(&mut self, waiter: &Arc<dyn Waiter>) {
        for key in waiter.keys() {
            let queue = self.queues.entry(key.into()).or_default();
            if !queue.waiters.back().is_some_and(|last| Arc::ptr_eq(last, waiter)) {
                queue.waiters.push_back(waiter.clone());
                queue.minds_deletion |= waiter.minds_deletion();
            }
        }
    }

    pub fn remove_waiter(&mut self, waiter: &dyn Waiter) {
        for key in waiter.keys() {
            let Some(Queue { waiters, .. }) = self.queues.get_mut(key) else { continue };
            if let Some(place) =
                waiters.iter().position(|other| std::ptr::addr_eq(&**other, waiter))
            {
                waiters.remove(place);
            }
            if waiters.is_empty() {
                self.queues.remove(key);
                self.held_up.remove(key);
            }
        }
    }

    pub fn break_watches(&self, key: &[u8]) {
        for watch in self.watches.get(key).into_iter().flatten() {
            watch.broken.store(true, Relaxed);
        }
    }

    /// The keys that are watched or waited for.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.watches.keys().chain(self.queues.keys()).map(|key| &**key)
    }
}
