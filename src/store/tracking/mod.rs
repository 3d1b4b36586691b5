//! CLIENT TRACKING: which clients cache which keys, and the invalidations for those.
//!
//! A read is recorded, and an invalidation is sent, under the key's slot lock, so no change can
//! fall between a read and its record. Only BCAST mode takes a node-wide lock, and only for
//! reading.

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
use crate::memory::lazyfree;
use crate::slot::{Database, Slot};
use crate::util::stripes::CacheLine;
use crate::util::worker::{block_in_place, block_in_place_if};
pub(super) use readers::Readers;

/// The most keys that are invalidated by name in one step.
const BATCH_KEYS: usize = 1024;

/// The id of the client that made a change, for NOLOOP.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Author(pub u64);

/// The cache of a client that has tracking on. Its methods are called under slots' locks.
pub trait ClientCache: Send + Sync {
    /// Returns whether the client still tracks keys. Once that is false, it stays so.
    fn is_open(&self) -> bool;
    /// Returns the client whose changes cause no invalidations, with NOLOOP.
    fn ignored(&self) -> Option<Author>;
    fn invalidate(&self, keys: &[&[u8]]);
    /// Invalidates keys of `database` that one of the client's BCAST prefixes covers.
    fn invalidate_by_prefix(&self, database: Database, keys: &[&[u8]]);
    fn invalidate_all(&self);
}

/// The node-wide state of tracking. Each slot keeps the readers of its own keys.
pub struct ClientCaches {
    /// All caches, by their addresses in memory.
    all: Mutex<BTreeMap<usize, Arc<dyn ClientCache>>>,
    /// The caches in BCAST mode, by the prefixes that they follow.
    by_prefix: RwLock<BTreeMap<Box<[u8]>, CacheList>>,
    has_prefixes: AtomicBool,
    /// The setting `tracking-table-max-keys`. 0 means no limit.
    max_keys: AtomicUsize,
    counts: CacheLine<Counts>,
    /// The number of tracked keys in each slot.
    keys_by_slot: Box<[AtomicU32]>,
    /// Held by the one thread that is enforcing `max_keys`.
    trimming: Mutex<()>,
}

#[derive(Default)]
struct Counts {
    keys: AtomicUsize,
    /// The number of pairs of a key and a cache.
    items: AtomicUsize,
    bytes: AtomicUsize,
}

type CacheList = Vec<Arc<dyn ClientCache>>;

/// The keys that one command or transaction has changed in one database.
#[derive(Default)]
pub(super) struct Changes {
    database: Database,
    /// Each key with its author, if it had only one.
    keys: BTreeMap<Box<[u8]>, Option<Author>>,
}

impl ClientCaches {
    pub(super) fn new() -> ClientCaches {
        ClientCaches {
            all: Mutex::default(),
            by_prefix: RwLock::default(),
            has_prefixes: AtomicBool::new(false),
            max_keys: AtomicUsize::new(0),
            counts: CacheLine::default(),
            keys_by_slot: Slot::all().map(|_| AtomicU32::new(0)).collect(),
            trimming: Mutex::default(),
        }
    }

    pub fn add(&self, cache: Arc<dyn ClientCache>) {
        self.all.lock().insert(address(&*cache), cache);
    }

    /// Sends `cache` an invalidation for every key that starts with `prefix`, from now on.
    pub fn add_prefix(&self, cache: Arc<dyn ClientCache>, prefix: &[u8]) {
        let mut by_prefix = self.by_prefix.write();
        by_prefix.entry(prefix.into()).or_default().push(cache);
        self.has_prefixes.store(true, SeqCst);
    }

    /// Unregisters a cache and its prefixes. The records of what it has read go later, as their
    /// keys change or room is needed.
    pub fn remove<'p>(&self, cache: &dyn ClientCache, prefixes: impl Iterator<Item = &'p [u8]>) {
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

    /// Sends the changed keys to the caches in BCAST mode, in one message for each prefix.
    fn broadcast(&self, changes: &Changes) {
        for (prefix, followers) in self.by_prefix.read().iter() {
            let from = (std::ops::Bound::Included(&**prefix), std::ops::Bound::Unbounded);
            let matching =
                changes.keys.range::<[u8], _>(from).take_while(|(key, _)| key.starts_with(prefix));
            if matching.clone().next().is_none() {
                continue;
            }
            for cache in followers {
                let wanted =
                    matching.clone().filter(|(_, author)| wants_invalidation(&**cache, **author));
                let keys: Vec<_> = wanted.map(|(key, _)| &**key).collect();
                if !keys.is_empty() {
                    cache.invalidate_by_prefix(changes.database, &keys);
                }
            }
        }
    }
}

impl SlotGuard<'_> {
    /// Records that `cache` must be invalidated at the next change to `key`, which need not exist.
    pub fn track(&mut self, key: &[u8], cache: &Arc<dyn ClientCache>) {
        self.contents.side_tables.get_or_insert_default();
        self.change_readers(|readers| {
            readers.has_other_databases |= self.database != Database::ZERO;
            readers.add(key, cache);
        });
    }

    /// Sends an invalidation to each cache that has read `key`.
    pub(super) fn invalidate_readers(&self, key: &[u8], event: Event) {
        for cache in self.change_readers(|readers| readers.remove(key)) {
            if wants_invalidation(&*cache, self.author_of(event)) {
                cache.invalidate(&[key]);
            }
        }
    }

    /// Saves a changed key for the caches in BCAST mode, which get all the keys of a command or
    /// transaction together, as long as it stays in one database.
    #[cold]
    pub(super) fn note_for_broadcast(&self, key: &[u8], event: Event) {
        if self.store.is_concealed(self.slot) {
            return;
        }
        if self.with_deferred(|deferred| deferred.changes.database != self.database) {
            self.broadcast_changes();
        }
        let author = self.author_of(event);
        let count = self.with_deferred(|deferred| {
            deferred.changes.database = self.database;
            let sole_author = deferred.changes.keys.entry(key.into()).or_insert(author);
            if *sole_author != author {
                *sole_author = None;
            }
            deferred.changes.keys.len()
        });
        if count >= BATCH_KEYS {
            self.broadcast_changes();
        }
    }

    pub(super) fn broadcast_changes(&self) {
        let changes = self.with_deferred(|deferred| std::mem::take(&mut deferred.changes));
        if !changes.keys.is_empty() {
            self.store.client_caches.broadcast(&changes);
        }
    }

    /// Invalidates all the slot's tracked keys, because this node will not see their changes any
    /// more.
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

    /// Invalidates everything in the caches in BCAST mode. Nothing records which of the slot's keys
    /// they hold, which may include missing ones.
    pub(super) fn invalidate_broadcast_caches(&self) {
        if self.store.client_caches.has_prefixes() {
            let by_prefix = self.store.client_caches.by_prefix.read();
            readers::distinct(by_prefix.values().flatten())
                .for_each(|cache| cache.invalidate_all());
        }
    }

    /// Invalidates the tracked keys that are missing, if the slot is moving key by key. The target
    /// may create those keys without this node's knowledge.
    pub(super) fn invalidate_misses_if_migrating(&mut self) {
        let count = self.change_readers(|readers| readers.count_keys());
        if count == 0 || !matches!(self.store.route(self.slot), Route::Migrating { .. }) {
            return;
        }
        block_in_place_if(count > BATCH_KEYS, || {
            let missing: Vec<Box<[u8]>> = self.change_readers(|readers| {
                let present = self.tables().get(Database::ZERO);
                let may_be_missing =
                    |key: &&[u8]| readers.has_other_databases || present.get(key).is_none();
                readers.iter().map(|(key, _)| key).filter(may_be_missing).map(Box::from).collect()
            });
            missing.iter().for_each(|key| self.invalidate_unchanged(key));
        });
    }

    /// Drops the slot's tracking records without invalidations, which the caller sends in another
    /// way.
    pub(super) fn forget_readers(&mut self) {
        let readers = self.take_readers();
        if readers.count_keys() > 0 {
            lazyfree::free(readers);
        }
    }

    /// Returns who made a change. An expiry or an eviction is nobody's doing, whoever came across
    /// the key.
    fn author_of(&self, event: Event) -> Option<Author> {
        if event.is_expiry || event.class == EventClass::EVICTED { None } else { self.author }
    }

    /// Invalidates a key that has not changed, and so stops tracking it.
    fn invalidate_unchanged(&self, key: &[u8]) {
        let caches = self.change_readers(|readers| readers.remove(key));
        caches.iter().for_each(|cache| cache.invalidate(&[key]));
    }

    fn take_readers(&mut self) -> Readers {
        self.change_readers(std::mem::take)
    }

    /// Calls `change` on the slot's readers, and keeps the node's counts in step. It does nothing
    /// in a slot without side tables.
    fn change_readers<R: Default>(&self, change: impl FnOnce(&mut Readers) -> R) -> R {
        let Some(tables) = self.side_tables() else { return R::default() };
        let mut readers = tables.readers.borrow_mut();
        let old_keys = readers.count_keys();
        let old_items = readers.count_items();
        let old_bytes = readers.memory_bytes();
        let result = change(&mut readers);
        let keys = readers.count_keys();
        let items = readers.count_items();
        if keys != old_keys || items != old_items {
            let caches = &self.store.client_caches;
            // Adding a difference that has wrapped around subtracts.
            let counts = &caches.counts.0;
            counts.keys.fetch_add(keys.wrapping_sub(old_keys), Relaxed);
            counts.items.fetch_add(items.wrapping_sub(old_items), Relaxed);
            counts.bytes.fetch_add(readers.memory_bytes().wrapping_sub(old_bytes), Relaxed);
            caches.keys_by_slot[self.slot.index()].store(keys as u32, Relaxed);
            if keys == 0 {
                // Having deferred work makes the unlock drop the side tables if they are empty.
                self.with_deferred(|_| ());
            }
        }
        result
    }
}

/// Returns whether `cache` wants an invalidation for a change that `author` made.
fn wants_invalidation(cache: &dyn ClientCache, author: Option<Author>) -> bool {
    author.is_none() || cache.ignored() != author
}

fn address(cache: &dyn ClientCache) -> usize {
    std::ptr::from_ref(cache).addr()
}
