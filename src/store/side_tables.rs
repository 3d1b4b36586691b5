//! The state that a slot keeps under its lock besides its keys.

use std::cell::RefCell;
use std::sync::Arc;

use super::copies::CopyHolder;
use super::discard::DiscardedKeys;
use super::guard::SlotGuard;
use super::key_locks::KeyLock;
use super::key_map::KeyMap;
use super::lease::LeaseTable;
use super::migration_buffer::SlotMigration;
use super::refills::Refills;
use super::tracking::Readers;
use super::waiters::{ArrivalOrder, WaitQueue};
use super::watch::WatchedKeys;

/// Everything that a write to a slot may have to update besides the keys.
///
/// Most slots have none of it. So it is allocated only while it is not empty, and a write to such a
/// slot checks one pointer.
#[derive(Default)]
pub(super) struct SideTables {
    pub watches: WatchedKeys,
    /// The clients that are blocked on each key, like Redis's `blocking_keys`.
    pub queues: KeyMap<WaitQueue>,
    pub arrival_order: ArrivalOrder,
    /// The keys of `queues` that are ready for a waiter that cannot run just now.
    pub held_up: KeyMap<()>,
    /// The keys that MIGRATE and slow writes have locked. A lock covers its names in all databases.
    pub key_locks: Vec<KeyLock>,
    /// The number of slow writes that are under way. Each has one of `key_locks`.
    pub slow_writes: usize,
    /// The whole-slot move that is sending the slot away.
    pub migration: Option<SlotMigration>,
    /// The discarded keys whose deletions have yet to be propagated.
    pub discarded: Vec<DiscardedKeys>,
    pub refills: RefCell<Refills>,
    /// The clients that cache each key, for CLIENT TRACKING. As in Redis, it goes by the name
    /// alone, in whichever database.
    pub readers: RefCell<Readers>,
    /// The leases under which other nodes serve copies of keys of database 0.
    pub leases: RefCell<LeaseTable<Arc<CopyHolder>>>,
}

impl SideTables {
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
            && self.queues.is_empty()
            && self.key_locks.is_empty()
            && self.migration.is_none()
            && self.discarded.is_empty()
            && self.refills.borrow().is_empty()
            && self.readers.borrow().count_keys() == 0
            && self.leases.borrow().is_empty()
    }
}

impl SlotGuard<'_> {
    #[inline]
    pub(super) fn side_tables(&self) -> Option<&SideTables> {
        self.contents.side_tables.as_deref()
    }

    /// Returns the keys of the selected database that clients watch or are blocked on.
    pub(super) fn awaited_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.side_tables().into_iter().flat_map(|tables| {
            tables.watches.keys(self.database).chain(tables.queues.keys(self.database))
        })
    }

    /// Calls `change` on the side tables. They are allocated if need be, and freed if left empty.
    pub(super) fn change_side_tables<R>(&mut self, change: impl FnOnce(&mut SideTables) -> R) -> R {
        let result = change(self.contents.side_tables.get_or_insert_default());
        self.contents.side_tables.take_if(|tables| tables.is_empty());
        result
    }
}
