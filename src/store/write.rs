//! The write API, through which every change to a key goes.
//!
//! It keeps sizes, the expiry index, WATCH, blocked clients, clients' caches and keyspace events up
//! to date, so that no handler can forget to. `propagate.rs` tells how a change reaches replicas
//! and the AOF.

use std::sync::atomic::Ordering::Relaxed;

use super::big_keys::Size;
use super::draft::Record;
use super::event::{Event, EventClass};
use super::guard::{SlotGuard, WrongType};
use crate::resp::cmd;
use crate::slot::Slot;
use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes};
use crate::util::time::UnixMillis;
use crate::value::{Collection, Entry, Found, Vacant};

/// The size above which a value is freed by the lazyfree thread.
pub(super) const LAZYFREE_BYTES: usize = 128 * 1024;
/// Roughly the number of bytes that one edit of a large value copies, if a frozen view shares it.
const CHUNK_BYTES: usize = 4096;

/// The deadline that a key has after it is given a new value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    Never,
    /// The key keeps its old deadline, as with KEEPTTL.
    Keep,
    At(UnixMillis),
}

impl SlotGuard<'_> {
    /// Sets `key` to a string, whatever type it had.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], text: PagedBytes<'_>, expiry: Expiry, event: Event) {
        let deadline = |old| match expiry {
            Expiry::Never => None,
            Expiry::Keep => old,
            Expiry::At(deadline) => Some(deadline),
        };
        match self.find(key) {
            Ok(found) => {
                if self.notifies_overwrites() && event == Event::SET {
                    self.notify_overwrite(found, "string");
                }
                let old = self.update(found, |entry| {
                    (entry.set_string(text, deadline(entry.deadline())), Some(event))
                });
                if let Some(old) = old {
                    self.dispose(old);
                }
            }
            Err(vacant) => self.add(vacant, Entry::with_string(key, text, deadline(None)), event),
        }
        if matches!(expiry, Expiry::At(_)) {
            self.notify(key, Event::EXPIRE);
        }
    }

    /// Overwrites part of the string at `key`, which is a string or missing.
    pub fn write_string(&mut self, key: &[u8], offset: usize, text: PagedBytes<'_>, event: Event) {
        self.edit_string(key, |entry| (entry.write_string(offset, text), Some(event)));
    }

    /// Does for a string what `edit` does for a collection. The key must be a string or missing.
    pub fn edit_string<R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut Entry) -> (R, Option<Event>),
    ) -> R {
        match self.find(key) {
            Ok(found) => self.update(found, change),
            Err(vacant) => {
                let mut entry = Entry::with_string(key, PagedBytes::EMPTY, None);
                let (result, event) = change(&mut entry);
                if let Some(event) = event {
                    self.add(vacant, entry, event);
                }
                result
            }
        }
    }

    /// Calls `change` on the collection at `key`, or on an empty one if the key is missing.
    ///
    /// Beside its result, `change` must return an event if, and only if, it changed something. A
    /// collection that it leaves empty is deleted. A hash is changed through `edit_hash` instead.
    #[inline]
    pub fn edit<T: Collection, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> (R, Option<Event>),
    ) -> Result<R, WrongType> {
        let lookup = self.find(key);
        let (result, emptied) = self.edit_at(lookup, key, change)?;
        if let Some(found) = emptied {
            self.remove(found, Event::DEL);
        }
        Ok(result)
    }

    /// Does what `edit` does, for a key that `find` has just looked up. If the collection is
    /// left empty, it returns where that is, and the caller must remove it.
    #[inline]
    pub(super) fn edit_at<T: Collection, R>(
        &mut self,
        lookup: Result<Found, Vacant>,
        key: &[u8],
        change: impl FnOnce(&mut T) -> (R, Option<Event>),
    ) -> Result<(R, Option<Found>), WrongType> {
        let found = match lookup {
            Ok(found) => found,
            Err(vacant) => {
                let mut collection = T::default();
                let (result, event) = change(&mut collection);
                if let Some(event) = event
                    && !collection.should_delete()
                {
                    self.add(vacant, Entry::with_object(key, collection.into(), None), event);
                }
                return Ok((result, None));
            }
        };
        if self.table().at(found).collection::<T>().is_none() {
            return Err(WrongType);
        }
        let (result, should_delete) = self.update(found, |entry| {
            let collection = entry.object_mut().and_then(T::of_mut).expect("checked above");
            let (result, event) = change(collection);
            ((result, collection.should_delete()), event)
        });
        Ok((result, should_delete.then_some(found)))
    }

    /// Sets `key` to a collection without a deadline, whatever type it had. An empty collection
    /// deletes the key.
    pub fn set_collection(&mut self, key: &[u8], collection: impl Collection, event: Event) {
        if collection.should_delete() {
            self.delete(key);
        } else {
            self.insert(Entry::with_object(key, collection.into(), None), event);
        }
    }

    /// Stores an entry, in place of any with its key.
    pub fn insert(&mut self, entry: Entry, event: Event) {
        match self.find(entry.key()) {
            Ok(found) => {
                if self.notifies_overwrites() && event != Event::UNANNOUNCED {
                    self.notify_overwrite(found, entry.type_name());
                }
                let old = self.update(found, |old| (std::mem::replace(old, entry), Some(event)));
                self.dispose(old);
            }
            Err(vacant) => self.add(vacant, entry, event),
        }
    }

    #[inline]
    fn notifies_overwrites(&self) -> bool {
        self.wants(EventClass::OVERWRITTEN | EventClass::TYPE_CHANGED)
    }

    /// Publishes that an entry's value is about to be replaced by one of the type `type_name`.
    #[cold]
    fn notify_overwrite(&self, found: Found, type_name: &str) {
        let old = self.table().at(found);
        self.notify(old.key(), Event::OVERWRITTEN);
        if old.type_name() != type_name {
            self.notify(old.key(), Event::TYPE_CHANGED);
        }
    }

    /// Sets or removes a key's deadline, and propagates that. A deadline that is not in the future
    /// deletes the key.
    pub fn set_deadline(&mut self, key: &[u8], deadline: Option<UnixMillis>) {
        let Ok(found) = self.find(key) else { return };
        if deadline.is_some_and(|deadline| self.is_past(deadline)) {
            self.remove(found, Event::DEL);
            return self.propagate(|| cmd!["UNLINK", key]);
        }
        let event = if deadline.is_some() { Event::EXPIRE } else { Event::PERSIST };
        self.update(found, |entry| (entry.set_deadline(deadline), Some(event)));
        match deadline {
            Some(deadline) => self.propagate(|| cmd!["PEXPIREAT", key, deadline.0]),
            None => self.propagate(|| cmd!["PERSIST", key]),
        }
    }

    /// Deletes a key, and returns whether it existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.delete_as(key, Event::DEL)
    }

    /// Deletes a key with another event than `del`, and returns whether it existed.
    pub fn delete_as(&mut self, key: &[u8], event: Event) -> bool {
        let Ok(found) = self.find(key) else {
            self.void_refill(key);
            return false;
        };
        self.remove(found, event);
        true
    }

    /// Evicts a key for `maxmemory`, and propagates its removal.
    pub fn evict(&mut self, key: &[u8]) {
        if let Ok(found) = self.find(key) {
            self.remove(found, Event::EVICTED);
            self.propagate(|| cmd!["UNLINK", key]);
            self.store.eviction.count_eviction(self.store.state());
        }
    }

    /// Finds a key in order to change it, like Redis's `lookupKeyWrite`. It first removes the key
    /// if it has expired.
    #[inline(always)]
    pub(super) fn find(&mut self, key: &[u8]) -> Result<Found, Vacant> {
        debug_assert!(Slot::of_key(key) == self.slot || self.is_draft());
        if self.undo.is_some() {
            self.save_for_undo(key);
        }
        let found = self.table().find(key)?;
        if !self.has_expired(self.table().at(found)) {
            return Ok(found);
        }
        self.expire(found, key)
    }

    /// Removes an expired key, and returns where a new entry for it would go.
    #[cold]
    fn expire(&mut self, found: Found, key: &[u8]) -> Result<Found, Vacant> {
        if self.table().at(found).deadline().is_some_and(|deadline| deadline < self.now()) {
            self.remove(found, Event::EXPIRED);
            self.store.expired_keys.0.fetch_add(1, Relaxed);
        } else {
            self.remove_expired_hash(found, key);
        }
        self.propagate_removal(key);
        self.table().find(key)
    }

    /// Inserts an entry for a key that is missing.
    fn add(&mut self, vacant: Vacant, entry: Entry, event: Event) {
        if self.is_draft() {
            self.draft_changed(entry.key(), event);
            return self.table_mut().insert(vacant, entry);
        }
        entry.set_usage(self.usage_after_write(entry.usage()));
        self.notify(entry.key(), Event::NEW);
        self.key_changed(&entry, None, true, event);
        self.note_field_deadlines(false, Some(&entry));
        self.note_new_key(&entry);
        self.table_mut().insert(vacant, entry);
        self.update_size_counters();
    }

    /// Installs the entry that a draft has left for a key, or deletes the key if it has left none.
    /// `lent_size` is the size of the value for which the slot has a stand-in, if it has one.
    pub(super) fn put(
        &mut self,
        key: &[u8],
        entry: Option<Entry>,
        event: Option<Event>,
        lent_size: Option<Size>,
    ) {
        let old_size =
            |db: &Self, found| lent_size.unwrap_or_else(|| Size::of(db.table().at(found)));
        let change = event.unwrap_or(Event::UNANNOUNCED);
        match (self.table().find(key), entry) {
            (Ok(found), Some(entry)) => {
                self.update_from(found, old_size(self, found), |old| (*old = entry, event));
            }
            (Ok(found), None) => {
                self.update_from(found, old_size(self, found), |_| ((), None));
                self.remove(found, change);
            }
            (Err(vacant), Some(entry)) => self.add(vacant, entry, change),
            (Err(_), None) => self.notify(key, change),
        }
    }

    /// Counts bytes that a write has dropped or overwritten, and that a view may keep alive.
    pub fn record_cow_bytes(&self, bytes: usize) {
        if self.is_draft() {
            self.log_in_draft(&[], Record::Dropped(bytes));
        } else {
            self.store.counters[self.slot].record_cow_bytes(bytes as u64);
        }
    }

    /// Tells of a further change to a key, whose final entry has been put already.
    pub(super) fn signal_again(&self, key: &[u8], event: Event) {
        match self.table().get(key) {
            Some(entry) => self.key_changed(entry, entry.deadline(), true, event),
            None => self.notify(key, event),
        }
    }

    /// Stands for `key_changed` in a draft.
    #[cold]
    fn draft_changed(&self, key: &[u8], event: Event) {
        if !event.is_expiry {
            self.has_changed.set(true);
        }
        self.log_in_draft(key, Record::Changed(event));
    }

    /// Calls `change` on an existing entry, and accounts for what it did.
    #[inline]
    pub(super) fn update<R>(
        &mut self,
        found: Found,
        change: impl FnOnce(&mut Entry) -> (R, Option<Event>),
    ) -> R {
        self.update_from(found, Size::of(self.table().at(found)), change)
    }

    /// Works like `update`, for an entry that has been counted as `old_size`.
    #[inline]
    fn update_from<R>(
        &mut self,
        found: Found,
        old_size: Size,
        change: impl FnOnce(&mut Entry) -> (R, Option<Event>),
    ) -> R {
        let old = self.table().at(found);
        let old_deadline = old.deadline();
        let old_usage = old.usage();
        let old_table_bytes = self.table().memory_bytes();
        let counters = &self.store.counters[self.slot];
        let is_draft = self.is_draft();
        let (result, event) = self.table_mut().update_with_size(found, old_size.bytes, |entry| {
            // A view may share a large value's chunks long after its entry was copied.
            if (entry.is_shared() || old_size.bytes > CHUNK_BYTES) && !is_draft {
                counters.record_cow_bytes(old_size.bytes.min(CHUNK_BYTES) as u64);
            }
            change(entry)
        });
        let entry = self.table().at(found);
        if is_draft {
            if let Some(event) = event {
                self.draft_changed(entry.key(), event);
            }
            return result;
        }
        entry.set_usage(if self.touches_keys {
            self.usage_after_write(old_usage)
        } else {
            old_usage
        });

        if let Some(event) = event {
            self.key_changed(entry, old_deadline, true, event);
        }
        let bytes = old_size.bytes + self.table().memory_bytes() - old_table_bytes;
        let has_field_deadlines = entry.has_field_deadlines();
        let size = Size { bytes, elements: entry.elements(), has_field_deadlines };
        self.note_field_deadlines(old_size.has_field_deadlines, Some(entry));
        // What an edit drops from a value, as LTRIM does, is left to the views that share it.
        if bytes + CHUNK_BYTES < old_size.bytes {
            counters.record_cow_bytes((old_size.bytes - bytes) as u64);
        }
        if size != old_size {
            self.note_resize(entry, old_size, size);
            self.update_size_counters();
        }
        result
    }

    pub(super) fn remove(&mut self, found: Found, event: Event) {
        let entry = self.table_mut().remove(found);
        self.contents.tables.drop_if_empty(self.database);
        if self.is_draft() {
            self.draft_changed(entry.key(), event);
            return self.dispose(entry);
        }
        self.key_changed(&entry, entry.deadline(), false, event);
        self.note_field_deadlines(entry.has_field_deadlines(), None);
        self.note_removal(&entry);
        self.update_size_counters();
        if entry.is_shared() && entry.memory_bytes() <= CHUNK_BYTES {
            self.store.counters[self.slot].record_cow_bytes(entry.memory_bytes() as u64);
        }
        self.dispose(entry);
    }

    /// Tells everything that depends on a key that it has changed, like Redis's
    /// `signalModifiedKey`. `exists` is false if the entry has been removed.
    #[inline]
    fn key_changed(
        &self,
        entry: &Entry,
        old_deadline: Option<UnixMillis>,
        exists: bool,
        event: Event,
    ) {
        if self.contents.side_tables.is_some() {
            self.wait_for_recall(entry.key());
            self.invalidate_readers(entry.key(), event);
            if !event.is_quiet {
                self.signal_key(entry.key(), exists, event);
            }
        }
        if self.store.client_caches.has_prefixes() {
            self.note_for_broadcast(entry.key(), event);
        }
        if !event.is_expiry && !self.has_changed.replace(true) {
            self.store.counters[self.slot].record_changes(1);
        }
        if exists {
            self.store.formats.record(entry);
        }
        let deadline = if exists { entry.deadline() } else { None };
        if deadline != old_deadline {
            self.key_counts().record_deadline(old_deadline, deadline);
            self.store.eviction.note_change();
            if old_deadline.is_none() && !self.is_replaying {
                self.store.expiry.note_new_deadlines(1, self.now());
            }
            let next_deadline = &self.store.next_deadlines[self.slot];
            if let Some(deadline) = deadline
                && deadline.0 < next_deadline.load(Relaxed)
            {
                next_deadline.fetch_min(deadline.0, Relaxed);
            }
        }
        self.notify(entry.key(), event);
    }

    /// Breaks the WATCHes on a changed key, voids its refill token, and marks it as ready for the
    /// clients that are blocked on it.
    pub(super) fn signal_key(&self, key: &[u8], exists: bool, event: Event) {
        let Some(tables) = self.side_tables() else { return };
        if event.breaks_watch {
            self.break_watches(key);
        }
        // A key that is removed as expired was missing already to whoever refills it.
        if !event.is_expiry {
            tables.refills.borrow_mut().remove(self.database, key);
        }
        let queue = tables.queues.get(self.database, key);
        if queue.is_some_and(|queue| exists || queue.wakes_on_deletion()) {
            self.mark_ready(self.database, key);
        }
    }

    /// Frees a value that was removed or replaced. A large one goes to the lazyfree thread.
    fn dispose(&self, entry: Entry) {
        let bytes = entry.memory_bytes();
        // The view of a streamed reply shares the value's pages or chunks, and not its entry.
        if bytes > PAGE_BYTES || (bytes > CHUNK_BYTES && entry.is_shared()) {
            self.record_cow_bytes(bytes);
        }
        if bytes > LAZYFREE_BYTES {
            self.store.eviction.growth.add(bytes as u64);
            self.store.lazyfree.free_keys(entry, 1);
        }
    }
}
