//! WATCH: which clients watch which keys of a slot.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::guard::SlotGuard;
use super::key_map::KeyMap;
use crate::slot::Database;

/// One client's WATCH, over any number of keys.
#[derive(Default)]
pub struct Watch {
    broken: AtomicBool,
}

impl Watch {
    /// Returns whether a watched key has changed, so that EXEC must fail. The answer is reliable
    /// under the locks of the watched slots.
    pub fn is_broken(&self) -> bool {
        self.broken.load(Relaxed)
    }
}

/// The watches on each key of one slot.
#[derive(Default)]
pub(super) struct WatchedKeys(KeyMap<RefCell<Watches>>);

/// The watches that a change to one key has yet to break, by their addresses.
type Watches = ahash::HashMap<usize, Arc<Watch>>;

impl WatchedKeys {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keys(&self, database: Database) -> impl Iterator<Item = &[u8]> {
        self.0.keys(database)
    }

    /// Breaks every watch on `key`. It also forgets them, so that later writes do not visit them
    /// again.
    fn break_key(&self, database: Database, key: &[u8]) {
        let Some(watches) = self.0.get(database, key) else { return };
        if watches.borrow().is_empty() {
            return;
        }
        for watch in watches.take().into_values() {
            watch.broken.store(true, Relaxed);
        }
    }

    fn add(&mut self, database: Database, key: &[u8], watch: &Arc<Watch>) -> bool {
        if watch.is_broken() {
            return false;
        }
        let watches = self.0.get_or_default(database, key).get_mut();
        watches.insert(Arc::as_ptr(watch).addr(), watch.clone()).is_none()
    }

    fn remove(&mut self, database: Database, key: &[u8], watch: &Arc<Watch>) {
        let Some(watches) = self.0.get_mut(database, key).map(RefCell::get_mut) else { return };
        watches.remove(&Arc::as_ptr(watch).addr());
        if watches.is_empty() {
            self.0.remove(database, key);
        }
    }
}

impl SlotGuard<'_> {
    /// Adds `key` to a client's WATCH, and returns whether it did. It does not if the key is in it
    /// already, or if the WATCH is broken, since its EXEC will fail in any case.
    pub fn watch(&mut self, key: &[u8], watch: &Arc<Watch>) -> bool {
        // Removing a key that had expired before the WATCH must not count as a change.
        self.expire_if_due(key);
        let database = self.database;
        self.change_side_tables(|tables| tables.watches.add(database, key, watch))
    }

    pub fn unwatch(&mut self, database: Database, key: &[u8], watch: &Arc<Watch>) {
        self.change_side_tables(|tables| tables.watches.remove(database, key, watch));
    }

    #[inline]
    pub fn has_watches(&self) -> bool {
        self.side_tables().is_some_and(|tables| !tables.watches.is_empty())
    }

    /// Makes the EXEC of each client that watches `key` fail. While there is an undo log, that
    /// waits until the changes are kept.
    pub(super) fn break_watches(&self, key: &[u8]) {
        if let Some(undo) = &self.undo {
            undo.borrow_mut().touched.insert(self.database, key, ());
        } else if let Some(tables) = self.side_tables() {
            tables.watches.break_key(self.database, key);
        }
    }
}
