//! Copies of hot keys: the leases on a slot's own keys, and the copies that this node holds of
//! other nodes' keys. `lease/` has the rules.
//!
//! A write normally recalls the leases on its keys before it starts, and is parked meanwhile. The
//! write API is the safety net. If a key changes while it is still leased, as by FLUSHALL or a
//! script that did not declare it, the slot stays locked until the lease has ended, so nobody sees
//! the change before then.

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
use crate::slot::{Database, SlotSet};
use crate::util::time::{Moment, UnixMillis};
use crate::util::worker::block_in_place;
use crate::value::Entry;

/// How long a thread sleeps between its checks whether a recall has finished.
const RECALL_PAUSE: Duration = Duration::from_micros(100);

/// The node-wide state of copies, both as their holder and as the owner of their keys.
#[derive(Default)]
pub struct Copies {
    /// The copies that this node holds. No other lock is taken under this one.
    pub cache: Mutex<CopyCache<Entry>>,
    /// Notified when the cache has leases to request.
    pub requests_pending: Notify,
    /// Notified when a copy has arrived, or a recall has been acknowledged.
    pub changed: Notify,
    /// The number of recalls that holders have acknowledged.
    pub recalls: AtomicU64,
    /// The slots that may have leased keys.
    slots_with_leases: Mutex<SlotSet>,
}

/// The copies that one command, transaction or script reads, by their originals' names.
pub(super) type PinnedCopies = HashMap<Arc<[u8]>, Option<Entry>>;

/// A function that sends the recall of a key to a holder.
type SendRecall = dyn Fn(&[u8]) + Send + Sync;

/// A connection from another node that holds copies of this node's keys.
pub struct CopyHolder {
    send_recall: Box<SendRecall>,
    recalls_sent: Mutex<u64>,
    recalls_acknowledged: AtomicU64,
}

impl CopyHolder {
    pub fn new(send_recall: impl Fn(&[u8]) + Send + Sync + 'static) -> CopyHolder {
        CopyHolder {
            send_recall: Box::new(send_recall),
            recalls_sent: 0.into(),
            recalls_acknowledged: 0.into(),
        }
    }

    /// Records that the holder has acknowledged the oldest of its recalls.
    pub fn acknowledge_recall(&self, store: &Store) {
        let sent = *self.recalls_sent.lock();
        let one_more = |count: u64| Some(sent.min(count + 1));
        let _ = self.recalls_acknowledged.fetch_update(SeqCst, SeqCst, one_more);
        store.copies.recalls.fetch_add(1, SeqCst);
        store.copies.changed.notify_waiters();
    }
}

impl PartialEq for CopyHolder {
    fn eq(&self, other: &CopyHolder) -> bool {
        std::ptr::eq(self, other)
    }
}

impl LeaseHolder for Arc<CopyHolder> {
    fn recall(&self, key: &[u8]) -> u64 {
        let mut sent = self.recalls_sent.lock();
        (self.send_recall)(key);
        *sent += 1;
        *sent
    }

    fn acknowledged_recalls(&self) -> u64 {
        self.recalls_acknowledged.load(SeqCst)
    }
}

impl SlotGuard<'_> {
    /// Grants or renews a holder's lease on `key`.
    pub fn grant_lease(
        &mut self,
        key: &[u8],
        holder: &Arc<CopyHolder>,
        term: Duration,
        now: Moment,
    ) -> LeaseGrant {
        if !self.has_leases() {
            self.store.copies.slots_with_leases.lock().insert(self.slot);
        }
        let fresh = Version(fastrand::u64(..) >> 1);
        self.change_side_tables(|tables| {
            tables.leases.get_mut().grant(key, holder.clone(), term, fresh, now)
        })
    }

    /// Returns whether any key of the slot may be leased.
    #[inline]
    pub fn has_leases(&self) -> bool {
        self.side_tables().is_some_and(|tables| !tables.leases.borrow().is_empty())
    }

    pub(super) fn is_leased(&self, key: &[u8]) -> bool {
        self.side_tables().is_some_and(|tables| tables.leases.borrow().is_tracked(key))
    }

    /// Recalls the key's leases, and returns whether all have ended. The caller tries again until
    /// they have.
    pub fn recall(&self, key: &[u8]) -> bool {
        self.with_leases(|leases, now| leases.recall(key, now)).unwrap_or(true)
    }

    /// Records that the request that recalled the key runs now, so that leases can resume soon.
    pub fn end_recall(&self, key: &[u8]) {
        self.with_leases(|leases, now| leases.end_recall(key, now));
    }

    /// Recalls the leases on every key, and returns whether all have ended.
    pub fn recall_all(&self) -> bool {
        self.with_leases(LeaseTable::recall_all).unwrap_or(true)
    }

    /// Blocks until the key's leases have ended. It must be called before anybody can learn of a
    /// change to the key.
    pub(super) fn wait_for_recall(&self, key: &[u8]) {
        wait_until(|| self.recall(key));
        self.with_leases(|leases, now| leases.record_write(key, now));
    }

    /// Blocks until the leases on every key have ended.
    pub(super) fn wait_for_all_recalls(&mut self) {
        if self.has_leases() {
            wait_until(|| self.recall_all());
            self.change_side_tables(|tables| tables.leases.take());
        }
    }

    /// Calls `work` on the slot's lease table, unless that is empty.
    fn with_leases<R>(
        &self,
        work: impl FnOnce(&mut LeaseTable<Arc<CopyHolder>>, Moment) -> R,
    ) -> Option<R> {
        let mut leases = self.side_tables()?.leases.borrow_mut();
        if leases.is_empty() {
            return None;
        }
        Some(work(&mut leases, Moment::now()))
    }

    /// Looks up this node's copy of `original` for a request that started at `began`. If the copy
    /// is valid, reads of its names find it until the slot is unlocked.
    pub fn pin_copy(&mut self, original: &[u8], began: Moment, now: Moment) -> CopyLookup<Entry> {
        if let Some((key, value)) =
            self.pinned_copies.as_ref().and_then(|pinned| pinned.get_key_value(original))
        {
            return CopyLookup::Hit(key.clone(), value.clone());
        }
        let mut cache = self.store.copies.cache.lock();
        let lookup = cache.lookup(original, began, now);
        let has_requests = cache.has_requests();
        drop(cache);
        if has_requests {
            self.store.copies.requests_pending.notify_one();
        }
        if let CopyLookup::Hit(key, value) = &lookup {
            self.pinned_copies.get_or_insert_default().insert(key.clone(), value.clone());
        }
        lookup
    }

    #[inline]
    pub fn has_pinned_copies(&self) -> bool {
        self.pinned_copies.is_some()
    }

    /// Returns the original's name, if `name` is that of a copy. A real key that has such a name is
    /// no copy.
    #[inline]
    pub fn original_of<'k>(&self, name: &'k [u8]) -> Option<&'k [u8]> {
        let original = lease::original_of(name)?;
        if self.table().get(name).is_some() { None } else { Some(original) }
    }

    #[inline]
    pub(super) fn pinned_copy(&self, name: &[u8]) -> Option<&Entry> {
        let pinned = self.pinned_copies.as_ref()?;
        if self.database != Database::ZERO {
            return None;
        }
        pinned.get(self.original_of(name)?)?.as_ref()
    }
}

impl Store {
    /// Blocks until all leases have ended. The caller must have made sure that no more are granted.
    pub fn recall_all_leases(&self) {
        let slots = self.copies.slots_with_leases.lock().clone();
        wait_until(|| {
            // Each attempt visits every slot, so that the recalls overlap.
            let mut have_ended = true;
            for slot in slots.iter() {
                have_ended &= self.lock(slot, UnixMillis::now()).recall_all();
            }
            have_ended
        });
    }

    /// Forgets the copies and the leases that nobody uses any more.
    pub fn remove_idle_copies(&self) {
        self.copies.cache.lock().remove_idle(Moment::now());
        let slots = self.copies.slots_with_leases.lock().clone();
        for mut db in slots.iter().filter_map(|slot| self.try_lock(slot, UnixMillis::now()).ok()) {
            db.change_side_tables(|tables| tables.leases.get_mut().remove_idle(Moment::now()));
            if !db.has_leases() {
                self.copies.slots_with_leases.lock().remove(db.slot);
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
