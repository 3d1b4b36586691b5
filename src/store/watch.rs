//! Who cares about which keys of a slot.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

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
    /// Keys that a MIGRATE is sending.
    pub in_flight: HashSet<Box<[u8]>>,
}

impl Interests {
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty() && self.in_flight.is_empty()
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

    pub fn key_changed(&self, key: &[u8]) {
        for watch in self.watches.get(key).into_iter().flatten() {
            watch.broken.store(true, Relaxed);
        }
    }

    pub fn watched_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.watches.keys().map(|key| &**key)
    }
}
