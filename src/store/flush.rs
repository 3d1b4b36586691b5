//! The part of the write API that replaces whole tables: for FLUSHALL, FLUSHDB and SWAPDB, and for
//! loading a snapshot.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::event::Event;
use super::guard::SlotGuard;
use super::locks::Locks;
use super::tables::SlotTables;
use crate::memory::lazyfree;
use crate::slot::{Database, Slot};
use crate::value::KeyTable;

/// Changes to all slots at once. The caller must have the multi-slot lock.
impl Locks<'_> {
    /// Deletes the keys of one database, or with `None` of all.
    pub fn clear_all(&mut self, database: Option<Database>) {
        for slot in Slot::all() {
            self.with(slot, |db| db.clear(database));
        }
        if database.is_none() {
            self.store.other_writes.reset(self.is_import_source);
        }
        self.store.client_caches.invalidate_all();
    }

    /// Replaces all keys by those of a snapshot, which has the tables of each slot.
    pub fn fill_all(&mut self, all_tables: impl IntoIterator<Item = SlotTables>) {
        for (slot, tables) in Slot::all().zip(all_tables) {
            self.with(slot, |db| db.fill(tables));
        }
        self.store.eviction.has_evicted_as_replica.store(false, Relaxed);
        self.store.client_caches.invalidate_all();
    }

    /// Exchanges the keys of two databases. It visits every key, and is only for loading.
    pub fn swap_databases(&mut self, one: Database, other: Database) {
        for slot in Slot::all() {
            self.with(slot, |db| {
                let mut swapped = SlotTables::default();
                for (from, table) in db.tables().iter() {
                    let to = match from {
                        from if from == one => other,
                        from if from == other => one,
                        from => from,
                    };
                    *swapped.get_mut(to) = table.clone();
                }
                db.fill(swapped);
            });
        }
        self.store.client_caches.invalidate_all();
    }
}

impl SlotGuard<'_> {
    /// Deletes the keys of one database, or with `None` of all, in bounded time.
    pub(super) fn clear(&mut self, database: Option<Database>) {
        self.forget_readers();
        self.void_refills(database);
        self.forget_discarded_keys(database);
        for (_, keys) in self.take_tables(database) {
            self.needs_commit |= self.is_propagating();
            let count = keys.len();
            self.store.lazyfree.free_keys(keys, count);
        }
    }

    /// Empties one database of the slot, or with `None` all, and returns the tables that had keys.
    /// Watchers and blocked clients see those keys as deleted.
    pub(super) fn take_tables(&mut self, only: Option<Database>) -> Vec<(Database, KeyTable)> {
        let mut databases = self.databases_with_keys();
        databases.retain(|&database| only.is_none_or(|only| only == database));
        if databases.is_empty() {
            return Vec::new();
        }
        self.wait_for_all_recalls();
        self.propagate_emptying(only);
        let take = |database| {
            let keys = self.in_database(database, |db| {
                let keys = db.take_table();
                for key in db.awaited_keys().filter(|key| keys.get(key).is_some()) {
                    db.signal_key(key, false, Event::DEL);
                }
                keys
            });
            (database, keys)
        };
        databases.into_iter().map(take).collect()
    }

    /// Replaces all keys by those of a snapshot. That breaks WATCHes, but publishes no event and
    /// wakes no blocked client.
    pub(super) fn fill(&mut self, tables: SlotTables) {
        self.wait_for_all_recalls();
        self.forget_readers();
        self.void_refills(None);
        self.forget_discarded_keys(None);
        for database in self.databases_with_keys() {
            self.in_database(database, |db| {
                db.break_watches_of_present_keys();
                lazyfree::free(db.take_table());
            });
        }
        for (database, keys) in tables.into_tables() {
            self.in_database(database, |db| db.put_table(keys));
        }
    }

    /// Returns the databases that have keys in the slot, in order.
    pub fn databases_with_keys(&self) -> Vec<Database> {
        self.tables().iter().map(|(database, _)| database).collect()
    }

    /// Takes the selected database's table out of the slot and out of all counts.
    fn take_table(&mut self) -> KeyTable {
        let keys = self.contents.tables.take(self.database);
        let counters = &self.store.counters[self.slot];
        counters.record_cow_bytes(keys.memory_bytes() as u64);
        counters.record_changes(keys.len() as u64);
        self.key_counts().reset();
        self.update_size_counters();
        self.store.big_keys.forget(self.slot, self.database);
        keys
    }

    /// Gives the selected database, which must be empty, a table.
    fn put_table(&mut self, keys: KeyTable) {
        let earliest = keys.earliest_deadline();
        *self.table_mut() = keys;
        self.update_size_counters();
        let counts = self.key_counts();
        for entry in self.table().iter() {
            counts.record_deadline(None, entry.deadline());
            self.store.formats.record(entry);
            self.note_new_key(entry);
            self.note_field_deadlines(false, Some(entry));
        }
        self.break_watches_of_present_keys();
        self.store.next_deadlines[self.slot].fetch_min(earliest.0, SeqCst);
    }

    fn break_watches_of_present_keys(&self) {
        for key in self.awaited_keys().filter(|key| self.table().get(key).is_some()) {
            self.break_watches(key);
        }
    }
}
