//! The one door for writes.
//!
//! Every change keeps sizes, the expiry index, watchers, blocked clients, clients' caches and
//! keyspace events up to date here, so that no handler can forget to. How it reaches the feed is in
//! `recording.rs`.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::big_keys::Size;
use super::event::{Event, EventClass};
use super::guard::{SlotGuard, WrongType};
use super::locks::Locks;
use super::state::NodeState;
use crate::memory::lazyfree;
use crate::resp::cmd;
use crate::slot::Slot;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::{Collection, Entry, Found, KeyTable, Vacant};

/// Anything larger is freed in the background.
pub(super) const HEAVY_BYTES: usize = 128 * 1024;
/// About what one edit of a large value copies, if a frozen view shares it.
const CHUNK_BYTES: usize = 4096;

/// What a new value does with its key's deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Keep,
    At(UnixMillis),
}

/// Changes to all slots at once, for the holder of the token.
impl Locks<'_> {
    /// Deletes every key.
    pub fn clear_all(&mut self) {
        Slot::all().for_each(|slot| self.with(slot, SlotGuard::clear));
        self.store.caches.invalidate_all();
    }

    /// Replaces all keys by those of a snapshot, which has a table for each slot.
    pub fn fill_all(&mut self, tables: impl IntoIterator<Item = KeyTable>) {
        Slot::all().zip(tables).for_each(|(slot, keys)| self.with(slot, |db| db.fill(keys)));
        self.store.evictor.has_diverged.store(false, Relaxed);
        self.store.caches.invalidate_all();
    }
}

impl SlotGuard<'_> {
    /// Gives `key` a string, whatever it held.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], text: PagedBytes<'_>, expiry: Expiry, event: Event) {
        let deadline = |old| match expiry {
            Expiry::Never => None,
            Expiry::Keep => old,
            Expiry::At(deadline) => Some(deadline),
        };
        match self.find(key) {
            Ok(found) => {
                let old = self.update(found, |entry| {
                    (entry.set_string(text, deadline(entry.deadline())), Some(event))
                });
                old.into_iter().for_each(|old| self.dispose(old));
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

    /// As `edit`, for a key that is a string or missing.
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

    /// Lets `change` at the collection at `key`, or at an empty one if the key is missing. With its
    /// result it returns an event if, and only if, it changed something. A collection that it
    /// empties is deleted.
    #[inline]
    pub fn edit<T: Collection, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> (R, Option<Event>),
    ) -> Result<R, WrongType> {
        let found = match self.find(key) {
            Ok(found) => found,
            Err(vacant) => {
                let mut collection = T::default();
                let (result, event) = change(&mut collection);
                if let Some(event) = event.filter(|_| !collection.should_delete()) {
                    self.add(vacant, Entry::with_object(key, collection.into(), None), event);
                }
                return Ok(result);
            }
        };
        self.table().at(found).collection::<T>().ok_or(WrongType)?;
        let (result, should_delete) = self.update(found, |entry| {
            let collection = entry.object_mut().and_then(T::of_mut).expect("checked above");
            let (result, event) = change(collection);
            ((result, collection.should_delete()), event)
        });
        if should_delete {
            self.remove(found, Event::DEL);
        }
        Ok(result)
    }

    /// Gives `key` a collection without a deadline, whatever it held. An empty one deletes it.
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
                let old = self.update(found, |old| (std::mem::replace(old, entry), Some(event)));
                self.dispose(old);
            }
            Err(vacant) => self.add(vacant, entry, event),
        }
    }

    /// A deadline that is not in the future deletes the key. It records itself.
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

    /// Returns whether the key existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.delete_as(key, Event::DEL)
    }

    pub fn delete_as(&mut self, key: &[u8], event: Event) -> bool {
        let found = self.find(key).inspect_err(|_| self.void_refill(key));
        found.map(|found| self.remove(found, event)).is_ok()
    }

    /// Removes a key for its memory. It records itself.
    pub fn evict(&mut self, key: &[u8]) {
        if let Ok(found) = self.find(key) {
            self.remove(found, Event::EVICTED);
            self.propagate(|| cmd!["UNLINK", key]);
            self.store.evictor.count_eviction(self.store.state());
        }
    }

    /// Deletes every key, in bounded time.
    pub(super) fn clear(&mut self) {
        self.forget_readers();
        self.void_all_refills();
        self.forget_lost_keys();
        if !self.table().is_empty() {
            self.has_propagated |= self.is_propagating();
            let keys = self.take_keys();
            let count = keys.len();
            self.store.lazyfree.free_keys(keys, count);
        }
    }

    pub(super) fn take_keys(&mut self) -> KeyTable {
        self.reclaim_all();
        self.propagate_emptying();
        let keys = std::mem::take(&mut self.contents.keys);
        let interesting = self.contents.interests.iter().flat_map(|interests| interests.keys());
        interesting
            .filter(|key| keys.get(key).is_some())
            .for_each(|key| self.tell_interested(key, false, Event::DEL));
        self.store.tallies[self.slot].reset(&self.store.evictor);
        self.store.big_keys.forget(self.slot);
        keys
    }

    /// Replaces all keys by those of a snapshot. Only watchers hear of it.
    pub(super) fn fill(&mut self, keys: KeyTable) {
        self.reclaim_all();
        self.forget_readers();
        self.void_all_refills();
        self.forget_lost_keys();
        let old = std::mem::replace(&mut self.contents.keys, keys);
        if let Some(interests) = &self.contents.interests {
            let is_affected = |key: &&[u8]| old.get(key).or(self.table().get(key)).is_some();
            interests.keys().filter(is_affected).for_each(|key| interests.break_watches(key));
        }
        let (tally, earliest) = (&self.store.tallies[self.slot], self.table().earliest_deadline());
        tally.reset(&self.store.evictor);
        self.resized();
        self.store.big_keys.forget(self.slot);
        for entry in self.table().iter() {
            tally.record_deadline(None, entry.deadline());
            self.note_arrival(entry);
        }
        self.store.next_deadlines[self.slot].fetch_min(earliest.0, SeqCst);
        if !old.is_empty() {
            lazyfree::free(old);
        }
    }

    pub fn expire_if_due(&mut self, key: &[u8]) {
        if self.may_remove_expired() {
            let _ = self.find(key);
        }
    }

    /// Those of a slot that is being imported are for its source to remove.
    fn may_remove_expired(&self) -> bool {
        !self.store.state().intersects(NodeState::NO_OWN_WRITES)
            && !self.store.is_concealed(self.slot)
    }

    /// Removes the expired keys of one chunk, from number `from` on. Returns the number of the next
    /// chunk and how many keys with deadlines it removed and kept, or `None` at the end of the slot.
    pub(super) fn sweep(&mut self, from: usize) -> Option<(usize, (usize, usize))> {
        if self.has_lost_keys() && !self.store.state().intersects(NodeState::NO_OWN_WRITES) {
            return Some((from, (self.unlink_lost_keys(), 0)));
        }
        if let lapsed @ 1.. = self.sweep_refills() {
            return Some((from, (lapsed, 0)));
        }
        let (now, may_remove) = (self.now(), self.may_remove_expired());
        let Some(sweep) = may_remove.then(|| self.contents.keys.sweep(from, now)).flatten() else {
            let next_deadline = &self.store.next_deadlines[self.slot];
            let earliest = self.table().earliest_deadline().min(self.earliest_refill_deadline());
            next_deadline.store(earliest.0, SeqCst);
            if self.store.flags[self.slot].want_visit() || self.has_lost_keys() {
                next_deadline.store(0, SeqCst);
            }
            return None;
        };
        let removed = sweep.expired.len();
        sweep.expired.into_iter().for_each(|entry| _ = self.find(entry.key()));
        Some((sweep.next, (removed, sweep.examined - removed)))
    }

    /// Finds a key in order to change it, removing it first if it has expired.
    #[inline(always)]
    pub(super) fn find(&mut self, key: &[u8]) -> Result<Found, Vacant> {
        debug_assert_eq!(Slot::of_key(key), self.slot);
        if self.undo.is_some() {
            self.save_for_undo(key);
        }
        let found = self.table().find(key)?;
        if !self.has_expired(self.table().at(found)) {
            return Ok(found);
        }
        self.expire(found, key)
    }

    #[cold]
    fn expire(&mut self, found: Found, key: &[u8]) -> Result<Found, Vacant> {
        self.remove(found, Event::EXPIRED);
        self.propagate_removal(key);
        self.store.expired_keys.0.fetch_add(1, Relaxed);
        self.table().find(key)
    }

    fn add(&mut self, vacant: Vacant, entry: Entry, event: Event) {
        entry.set_usage(self.used(entry.usage()));
        self.notify(entry.key(), Event::NEW);
        self.changed(&entry, None, true, event);
        self.note_arrival(&entry);
        self.contents.keys.insert(vacant, entry);
        self.resized();
    }

    #[inline]
    fn update<R>(
        &mut self,
        found: Found,
        change: impl FnOnce(&mut Entry) -> (R, Option<Event>),
    ) -> R {
        let old = self.table().at(found);
        let (old_deadline, old_usage, old_size) = (old.deadline(), old.usage(), Size::of(old));
        let (tally, old_total) = (&self.store.tallies[self.slot], self.table().memory_bytes());
        let (result, event) = self.contents.keys.update_with_size(found, old_size.bytes, |entry| {
            // A view may share a large value's chunks long after its entry was copied.
            if entry.is_shared() || old_size.bytes > CHUNK_BYTES {
                tally.record_divergence(old_size.bytes.min(CHUNK_BYTES) as u64);
            }
            change(entry)
        });
        let entry = self.table().at(found);
        entry.set_usage(if self.touching { self.used(old_usage) } else { old_usage });

        if let Some(event) = event {
            self.changed(entry, old_deadline, true, event);
        }
        let bytes = old_size.bytes + self.table().memory_bytes() - old_total;
        let size = Size { bytes, elements: entry.elements() };
        if size != old_size {
            self.note_resize(entry, old_size, size);
            self.resized();
        }
        result
    }

    fn remove(&mut self, found: Found, event: Event) {
        let entry = self.contents.keys.remove(found);
        self.changed(&entry, entry.deadline(), false, event);
        self.note_removal(&entry);
        self.resized();
        if entry.is_shared() && entry.memory_bytes() <= CHUNK_BYTES {
            self.store.tallies[self.slot].record_divergence(entry.memory_bytes() as u64);
        }
        self.dispose(entry);
    }

    #[inline]
    fn changed(&self, entry: &Entry, old_deadline: Option<UnixMillis>, exists: bool, event: Event) {
        if self.contents.interests.is_some() {
            self.reclaim(entry.key());
            self.tell_readers(entry.key(), event);
            if !event.is_quiet {
                self.tell_interested(entry.key(), exists, event);
            }
        }
        if self.store.caches.has_prefixes() {
            self.note_for_broadcast(entry.key(), event);
        }
        if event.class != EventClass::EXPIRED && !self.has_changed.replace(true) {
            self.store.tallies[self.slot].record_changes(1);
        }
        let deadline = entry.deadline().filter(|_| exists);
        if deadline != old_deadline {
            self.store.tallies[self.slot].record_deadline(old_deadline, deadline);
            self.store.evictor.note_change();
            let next_deadline = &self.store.next_deadlines[self.slot];
            if let Some(deadline) =
                deadline.filter(|deadline| deadline.0 < next_deadline.load(Relaxed))
            {
                next_deadline.fetch_min(deadline.0, Relaxed);
            }
        }
        self.notify(entry.key(), event);
    }

    fn tell_interested(&self, key: &[u8], exists: bool, event: Event) {
        let Some(interests) = &self.contents.interests else { return };
        if event.breaks_watch {
            self.break_watches(key);
        }
        // A key that is removed as expired was missing already to whoever refills it.
        if event.class != EventClass::EXPIRED {
            interests.refills.borrow_mut().remove(key);
        }
        if interests.queues.get(key).is_some_and(|queue| exists || queue.minds_deletion) {
            self.with_chores(|chores| {
                if chores.ready.back().is_none_or(|last| **last != *key) {
                    chores.ready.push_back(key.into());
                }
            });
        }
    }

    #[inline]
    pub(super) fn resized(&self) {
        self.store.tallies[self.slot].record_size(self.table(), &self.store.evictor);
    }

    fn dispose(&self, entry: Entry) {
        let bytes = entry.memory_bytes();
        if bytes > CHUNK_BYTES && entry.is_shared() {
            self.store.tallies[self.slot].record_divergence(bytes as u64);
        }
        if bytes > HEAVY_BYTES {
            self.store.lazyfree.free_keys(entry, 1);
        }
    }
}
