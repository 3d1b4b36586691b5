//! Which clients cache which keys, and telling them when those change.
//!
//! A read is noted, and a change is told, under the key's slot lock, so no change can fall between
//! a read and its note. Only caches that follow prefixes meet a node-wide lock, and only for reading.

mod readers;
mod trim;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use parking_lot::{Mutex, RwLock};

use super::event::{Event, EventClass};
use super::guard::SlotGuard;
use super::route::Route;
use super::slots::CacheLine;
use crate::memory::lazyfree;
use crate::slot::Slot;
use crate::util::worker::{block_in_place, block_in_place_if};
pub(super) use readers::Readers;

/// The most keys that are named in one go.
const BATCH_KEYS: usize = 1024;

/// The id of a client that made a change, for those who want no invalidations for their own writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Author(pub u64);

/// A client's cache. It is called under slots' locks.
pub trait Cache: Send + Sync {
    /// Once it is not, it never is again.
    fn is_open(&self) -> bool;
    /// The author of whose changes it wants no news.
    fn ignored(&self) -> Option<Author>;
    fn invalidate(&self, keys: &[&[u8]]);
    fn invalidate_all(&self);
}

/// All the caches of a node.
pub struct Caches {
    /// By address.
    all: Mutex<BTreeMap<usize, Arc<dyn Cache>>>,
    by_prefix: RwLock<BTreeMap<Box<[u8]>, Audience>>,
    has_prefixes: AtomicBool,
    /// 0 is no limit.
    max_keys: AtomicUsize,
    counts: CacheLine<Counts>,
    keys_by_slot: Box<[AtomicU32]>,
    trimming: Mutex<()>,
}

#[derive(Default)]
struct Counts {
    keys: AtomicUsize,
    /// Pairs of a key and a cache.
    items: AtomicUsize,
    bytes: AtomicUsize,
}

type Audience = Vec<Arc<dyn Cache>>;

/// The keys that one command or transaction has changed, each with its author if it had only one.
pub(super) type Changes = BTreeMap<Box<[u8]>, Option<Author>>;

impl Caches {
    pub(super) fn new() -> Caches {
        Caches {
            all: Mutex::default(),
            by_prefix: RwLock::default(),
            has_prefixes: AtomicBool::new(false),
            max_keys: AtomicUsize::new(0),
            counts: CacheLine::default(),
            keys_by_slot: Slot::all().map(|_| AtomicU32::new(0)).collect(),
            trimming: Mutex::default(),
        }
    }

    pub fn add(&self, cache: Arc<dyn Cache>) {
        self.all.lock().insert(address(&*cache), cache);
    }

    /// From now on it hears of every key that starts with `prefix`.
    pub fn follow(&self, cache: Arc<dyn Cache>, prefix: &[u8]) {
        let mut by_prefix = self.by_prefix.write();
        by_prefix.entry(prefix.into()).or_default().push(cache);
        self.has_prefixes.store(true, SeqCst);
    }

    /// The notes of what it has read go by and by, as their keys change or room is needed.
    pub fn remove<'p>(&self, cache: &dyn Cache, prefixes: impl Iterator<Item = &'p [u8]>) {
        self.all.lock().remove(&address(cache));
        for prefix in prefixes {
            let mut by_prefix = self.by_prefix.write();
            let Some(followers) = by_prefix.get_mut(prefix) else { continue };
            followers.retain(|other| address(&**other) != address(cache));
            if followers.is_empty() {
                by_prefix.remove(prefix);
            }
            self.has_prefixes.store(!by_prefix.is_empty(), SeqCst);
        }
    }

    pub fn count(&self) -> usize {
        self.all.lock().len()
    }

    pub fn count_keys(&self) -> usize {
        self.counts.0.keys.load(Relaxed)
    }

    pub fn count_items(&self) -> usize {
        self.counts.0.items.load(Relaxed)
    }

    pub fn memory_bytes(&self) -> usize {
        self.counts.0.bytes.load(Relaxed)
    }

    pub fn count_prefixes(&self) -> usize {
        self.by_prefix.read().len()
    }

    #[inline]
    pub(super) fn has_prefixes(&self) -> bool {
        self.has_prefixes.load(Relaxed)
    }

    pub(super) fn invalidate_all(&self) {
        self.all.lock().values().for_each(|cache| cache.invalidate_all());
    }

    /// Sends one message for each prefix.
    fn broadcast(&self, changes: &Changes) {
        for (prefix, followers) in self.by_prefix.read().iter() {
            let from = (std::ops::Bound::Included(&**prefix), std::ops::Bound::Unbounded);
            let matching =
                changes.range::<[u8], _>(from).take_while(|(key, _)| key.starts_with(prefix));
            if matching.clone().next().is_none() {
                continue;
            }
            for cache in followers {
                let news = matching.clone().filter(|(_, author)| minds(&**cache, **author));
                let keys: Vec<_> = news.map(|(key, _)| &**key).collect();
                if !keys.is_empty() {
                    cache.invalidate(&keys);
                }
            }
        }
    }
}

impl SlotGuard<'_> {
    /// Tells `cache` of the next change to `key`, which need not exist.
    pub fn track(&mut self, key: &[u8], cache: &Arc<dyn Cache>) {
        self.contents.interests.get_or_insert_default();
        self.change_readers(|readers| readers.add(key, cache));
    }

    /// Tells those who have read `key` that it has changed.
    pub(super) fn tell_readers(&self, key: &[u8], event: Event) {
        for cache in self.change_readers(|readers| readers.remove(key)) {
            if minds(&*cache, self.author_of(event)) {
                cache.invalidate(&[key]);
            }
        }
    }

    /// Those who follow prefixes hear of all of a command's or a transaction's keys together.
    #[cold]
    pub(super) fn note_for_broadcast(&self, key: &[u8], event: Event) {
        if self.store.is_concealed(self.slot) {
            return;
        }
        let author = self.author_of(event);
        let count = self.with_chores(|chores| {
            let known = chores.changes.entry(key.into()).or_insert(author);
            known.take_if(|known| Some(*known) != author);
            chores.changes.len()
        });
        if count >= BATCH_KEYS {
            self.broadcast_changes();
        }
    }

    pub(super) fn broadcast_changes(&self) {
        let changes = self.with_chores(|chores| std::mem::take(&mut chores.changes));
        if !changes.is_empty() {
            self.store.caches.broadcast(&changes);
        }
    }

    /// For a slot whose changes this node will not see any more.
    pub(super) fn invalidate_slot(&mut self) {
        let readers = self.take_readers();
        if readers.count_keys() > BATCH_KEYS {
            // So many messages might put a client over its output limit.
            block_in_place(|| readers.caches().for_each(|cache| cache.invalidate_all()));
            lazyfree::free(readers);
        } else {
            for (key, caches) in readers.iter() {
                caches.iter().for_each(|cache| cache.invalidate(&[key]));
            }
        }
    }

    /// Nothing says which of the slot's keys they hold, the missing ones included.
    pub(super) fn invalidate_followers(&self) {
        if self.store.caches.has_prefixes() {
            let by_prefix = self.store.caches.by_prefix.read();
            readers::distinct(by_prefix.values().flatten()).for_each(|it| it.invalidate_all());
        }
    }

    /// While a slot moves key by key, its missing keys are the target's to create.
    pub(super) fn invalidate_misses_if_migrating(&mut self) {
        let count = self.change_readers(|readers| readers.count_keys());
        if count == 0 || !matches!(self.store.route(self.slot), Route::Migrating { .. }) {
            return;
        }
        block_in_place_if(count > BATCH_KEYS, || {
            let missing: Vec<Box<[u8]>> = self.change_readers(|readers| {
                let keys = readers.iter().map(|(key, _)| key);
                keys.filter(|key| self.table().get(key).is_none()).map(Box::from).collect()
            });
            missing.iter().for_each(|key| self.invalidate_unchanged(key));
        });
    }

    /// For a slot whose readers are told in another way.
    pub(super) fn forget_readers(&mut self) {
        let readers = self.take_readers();
        if readers.count_keys() > 0 {
            lazyfree::free(readers);
        }
    }

    /// Returns who made a change. An expiry or an eviction is nobody's doing, whoever came across the key.
    fn author_of(&self, event: Event) -> Option<Author> {
        if event.class.intersects(EventClass::EXPIRED | EventClass::EVICTED) {
            None
        } else {
            self.author
        }
    }

    fn invalidate_unchanged(&self, key: &[u8]) {
        let caches = self.change_readers(|readers| readers.remove(key));
        caches.iter().for_each(|cache| cache.invalidate(&[key]));
    }

    fn take_readers(&mut self) -> Readers {
        self.change_readers(std::mem::take)
    }

    /// Keeps the node's counts in step. Does nothing in a slot without interests.
    fn change_readers<R: Default>(&self, change: impl FnOnce(&mut Readers) -> R) -> R {
        let Some(interests) = &self.contents.interests else { return R::default() };
        let (mut readers, caches) = (interests.readers.borrow_mut(), &self.store.caches);
        let (keys, items) = (readers.count_keys(), readers.count_items());
        let bytes = readers.memory_bytes();
        let result = change(&mut readers);
        if (keys, items) != (readers.count_keys(), readers.count_items()) {
            caches.counts.0.keys.fetch_add(readers.count_keys().wrapping_sub(keys), Relaxed);
            caches.counts.0.items.fetch_add(readers.count_items().wrapping_sub(items), Relaxed);
            caches.counts.0.bytes.fetch_add(readers.memory_bytes().wrapping_sub(bytes), Relaxed);
            caches.keys_by_slot[self.slot.index()].store(readers.count_keys() as u32, Relaxed);
            if readers.count_keys() == 0 {
                // Empty interests are dropped with the other chores.
                self.with_chores(|_| ());
            }
        }
        result
    }
}

fn minds(cache: &dyn Cache, author: Option<Author>) -> bool {
    author.is_none() || cache.ignored() != author
}

fn address(cache: &dyn Cache) -> usize {
    std::ptr::from_ref(cache).addr()
}
