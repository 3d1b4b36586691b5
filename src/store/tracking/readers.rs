//! Who has read which keys of one slot since they last changed.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::{Audience, Cache, address};
use crate::value::hash_key;

/// A tree in hash order never stops to rehash, and can give a key at random.
#[derive(Default)]
pub struct Readers {
    /// Each key's caches are sorted by address.
    keys: BTreeMap<(u64, Box<[u8]>), Audience>,
    items: usize,
    key_bytes: usize,
}

impl Readers {
    pub fn count_keys(&self) -> usize {
        self.keys.len()
    }

    pub fn count_items(&self) -> usize {
        self.items
    }

    pub fn memory_bytes(&self) -> usize {
        // A key's place in the tree, whose nodes are about two thirds full.
        const PLACE_BYTES: usize = 80;
        self.key_bytes + self.keys.len() * PLACE_BYTES + self.items * size_of::<Arc<dyn Cache>>()
    }

    pub fn add(&mut self, key: &[u8], cache: &Arc<dyn Cache>) {
        let place = (hash_key(key), key.into());
        let caches = self.keys.entry(place).or_insert_with(|| {
            self.key_bytes += key.len();
            Vec::with_capacity(1)
        });
        let find = |caches: &[Arc<dyn Cache>]| {
            caches.binary_search_by_key(&address(&**cache), |other| address(&**other))
        };
        if find(caches).is_ok() {
            return;
        }
        let before = caches.len();
        // Or a key that never changes would gather every client that ever read it.
        if caches.len() == caches.capacity() {
            caches.retain(|other| other.is_open());
        }
        let (Ok(place) | Err(place)) = find(caches);
        caches.insert(place, cache.clone());
        self.items = self.items + caches.len() - before;
    }

    /// Allocates nothing unless the key is there.
    pub fn remove(&mut self, key: &[u8]) -> Audience {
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

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[Arc<dyn Cache>])> {
        self.keys.iter().map(|((_, key), caches)| (&**key, &caches[..]))
    }

    /// Each one once.
    pub fn caches(&self) -> impl Iterator<Item = &Arc<dyn Cache>> {
        distinct(self.keys.values().flatten())
    }

    fn first_from(&self, hash: u64) -> Option<&(u64, Box<[u8]>)> {
        self.keys.range((hash, Box::default())..).next().map(|(place, _)| place)
    }
}

pub fn distinct<'c>(
    caches: impl Iterator<Item = &'c Arc<dyn Cache>>,
) -> impl Iterator<Item = &'c Arc<dyn Cache>> {
    let mut seen = HashSet::new();
    caches.filter(move |cache| seen.insert(address(&***cache)))
}
