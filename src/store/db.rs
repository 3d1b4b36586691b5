//! A locked slot, and the one door for writes.
//!
//! Every change passes through `changed`, which keeps sizes, the expiry index and watchers up to
//! date, so that no handler can forget to. An expired key is never seen: a write removes it first,
//! and a read hides it and leaves it for `end_command`.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use parking_lot::MutexGuard;

use super::shelf::{Contents, Store};
use super::watch::{Interests, Watch};
use crate::slot::Slot;
use crate::text::Text;
use crate::time::UnixMillis;
use crate::value::{Entry, Found, KeyTable, Vacant};

/// Anything larger is freed in the background.
const HEAVY_BYTES: usize = 128 * 1024;

pub struct Db<'s> {
    store: &'s Store,
    slot: Slot,
    contents: MutexGuard<'s, Contents>,
    now: UnixMillis,
    /// Whether using a key counts toward its idle time.
    pub touching: bool,
    lookups: Cell<Lookups>,
    seen_expired: RefCell<Vec<Entry>>,
}

#[derive(Clone, Copy, Default)]
pub struct Lookups {
    pub hits: u32,
    pub misses: u32,
}

/// What a new value does with its key's deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Keep,
    At(UnixMillis),
}

impl<'s> Db<'s> {
    #[inline]
    pub(super) fn open(
        store: &'s Store,
        slot: Slot,
        contents: MutexGuard<'s, Contents>,
        now: UnixMillis,
    ) -> Db<'s> {
        let (lookups, seen_expired) = Default::default();
        let mut db = Db { store, slot, contents, now, touching: true, lookups, seen_expired };
        let forfeited = &store.flags[slot].forfeited;
        if forfeited.load(SeqCst) {
            db.clear();
            forfeited.store(false, SeqCst);
        }
        db
    }

    pub fn slot(&self) -> Slot {
        self.slot
    }

    /// The one reading of the clock that the whole command or transaction sees.
    pub fn now(&self) -> UnixMillis {
        self.now
    }

    /// All entries, the expired ones too. A clone of it is a frozen view of the slot.
    pub fn table(&self) -> &KeyTable {
        &self.contents.keys
    }

    /// Looks a key up for a client: it counts as used, and as a hit or a miss.
    #[inline]
    pub fn read(&self, key: &[u8]) -> Option<&Entry> {
        self.inspect(key).inspect(|entry| self.touch(entry))
    }

    /// Counts as a hit or a miss, but not as use.
    #[inline]
    pub fn inspect(&self, key: &[u8]) -> Option<&Entry> {
        let entry = self.peek(key);
        self.lookups.update(|Lookups { hits, misses }| Lookups {
            hits: hits.wrapping_add(u32::from(entry.is_some())),
            misses: misses.wrapping_add(u32::from(entry.is_none())),
        });
        entry
    }

    /// Leaves no trace in any statistic.
    #[inline]
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        self.table().get(key).filter(|entry| self.is_live(entry))
    }

    /// For entries from `table`. One that has expired is removed when the command ends.
    #[inline]
    pub fn is_live(&self, entry: &Entry) -> bool {
        let expired = entry.is_expired(self.now);
        if expired {
            self.seen_expired.borrow_mut().push(entry.clone());
        }
        !expired
    }

    pub fn idle_time(&self, entry: &Entry) -> Duration {
        Duration::from_secs(access_clock(self.now).saturating_sub(entry.access()).into())
    }

    pub fn set_idle_time(&self, key: &[u8], idle: Duration) {
        let idle = idle.as_secs().try_into().unwrap_or(u32::MAX);
        if let Some(entry) = self.peek(key) {
            entry.set_access(access_clock(self.now).saturating_sub(idle));
        }
    }

    /// Gives `key` a string, whatever it held.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], text: Text<'_>, expiry: Expiry) {
        let deadline = |old| match expiry {
            Expiry::Never => None,
            Expiry::Keep => old,
            Expiry::At(deadline) => Some(deadline),
        };
        match self.find(key) {
            Ok(found) => {
                let old =
                    self.update(found, |entry| entry.set_string(text, deadline(entry.deadline())));
                old.into_iter().for_each(|old| self.dispose(old));
            }
            Err(vacant) => self.add(vacant, Entry::with_string(key, text, deadline(None))),
        }
    }

    /// Overwrites part of the string at `key`, which is a string or missing.
    pub fn write_string(&mut self, key: &[u8], offset: usize, text: Text<'_>) {
        match self.find(key) {
            Ok(found) => self.update(found, |entry| entry.write_string(offset, text)),
            Err(vacant) => {
                let mut entry = Entry::with_string(key, Text::EMPTY, None);
                entry.write_string(offset, text);
                self.add(vacant, entry);
            }
        }
    }

    /// Stores an entry, in place of any with its key.
    pub fn insert(&mut self, entry: Entry) {
        match self.find(entry.key()) {
            Ok(found) => {
                let old = self.update(found, |old| std::mem::replace(old, entry));
                self.dispose(old);
            }
            Err(vacant) => self.add(vacant, entry),
        }
    }

    /// A deadline that is not in the future deletes the key.
    pub fn set_deadline(&mut self, key: &[u8], deadline: Option<UnixMillis>) {
        match self.find(key) {
            Ok(found) if deadline.is_some_and(|deadline| deadline <= self.now) => {
                self.remove(found)
            }
            Ok(found) => self.update(found, |entry| entry.set_deadline(deadline)),
            Err(_) => {}
        }
    }

    /// Returns whether the key existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.find(key).map(|found| self.remove(found)).is_ok()
    }

    /// Deletes every key, in bounded time.
    pub fn clear(&mut self) {
        if self.table().is_empty() {
            return;
        }
        let keys = std::mem::take(&mut self.contents.keys);
        if let Some(interests) = &self.contents.interests {
            let existing = interests.watched_keys().filter(|key| keys.get(key).is_some());
            existing.for_each(|key| interests.key_changed(key));
        }
        self.store.tallies[self.slot].reset();
        let count = keys.len();
        self.store.reaper.free(keys, count);
    }

    /// Removes the expired keys that reads came across, and returns the command's hits and misses.
    #[inline]
    pub fn end_command(&mut self) -> Lookups {
        while let Some(entry) = self.seen_expired.get_mut().pop() {
            self.expire(entry);
        }
        self.lookups.take()
    }

    pub fn expire_if_due(&mut self, key: &[u8]) {
        let _ = self.find(key);
    }

    /// Returns whether the key is new to `watch`.
    pub fn watch(&mut self, key: &[u8], watch: &Arc<Watch>) -> bool {
        // Removing a key that had expired before the WATCH must not count as a change.
        self.expire_if_due(key);
        self.change_interests(|interests| interests.watch(key, watch))
    }

    pub fn unwatch(&mut self, key: &[u8], watch: &Arc<Watch>) {
        self.change_interests(|interests| interests.unwatch(key, watch));
    }

    /// Marks a key as on its way to another node, or no longer so. Commands on it wait meanwhile.
    pub fn set_in_flight(&mut self, key: &[u8], in_flight: bool) {
        self.change_interests(|interests| match in_flight {
            true => interests.in_flight.insert(key.into()),
            false => interests.in_flight.remove(key),
        });
    }

    #[inline]
    pub fn has_keys_in_flight(&self) -> bool {
        self.contents.interests.as_ref().is_some_and(|interests| !interests.in_flight.is_empty())
    }

    pub fn is_in_flight(&self, key: &[u8]) -> bool {
        self.contents.interests.as_ref().is_some_and(|interests| interests.in_flight.contains(key))
    }

    /// Removes the expired keys of one chunk, from number `from` on. Returns the number of the next
    /// chunk and how many keys it examined and removed, or `None` at the end of the slot.
    pub(super) fn sweep(&mut self, from: usize) -> Option<(usize, Lookups)> {
        let Some(sweep) = self.contents.keys.sweep(from, self.now) else {
            let next_deadline = &self.store.next_deadlines[self.slot];
            next_deadline.store(self.table().earliest_deadline().0, SeqCst);
            if self.store.flags[self.slot].forfeited.load(SeqCst) {
                next_deadline.store(0, SeqCst);
            }
            return None;
        };
        let hits = sweep.expired.len() as u32;
        sweep.expired.into_iter().for_each(|entry| self.expire(entry));
        Some((sweep.next, Lookups { hits, misses: sweep.examined as u32 - hits }))
    }

    fn expire(&mut self, entry: Entry) {
        self.expire_if_due(entry.key());
        self.dispose(entry);
    }

    /// Finds a key in order to change it, removing it first if it has expired.
    #[inline]
    fn find(&mut self, key: &[u8]) -> Result<Found, Vacant> {
        let found = self.table().find(key)?;
        if !self.table().at(found).is_expired(self.now) {
            return Ok(found);
        }
        self.remove(found);
        self.store.expired_keys.0.fetch_add(1, Relaxed);
        self.table().find(key)
    }

    fn add(&mut self, vacant: Vacant, entry: Entry) {
        entry.set_access(access_clock(self.now));
        self.changed(entry.key(), None, entry.deadline());
        self.contents.keys.insert(vacant, entry);
        self.resized();
    }

    #[inline]
    fn update<R>(&mut self, found: Found, change: impl FnOnce(&mut Entry) -> R) -> R {
        let old = self.table().at(found);
        let (old_deadline, old_access, old_bytes) =
            (old.deadline(), old.access(), self.table().memory_bytes());
        let result = self.contents.keys.update(found, change);
        let entry = self.table().at(found);
        entry.set_access(if self.touching { access_clock(self.now) } else { old_access });
        self.changed(entry.key(), old_deadline, entry.deadline());
        if self.table().memory_bytes() != old_bytes {
            self.resized();
        }
        result
    }

    fn remove(&mut self, found: Found) {
        let entry = self.contents.keys.remove(found);
        self.changed(entry.key(), entry.deadline(), None);
        self.resized();
        self.dispose(entry);
    }

    #[inline]
    fn changed(&self, key: &[u8], old_deadline: Option<UnixMillis>, deadline: Option<UnixMillis>) {
        if let Some(interests) = &self.contents.interests {
            interests.key_changed(key);
        }
        if deadline != old_deadline {
            self.store.tallies[self.slot].record_deadline(old_deadline, deadline);
            let next_deadline = &self.store.next_deadlines[self.slot];
            if let Some(deadline) =
                deadline.filter(|deadline| deadline.0 < next_deadline.load(Relaxed))
            {
                next_deadline.fetch_min(deadline.0, Relaxed);
            }
        }
    }

    #[inline]
    fn resized(&self) {
        self.store.tallies[self.slot].record_size(self.table());
    }

    #[inline]
    fn touch(&self, entry: &Entry) {
        if self.touching {
            entry.set_access(access_clock(self.now));
        }
    }

    fn dispose(&self, entry: Entry) {
        if entry.memory_bytes() > HEAVY_BYTES {
            self.store.reaper.free(entry, 1);
        }
    }

    fn change_interests<R>(&mut self, change: impl FnOnce(&mut Interests) -> R) -> R {
        let result = change(self.contents.interests.get_or_insert_default());
        self.contents.interests.take_if(|interests| interests.is_empty());
        result
    }
}

/// The clock of an entry's last use, in seconds.
#[inline]
fn access_clock(now: UnixMillis) -> u32 {
    now.seconds() as u32
}
