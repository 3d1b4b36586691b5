//! Hot-key copies: the keys that a slot has lent, and those that this node has borrowed.
//!
//! A write normally recalls its keys before it starts, and is parked meanwhile. The door makes sure:
//! a change to a key that is still out, as by FLUSHALL or a script that did not declare it, keeps
//! the slot locked, and so unseen, until the key is back.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::guard::SlotGuard;
use super::lease::{self, CopyCache, CopyLookup, LeaseGrant, LeaseHolder, LeaseTable, Version};
use super::slots::Store;
use crate::slot::SlotSet;
use crate::util::time::{Moment, UnixMillis};
use crate::util::worker::block_in_place;
use crate::value::Entry;

const RECALL_PAUSE: Duration = Duration::from_micros(100);

#[derive(Default)]
pub struct Copies {
    /// No other lock is taken under it.
    pub shelf: Mutex<CopyCache<Entry>>,
    /// The shelf has something to ask for.
    pub errands: Notify,
    /// A copy has arrived, or a lent key has come back.
    pub news: Notify,
    pub recalls: AtomicU64,
    lending_slots: Mutex<SlotSet>,
}

/// The copies that one command, transaction or script reads, by their originals' names.
pub(super) type Shown = HashMap<Arc<[u8]>, Option<Entry>>;

type Post = dyn Fn(&[u8]) + Send + Sync;

/// A connection that borrows.
pub struct Lessee {
    post_recall: Box<Post>,
    recalls: Mutex<u64>,
    returned: AtomicU64,
}

impl Lessee {
    pub fn new(post_recall: impl Fn(&[u8]) + Send + Sync + 'static) -> Lessee {
        Lessee { post_recall: Box::new(post_recall), recalls: 0.into(), returned: 0.into() }
    }

    /// It has answered the oldest of its recalls.
    pub fn count_return(&self, store: &Store) {
        let recalls = *self.recalls.lock();
        _ = self.returned.fetch_update(SeqCst, SeqCst, |count| Some(recalls.min(count + 1)));
        store.copies.recalls.fetch_add(1, SeqCst);
        store.copies.news.notify_waiters();
    }
}

impl PartialEq for Lessee {
    fn eq(&self, other: &Lessee) -> bool {
        std::ptr::eq(self, other)
    }
}

impl LeaseHolder for Arc<Lessee> {
    fn recall(&self, key: &[u8]) -> u64 {
        let mut recalls = self.recalls.lock();
        (self.post_recall)(key);
        *recalls += 1;
        *recalls
    }

    fn acknowledged_recalls(&self) -> u64 {
        self.returned.load(SeqCst)
    }
}

impl SlotGuard<'_> {
    pub fn lend(
        &mut self,
        key: &[u8],
        lessee: &Arc<Lessee>,
        term: Duration,
        now: Moment,
    ) -> LeaseGrant {
        if !self.has_lent() {
            self.store.copies.lending_slots.lock().insert(self.slot);
        }
        let fresh = Version(fastrand::u64(..) >> 1);
        self.change_interests(|it| it.lent.get_mut().grant(key, lessee.clone(), term, fresh, now))
    }

    #[inline]
    pub fn has_lent(&self) -> bool {
        self.contents.interests.as_ref().is_some_and(|it| !it.lent.borrow().is_empty())
    }

    pub(super) fn is_lent(&self, key: &[u8]) -> bool {
        self.contents.interests.as_ref().is_some_and(|it| it.lent.borrow().is_tracked(key))
    }

    /// Asks for the key back, and returns whether nobody has it. The caller tries again until then.
    pub fn recall(&self, key: &[u8]) -> bool {
        self.with_ledger(|ledger, now| ledger.recall(key, now)).unwrap_or(true)
    }

    /// The request that recalled the key has all that it needs, and runs now.
    pub fn end_recall(&self, key: &[u8]) {
        self.with_ledger(|ledger, now| ledger.end_recall(key, now));
    }

    /// `recall`, for every key.
    pub fn recall_all(&self) -> bool {
        self.with_ledger(LeaseTable::recall_all).unwrap_or(true)
    }

    /// Comes before anybody can learn of a change to the key.
    pub(super) fn reclaim(&self, key: &[u8]) {
        wait_until(|| self.recall(key));
        self.with_ledger(|ledger, now| ledger.record_write(key, now));
    }

    /// `reclaim`, for every key.
    pub(super) fn reclaim_all(&mut self) {
        if self.has_lent() {
            wait_until(|| self.recall_all());
            self.change_interests(|interests| interests.lent.take());
        }
    }

    fn with_ledger<R>(
        &self,
        work: impl FnOnce(&mut LeaseTable<Arc<Lessee>>, Moment) -> R,
    ) -> Option<R> {
        let mut ledger = self.contents.interests.as_ref()?.lent.borrow_mut();
        (!ledger.is_empty()).then(|| work(&mut ledger, Moment::now()))
    }

    /// If the copy is good, reads of its names find it until the slot is unlocked.
    pub fn show_copy(&mut self, original: &[u8], began: Moment, now: Moment) -> CopyLookup<Entry> {
        if let Some((key, value)) = self.shown.as_ref().and_then(|it| it.get_key_value(original)) {
            return CopyLookup::Hit(key.clone(), value.clone());
        }
        let mut shelf = self.store.copies.shelf.lock();
        let (look, has_asks) = (shelf.lookup(original, began, now), shelf.has_requests());
        drop(shelf);
        if has_asks {
            self.store.copies.errands.notify_one();
        }
        if let CopyLookup::Hit(key, value) = &look {
            self.shown.get_or_insert_default().insert(key.clone(), value.clone());
        }
        look
    }

    #[inline]
    pub fn shows_copies(&self) -> bool {
        self.shown.is_some()
    }

    /// The original's name, if this is that of a copy. A real key that has such a name stays one.
    #[inline]
    pub fn original_of<'k>(&self, name: &'k [u8]) -> Option<&'k [u8]> {
        lease::original_of(name).filter(|_| self.table().get(name).is_none())
    }

    #[inline]
    pub(super) fn shown_copy(&self, name: &[u8]) -> Option<&Entry> {
        self.shown.as_ref()?.get(self.original_of(name)?)?.as_ref()
    }
}

impl Store {
    /// Blocks until no key is out. The caller has seen to it that no more are lent.
    pub fn recall_loans(&self) {
        let slots = self.copies.lending_slots.lock().clone();
        let is_back = |slot| self.lock(slot, UnixMillis::now()).recall_all();
        wait_until(|| slots.iter().filter(|&slot| !is_back(slot)).count() == 0);
    }

    /// Forgets the copies and the loans that nobody uses any more.
    pub fn tidy_copies(&self) {
        self.copies.shelf.lock().remove_idle(Moment::now());
        let slots = self.copies.lending_slots.lock().clone();
        for mut db in slots.iter().filter_map(|slot| self.try_lock(slot, UnixMillis::now()).ok()) {
            db.change_interests(|interests| interests.lent.get_mut().remove_idle(Moment::now()));
            if !db.has_lent() {
                self.copies.lending_slots.lock().remove(db.slot);
            }
        }
    }
}

fn wait_until(is_done: impl Fn() -> bool) {
    if !is_done() {
        block_in_place(|| {
            while !is_done() {
                std::thread::sleep(RECALL_PAUSE);
            }
        });
    }
}
