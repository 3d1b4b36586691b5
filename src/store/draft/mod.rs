//! Runs a slow command outside its slot's lock, on a *draft*: a private table that has only the
//! command's keys, behind an ordinary [`SlotGuard`]. So a handler is the same code either way.
//!
//! A slow read's draft has frozen views, and is dropped afterwards. A slow write takes these steps:
//!
//! 1. It locks its keys, and puts them into the draft. A large value is *lent*: the slot keeps a
//!    stand-in, so that the draft is the value's only owner and changes it without copying it.
//! 2. It unlocks the slot and runs the handler. The draft logs each change, and tells nobody.
//! 3. It locks the slot again, and installs the logged changes through the write API. The commands
//!    that the handler propagated are committed when the slot is finally unlocked.
//!
//! Nobody may see a stand-in or half an installation. So until the write has ended, the slot can be
//! locked only by requests that name their keys. To anyone else, such as a snapshot or a script, it
//! is simply still locked (`locks.rs`).

mod across_slots;

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use ahash::HashSet;
use parking_lot::{Mutex, MutexGuard};

use super::big_keys::Size;
use super::copies::PinnedCopies;
use super::event::Event;
use super::feed::Uncommitted;
use super::guard::{Lookups, SlotGuard};
use super::key_locks::KeyLock;
use super::side_tables::SideTables;
use super::slots::{SlotContents, Store};
use crate::resp::{Lock, WaitReason};
use crate::slot::{Database, Slot};
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::{Entry, KeyTable};

/// The size above which a value is lent to a draft. A smaller one is quick to copy.
const LENT_BYTES: usize = 32 * 1024;
/// How many keys are handled under the slot's lock before other requests are let in.
const BATCH_KEYS: usize = 1024;
/// The longest that other requests are waited for between two batches.
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// What a handler has done to its draft.
pub(super) type DraftLog = RefCell<Vec<(Box<[u8]>, Record)>>;

/// Something that has happened to a key of a draft.
pub(super) enum Record {
    Changed(Event),
    /// An event that is published without a change.
    Notified(Event),
    /// The key was deleted while it was missing, which voids its refill token.
    DeletedMissing,
    /// So many bytes were dropped or overwritten, which a frozen view may still keep alive.
    Dropped(usize),
}

/// One step of installing a draft, for one key.
enum Step {
    /// The key gets its final entry, or is deleted. A lent value that has not changed has no event.
    Put { entry: Option<Entry>, event: Option<Event>, lent_size: Option<Size> },
    /// The key has been put already, and only others have yet to hear of this.
    Replay(Record),
}

/// All that a draft needs to know of the guard that it stands for.
pub struct Origin<'s> {
    store: &'s Store,
    slot: Slot,
    database: Database,
    now: UnixMillis,
    is_replaying: bool,
    is_import_source: bool,
    touches_keys: bool,
    pinned_copies: Option<Box<PinnedCopies>>,
}

/// A slot as it was at one instant, from which a slow read makes its draft.
pub struct SlotView<'s> {
    origin: Origin<'s>,
    keys: KeyTable,
}

/// What a handler leaves in its draft.
struct Finished {
    keys: KeyTable,
    log: DraftLog,
    lookups: Lookups,
    uncommitted: Option<Box<Uncommitted>>,
    is_propagated: bool,
}

impl SlotView<'_> {
    /// Runs `read` on a draft of `keys`. Returns its result, and its hits and misses.
    pub fn read<'k, R>(
        self,
        keys: impl Iterator<Item = &'k [u8]>,
        read: impl FnOnce(&mut SlotGuard) -> R,
    ) -> (R, Lookups) {
        let mut contents = SlotContents::default();
        for entry in keys.filter_map(|key| self.keys.get(key)) {
            if self.origin.is_import_source || !entry.is_expired(self.origin.now) {
                contents.tables.get_mut(self.origin.database).put(entry.clone());
            }
        }
        // The view would keep every old value of the slot alive.
        drop(self.keys);
        let (result, finished) = self.origin.run(contents, read);
        debug_assert!(finished.uncommitted.is_none(), "a slow read has changed something");
        (result, finished.lookups)
    }
}

impl Origin<'_> {
    /// Runs `work` on a draft that has `contents`.
    fn run<R>(
        &self,
        contents: SlotContents,
        work: impl FnOnce(&mut SlotGuard) -> R,
    ) -> (R, Finished) {
        let contents = Mutex::new(contents);
        let mut draft = SlotGuard::new(self.store, self.slot, contents.lock(), self.now);
        draft.database = self.database;
        draft.is_replaying = self.is_replaying;
        draft.is_import_source = self.is_import_source;
        draft.touches_keys = self.touches_keys;
        draft.pinned_copies = self.pinned_copies.clone();
        draft.draft_log = Some(Box::default());
        let result = work(&mut draft);
        let is_propagated = draft.is_command_propagated;
        let lookups = draft.end_command();
        draft.needs_commit = false;
        let finished = Finished {
            keys: draft.contents.tables.take(self.database),
            log: *draft.draft_log.take().expect("it was set above"),
            lookups,
            uncommitted: draft.uncommitted.take(),
            is_propagated,
        };
        (result, finished)
    }
}

impl Finished {
    /// Works out the steps that install the draft. `lent` has the former size of each lent value.
    fn take_steps(&mut self, mut lent: HashMap<&[u8], Size>) -> Vec<(Box<[u8]>, Step)> {
        let mut keys = std::mem::take(&mut self.keys);
        let mut take = |key: &[u8]| keys.find(key).ok().map(|found| keys.remove(found));
        let mut changed = HashSet::default();
        let mut steps = Vec::new();
        for (key, record) in self.log.take() {
            let step = match record {
                Record::Changed(event) if changed.insert(key.clone()) => {
                    let lent_size = lent.remove(&*key);
                    Step::Put { entry: take(&key), event: Some(event), lent_size }
                }
                _ => Step::Replay(record),
            };
            steps.push((key, step));
        }
        for (key, size) in lent {
            let step = Step::Put { entry: take(key), event: None, lent_size: Some(size) };
            steps.push((key.into(), step));
        }
        steps
    }
}

impl<'s> SlotGuard<'s> {
    /// Returns a frozen view of the slot, for a slow read.
    pub fn view(&self) -> SlotView<'s> {
        SlotView { origin: self.origin(), keys: self.table().clone() }
    }

    /// Returns whether `run_unlocked` may be called. Slow writes to different keys may overlap,
    /// but not once somebody waits for all of them to end.
    pub fn can_run_unlocked(&self) -> bool {
        let is_awaited = || self.store.waits.is_awaited(WaitReason::WholeSlot(self.slot));
        !self.is_multi_slot && self.undo.is_none() && !(self.has_slow_writes() && is_awaited())
    }

    /// Runs `work` on a draft of `keys` while the slot is unlocked, and installs its changes. It
    /// blocks, so a worker must have handed its connections to another thread.
    ///
    /// `lock` is held meanwhile. It has `keys`, and any others that the same transaction uses.
    /// `is_write` says whether the command may change keys, and so removes those that have expired.
    pub fn run_unlocked<R>(
        &mut self,
        lock: &KeyLock,
        keys: &KeyLock,
        is_write: bool,
        work: impl FnOnce(&mut SlotGuard) -> R,
    ) -> R {
        if is_write {
            self.propagate_discards();
        }
        self.lock_keys(lock);
        self.change_side_tables(|tables| tables.slow_writes += 1);
        let mut entries = Vec::with_capacity(keys.keys().len());
        let mut lent = HashMap::new();
        self.in_batches(keys.keys(), |db, key| {
            if is_write {
                db.expire_if_due(key);
            }
            entries.extend(db.take_for_draft(key, &mut lent));
        });

        let origin = self.origin();
        let migration = self.migration().cloned();
        let (result, finished, steps) = self.unlocked(|| {
            let side_tables = Box::new(SideTables { migration, ..SideTables::default() });
            let mut contents =
                SlotContents { side_tables: Some(side_tables), ..SlotContents::default() };
            for entry in entries {
                contents.tables.get_mut(origin.database).put(entry);
            }
            let (result, mut finished) = origin.run(contents, work);
            let steps = finished.take_steps(lent);
            (result, finished, steps)
        });

        self.in_batches(steps.into_iter(), |db, (key, step)| db.install(&key, step));
        self.add_lookups(finished.lookups);
        self.is_command_propagated |= finished.is_propagated;
        self.needs_commit |= finished.is_propagated;
        if let Some(mut commands) = finished.uncommitted {
            // These may only remove expired fields, for a command that changed nothing itself.
            self.needs_commit = true;
            self.uncommitted.get_mut().get_or_insert_default().take_from(&mut commands);
        }
        self.change_side_tables(|tables| tables.slow_writes -= 1);
        self.unlock_keys(lock);
        result
    }

    /// Returns whether a slow write is under way, whose keys this guard must leave alone.
    #[inline]
    pub(super) fn has_slow_writes(&self) -> bool {
        self.side_tables().is_some_and(|tables| tables.slow_writes > 0)
    }

    #[inline]
    pub(super) fn is_draft(&self) -> bool {
        self.draft_log.is_some()
    }

    /// Logs what has happened to a key, if this is a draft.
    #[cold]
    pub(super) fn log_in_draft(&self, key: &[u8], record: Record) {
        if let Some(log) = &self.draft_log {
            log.borrow_mut().push((key.into(), record));
        }
    }

    fn origin(&self) -> Origin<'s> {
        Origin {
            store: self.store,
            slot: self.slot,
            database: self.database,
            now: self.now(),
            is_replaying: self.is_replaying,
            is_import_source: self.is_import_source,
            touches_keys: self.touches_keys,
            pinned_copies: self.pinned_copies.clone(),
        }
    }

    /// Returns a key's entry for a draft. If it is lent, its size is added to `lent`.
    fn take_for_draft<'k>(
        &mut self,
        key: &'k [u8],
        lent: &mut HashMap<&'k [u8], Size>,
    ) -> Option<Entry> {
        let found = self.table().find(key).ok()?;
        let entry = self.table().at(found);
        if self.has_expired(entry) {
            return None;
        }
        let size = Size::of(entry);
        if size.bytes <= LENT_BYTES {
            return Some(entry.clone());
        }
        lent.insert(key, size);
        let stand_in = Entry::with_string(key, PagedBytes::EMPTY, entry.deadline());
        stand_in.set_usage(entry.usage());
        // The table is told that no size has changed, so it goes on counting the value's memory.
        let bytes = stand_in.memory_bytes();
        Some(
            self.table_mut()
                .update_with_size(found, bytes, |entry| std::mem::replace(entry, stand_in)),
        )
    }

    fn install(&mut self, key: &[u8], step: Step) {
        match step {
            Step::Put { entry, event, lent_size } => self.put(key, entry, event, lent_size),
            Step::Replay(Record::Changed(event)) => self.signal_again(key, event),
            Step::Replay(Record::Notified(event)) => self.notify(key, event),
            Step::Replay(Record::DeletedMissing) => self.void_refill(key),
            Step::Replay(Record::Dropped(bytes)) => {
                self.store.counters[self.slot].record_cow_bytes(bytes as u64)
            }
        }
    }

    /// Calls `work` for each item. After each batch, the requests that wait for the slot go first.
    fn in_batches<T>(
        &mut self,
        items: impl Iterator<Item = T>,
        mut work: impl FnMut(&mut Self, T),
    ) {
        let waits = &self.store.waits;
        let turn = WaitReason::Turn(Lock::Slot(self.slot));
        for (number, item) in (1..).zip(items) {
            work(self, item);
            if number % BATCH_KEYS == 0 {
                self.unlocked(|| {
                    waits.join(turn, waits.new_ticket(), waits.version()).block_for(LONGEST_PAUSE)
                });
            }
        }
    }

    /// Runs `work` with the slot unlocked, and locks it again.
    fn unlocked<R>(&mut self, work: impl FnOnce() -> R) -> R {
        let store = self.store;
        let slot = self.slot;
        MutexGuard::unlocked(&mut self.contents, || {
            store.after_unlock(slot);
            work()
        })
    }
}

#[cfg(test)]
mod tests;
