//! One slot's part of the tracking table.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::{CacheList, ClientCache, address};
use crate::value::hash_key;

/// The caches that have read each key of a slot since it last changed.
///
/// The keys are in a tree in hash order, which never stops to rehash, and can give a key at random.
#[derive(Default)]
pub struct Readers {
    /// Each key's caches are sorted by address.
    keys: BTreeMap<(u64, Box<[u8]>), CacheList>,
    /// The number of pairs of a key and a cache.
    items: usize,
    key_bytes: usize,
    /// Whether any of the reads may have been outside database 0.
    pub has_other_databases: bool,
}

impl Readers {
    pub fn count_keys(&self) -> usize {
        self.keys.len()
    }

    pub fn count_items(&self) -> usize {
        self.items
    }

    pub fn memory_bytes(&self) -> usize {
        // The size of a key's item in the tree, whose nodes are about two thirds full.
        const ITEM_BYTES: usize = 80;
        self.key_bytes
            + self.keys.len() * ITEM_BYTES
            + self.items * size_of::<Arc<dyn ClientCache>>()
    }

    pub fn add(&mut self, key: &[u8], cache: &Arc<dyn ClientCache>) {
        let hashed_key = (hash_key(key), key.into());
        let caches = self.keys.entry(hashed_key).or_insert_with(|| {
            self.key_bytes += key.len();
            Vec::with_capacity(1)
        });
        let find = |caches: &[Arc<dyn ClientCache>]| {
            caches.binary_search_by_key(&address(&**cache), |other| address(&**other))
        };
        if find(caches).is_ok() {
            return;
        }
        let before = caches.len();
        // Closed caches go before the list grows, or a key that never changes would keep them all.
        if caches.len() == caches.capacity() {
            caches.retain(|other| other.is_open());
        }
        let (Ok(index) | Err(index)) = find(caches);
        caches.insert(index, cache.clone());
        self.items = self.items + caches.len() - before;
    }

    /// Stops tracking a key, and returns its readers. It allocates nothing unless the key is
    /// tracked.
    pub fn remove(&mut self, key: &[u8]) -> CacheList {
        let hash = hash_key(key);
        if self.first_from(hash).is_none_or(|(found, _)| *found != hash) {
            return Vec::new();
        }
        let Some(caches) = self.keys.remove(&(hash, key.into())) else { return Vec::new() };
        self.key_bytes -= key.len();
        self.items -= caches.len();
        caches
    }

    pub fn random_key(&self) -> Option<Box<[u8]>> {
        let found = self.first_from(fastrand::u64(..)).or_else(|| self.first_from(0));
        found.map(|(_, key)| key.clone())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[Arc<dyn ClientCache>])> {
        self.keys.iter().map(|((_, key), caches)| (&**key, &caches[..]))
    }

    /// Returns each cache that has read any key, once.
    pub fn caches(&self) -> impl Iterator<Item = &Arc<dyn ClientCache>> {
        distinct(self.keys.values().flatten())
    }

    /// Returns the first key whose hash is at least `hash`.
    fn first_from(&self, hash: u64) -> Option<&(u64, Box<[u8]>)> {
        self.keys.range((hash, Box::default())..).next().map(|(hashed_key, _)| hashed_key)
    }
}

pub fn distinct<'c>(
    caches: impl Iterator<Item = &'c Arc<dyn ClientCache>>,
) -> impl Iterator<Item = &'c Arc<dyn ClientCache>> {
    let mut seen = HashSet::new();
    caches.filter(move |cache| seen.insert(address(&***cache)))
}
