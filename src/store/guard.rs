//! A locked slot, and the reads of its keys. The writes are in `write.rs`.
//!
//! A client never sees an expired key. A write removes it first, and a read hides it and leaves its
//! removal to `end_command`. On a replica, in import mode, or while writes are paused, it stays
//! hidden and is not removed.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::MutexGuard;

use super::copies::PinnedCopies;
use super::draft::{DraftLog, Record};
use super::event::{Event, EventClass};
use super::feed::{ReplOffset, Uncommitted};
use super::slot_lock::WakeOnDrop;
use super::slots::{SlotContents, Store};
use super::state::NodeState;
use super::tables::SlotTables;
use super::tracking::{Author, Changes};
use super::undo::UndoLog;
use crate::resp::Error;
use crate::slot::{Database, Slot};
use crate::util::time::UnixMillis;
use crate::value::{Collection, Entry, KeyTable};

/// A locked slot, through which commands read and write its keys.
///
/// Dropping the guard serves the blocked clients whose keys have changed, commits the propagated
/// commands to the feed, and then unlocks the slot.
pub struct SlotGuard<'s> {
    pub(super) store: &'s Store,
    pub(super) slot: Slot,
    /// The database whose keys are read and written. It is 0 until another is selected.
    pub database: Database,
    pub(super) contents: MutexGuard<'s, SlotContents>,
    /// Fields are dropped in order, so this must follow `contents`.
    _wakes: WakeOnDrop<'s>,
    now: UnixMillis,
    /// Whether the writes come from the primary or the disk. No key then expires by this node's
    /// clock.
    pub(super) is_replaying: bool,
    /// Whether the client is an import source, for which no key expires either.
    pub is_import_source: bool,
    /// Whether using a key updates its LRU or LFU data. CLIENT NO-TOUCH turns that off.
    pub touches_keys: bool,
    lookups: Cell<Lookups>,
    /// Whether the running command has changed a key, and so has been counted as a change.
    pub(super) has_changed: Cell<bool>,
    /// Whether the running command's changes have been propagated already, so that the request
    /// itself must not be.
    pub(super) is_command_propagated: bool,
    /// Whether any change has been propagated since the last commit.
    pub(super) needs_commit: bool,
    /// Whether the slot is held under the multi-slot lock, whose holder commits the changes to all
    /// its slots together.
    pub(super) is_multi_slot: bool,
    /// The commands that have been propagated and not yet committed. Under the multi-slot lock they
    /// are kept with that lock instead.
    pub(super) uncommitted: Cell<Option<Box<Uncommitted>>>,
    /// The client whose command is running, if it wants no invalidations for its own writes.
    pub author: Option<Author>,
    deferred: RefCell<Option<Box<DeferredWork>>>,
    /// The copies of other nodes' keys that reads find until the unlock.
    pub(super) pinned_copies: Option<Box<PinnedCopies>>,
    /// The undo log, which is present while the changes can be undone.
    pub(super) undo: Option<Box<RefCell<UndoLog>>>,
    /// The log of changes, which is present if this guards a draft instead of the slot itself.
    pub(super) draft_log: Option<Box<DraftLog>>,
}

/// The work that commands leave to be done before the slot is unlocked.
#[derive(Default)]
pub(super) struct DeferredWork {
    /// The expired entries that reads have come across, which `end_command` removes.
    seen_expired: Vec<(Database, Entry)>,
    /// The keys whose misses have yet to be published. They wait for the command's next event or its
    /// end, because a command that proves slow looks them up again.
    missed: Vec<(Database, Box<[u8]>)>,
    /// The changed keys on which clients are blocked, like Redis's `ready_keys`.
    pub ready: VecDeque<(Database, Box<[u8]>)>,
    /// The changed keys that have yet to be sent to the clients that track in BCAST mode.
    pub changes: Changes,
}

/// One command's keyspace hits and misses.
#[derive(Clone, Copy, Default)]
pub struct Lookups {
    pub hits: u32,
    pub misses: u32,
}

/// The error for a key that holds a value of another type.
#[derive(Debug)]
pub struct WrongType;

impl<'s> SlotGuard<'s> {
    /// Makes the guard for a slot that has just been locked.
    pub(super) fn open(
        store: &'s Store,
        slot: Slot,
        contents: MutexGuard<'s, SlotContents>,
        now: UnixMillis,
    ) -> SlotGuard<'s> {
        let mut db = SlotGuard::new(store, slot, contents, now);
        db.catch_up();
        db
    }

    /// Makes a guard on which `catch_up` has yet to be called.
    #[inline(always)]
    pub(super) fn new(
        store: &'s Store,
        slot: Slot,
        contents: MutexGuard<'s, SlotContents>,
        now: UnixMillis,
    ) -> SlotGuard<'s> {
        SlotGuard {
            store,
            slot,
            database: Database::ZERO,
            contents,
            _wakes: WakeOnDrop(store, slot),
            now,
            is_replaying: false,
            is_import_source: false,
            touches_keys: true,
            lookups: Cell::default(),
            has_changed: Cell::new(false),
            is_command_propagated: false,
            needs_commit: false,
            is_multi_slot: false,
            uncommitted: Cell::new(None),
            author: None,
            deferred: RefCell::default(),
            pinned_copies: None,
            undo: None,
            draft_log: None,
        }
    }

    /// Prepares the guard for the next request, as an unlock and a new lock would. The caller must
    /// `commit` first.
    #[inline]
    pub fn renew(&mut self) {
        self.reset_change_flags();
        self.pinned_copies = None;
        *self.deferred.get_mut() = None;
        self.lookups.take();
        self.catch_up();
    }

    /// Does the work that has been left for the slot's next locker, by those who never wait for its
    /// lock. The cluster bus leaves changes of route, and clients leave cleanups.
    #[inline]
    pub(super) fn catch_up(&mut self) {
        if self.store.flags[self.slot].needs_catch_up() {
            self.catch_up_now();
        }
    }

    #[cold]
    fn catch_up_now(&mut self) {
        self.run_cleanups();
        // A slow write that is running counts as having come before the change.
        if self.store.flags[self.slot].has_route_changes() && !self.has_slow_writes() {
            self.apply_route_changes();
        }
    }

    fn apply_route_changes(&mut self) {
        self.void_refills(None);
        let flags = &self.store.flags[self.slot];
        if flags.must_discard.load(SeqCst) {
            self.discard_keys(None);
            flags.must_discard.store(false, SeqCst);
        }
        if flags.rerouted.swap(false, SeqCst) {
            if flags.has_left.swap(false, SeqCst) {
                self.invalidate_slot();
                self.invalidate_broadcast_caches();
            }
            self.invalidate_misses_if_migrating();
            self.wake_all_waiters();
        }
    }

    pub fn store(&self) -> &'s Store {
        self.store
    }

    pub fn slot(&self) -> Slot {
        self.slot
    }

    /// Returns the one reading of the clock that the whole command or transaction sees.
    pub fn now(&self) -> UnixMillis {
        self.now
    }

    /// Returns whether the writes come from the primary or the disk. They were accepted already, so
    /// no limit or clock of this node may alter them.
    pub fn is_replaying(&self) -> bool {
        self.is_replaying
    }

    /// Returns whether the commands repeat another server's writes, by replay or from an import
    /// source. That server has checked them, and its clock decides what expires.
    #[inline]
    pub fn repeats_writes(&self) -> bool {
        self.is_replaying || self.is_import_source
    }

    /// Returns whether a read may store its result in the value, as PFCOUNT does. That counts as a
    /// write.
    pub fn may_cache(&self) -> bool {
        let may_write =
            !self.store.state().intersects(NodeState::NO_OWN_WRITES | NodeState::REPLICA);
        let is_plain = !self.has_pinned_copies() && !self.has_leases() && !self.is_draft();
        self.is_replaying || (may_write && is_plain)
    }

    /// Returns whether a key that is given this deadline must be deleted at once.
    pub fn is_past(&self, deadline: UnixMillis) -> bool {
        deadline <= self.now && !self.repeats_writes()
    }

    /// Returns whether an entry's deadline has passed, or those of all its fields.
    #[inline]
    pub fn has_expired(&self, entry: &Entry) -> bool {
        entry.is_expired(self.now) && !self.repeats_writes()
    }

    /// Runs `work` with another database selected.
    pub fn in_database<R>(&mut self, database: Database, work: impl FnOnce(&mut Self) -> R) -> R {
        let selected = std::mem::replace(&mut self.database, database);
        let result = work(self);
        self.database = selected;
        result
    }

    /// Returns the selected database's entries, including the expired ones. A clone of the table is
    /// a frozen view of them.
    #[inline]
    pub fn table(&self) -> &KeyTable {
        self.contents.tables.get(self.database)
    }

    #[inline]
    pub(super) fn table_mut(&mut self) -> &mut KeyTable {
        self.contents.tables.get_mut(self.database)
    }

    /// Returns the entries of all databases. A clone is a frozen view of the slot.
    #[inline]
    pub fn tables(&self) -> &SlotTables {
        &self.contents.tables
    }

    /// Returns a frozen view of the selected database's keys that a client may list, including the
    /// expired ones.
    pub fn listed_keys(&self) -> KeyTable {
        if self.store.is_concealed(self.slot) { KeyTable::default() } else { self.table().clone() }
    }

    /// Does the same as `listed_keys` for all databases.
    pub fn listed_tables(&self) -> SlotTables {
        if self.store.is_concealed(self.slot) {
            SlotTables::default()
        } else {
            self.tables().clone()
        }
    }

    /// Looks up a collection as `read` does, and checks its type.
    #[inline]
    pub fn read_as<T: Collection>(&self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.read(key).map(|entry| entry.collection().ok_or(WrongType)).transpose()
    }

    /// Looks up a collection as `peek` does, and checks its type.
    #[inline]
    pub fn peek_as<T: Collection>(&self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.peek(key).map(|entry| entry.collection().ok_or(WrongType)).transpose()
    }

    /// Looks up a key for a client, like Redis's `lookupKeyRead`. It updates the key's LRU or LFU
    /// data, and counts a hit or a miss.
    #[inline]
    pub fn read(&self, key: &[u8]) -> Option<&Entry> {
        let entry = self.read_no_touch(key)?;
        if self.touches_keys {
            entry.set_usage(self.usage_after_read(entry.usage()));
        }
        Some(entry)
    }

    /// Looks up a key and counts a hit or a miss, but leaves its LRU or LFU data alone.
    #[inline]
    pub fn read_no_touch(&self, key: &[u8]) -> Option<&Entry> {
        let entry = self.peek(key);
        self.add_lookups(Lookups { hits: entry.is_some().into(), misses: entry.is_none().into() });
        if entry.is_none() {
            self.notify(key, Event::KEY_MISS);
        }
        entry
    }

    #[inline]
    pub(super) fn add_lookups(&self, more: Lookups) {
        self.lookups.update(|Lookups { hits, misses }| Lookups {
            hits: hits.wrapping_add(more.hits),
            misses: misses.wrapping_add(more.misses),
        });
    }

    /// Looks up a key without a trace in any statistic, as the checks before a write do.
    #[inline]
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        match self.table().get(key) {
            Some(entry) => self.check_live(entry).then_some(entry),
            None => self.pinned_copy(key),
        }
    }

    /// Returns whether an entry from `table` is unexpired. If not, it is removed when the command
    /// ends.
    #[inline]
    pub fn check_live(&self, entry: &Entry) -> bool {
        let expired = self.has_expired(entry);
        if expired {
            self.with_deferred(|deferred| {
                deferred.seen_expired.push((self.database, entry.clone()))
            });
        }
        !expired
    }

    /// Publishes a keyspace event. Each write publishes its own, so this is for a further event, or
    /// for one that changes no value.
    #[inline]
    pub fn notify(&self, key: &[u8], event: Event) {
        if !self.wants(event.class) || self.store.is_concealed(self.slot) {
            return;
        }
        match (self.is_draft(), event) {
            (true, Event::KEY_MISS) => self.publish(self.database, key, event),
            (true, _) => self.log_in_draft(key, Record::Notified(event)),
            (false, Event::KEY_MISS) => {
                self.with_deferred(|deferred| deferred.missed.push((self.database, key.into())))
            }
            (false, _) => {
                self.publish_misses();
                self.publish(self.database, key, event);
            }
        }
    }

    /// Returns whether the events of any of these classes are published.
    #[inline]
    pub(super) fn wants(&self, classes: EventClass) -> bool {
        self.store.event_classes.load(Relaxed) & classes.bits() != 0
    }

    fn publish_misses(&self) {
        let missed = self
            .deferred
            .borrow_mut()
            .as_mut()
            .map(|deferred| std::mem::take(&mut deferred.missed));
        for (database, key) in missed.into_iter().flatten() {
            self.publish(database, &key, Event::KEY_MISS);
        }
    }

    fn publish(&self, database: Database, key: &[u8], event: Event) {
        if let Some(undo) = &self.undo {
            undo.borrow_mut().events.push((database, key.into(), event));
        } else if let Some(listener) = self.store.listener.get() {
            listener(event, database, key);
        }
    }

    /// Removes the expired keys that reads came across, and returns the command's hits and misses.
    #[inline]
    pub fn end_command(&mut self) -> Lookups {
        if let Some(deferred) = self.deferred.get_mut() {
            if self.store.state().intersects(NodeState::KEEPS_EXPIRED) {
                deferred.seen_expired.clear();
            }
            self.remove_seen_expired();
            self.publish_misses();
        }
        self.reset_change_flags();
        self.lookups.take()
    }

    /// Forgets the hits and misses of a command that is about to run again on the slow path.
    pub fn abandon_command(&mut self) {
        debug_assert!(!self.has_changed.get(), "a handler asked for the slow path too late");
        self.lookups.take();
        if let Some(deferred) = self.deferred.get_mut() {
            deferred.missed.clear();
        }
    }

    /// Resets what is known of the running command's changes, for the next command.
    #[inline]
    pub(super) fn reset_change_flags(&mut self) {
        self.assert_propagated();
        self.has_changed.set(false);
        self.is_command_propagated = false;
    }

    #[inline]
    pub(super) fn remove_seen_expired(&mut self) {
        while let Some((database, seen)) =
            self.deferred.get_mut().as_mut().and_then(|deferred| deferred.seen_expired.pop())
        {
            // The command may have set the key anew, with a past deadline. That removal must not be
            // propagated ahead of the command.
            let present = self.tables().get(database).get(seen.key());
            if present.is_some_and(|entry| entry.ptr_eq(&seen)) {
                let _ = self.in_database(database, |db| db.find(seen.key()));
            }
        }
    }

    /// Returns whether a request can skip the checks of its keys: the slot is not on its way to
    /// another node, no key is locked or leased, and no waiter is held up.
    #[inline]
    pub fn can_skip_key_checks(&self) -> bool {
        self.side_tables().is_none_or(|tables| {
            tables.key_locks.is_empty()
                && tables.migration.is_none()
                && tables.leases.borrow().is_empty()
                && tables.held_up.is_empty()
        })
    }

    /// Calls `work` on the deferred work, which is allocated on first use.
    #[cold]
    pub(super) fn with_deferred<R>(&self, work: impl FnOnce(&mut DeferredWork) -> R) -> R {
        work(self.deferred.borrow_mut().get_or_insert_default())
    }

    /// Serves blocked clients and sends BCAST invalidations. It must be called after the whole
    /// command, transaction or script, and before the unlock.
    #[inline]
    pub(super) fn run_deferred_work(&mut self) {
        if self.deferred.get_mut().is_some() {
            self.serve_ready_keys();
            self.publish_misses();
            self.broadcast_changes();
            self.contents.side_tables.take_if(|tables| tables.is_empty());
        }
    }

    /// Serves blocked clients and commits the propagated commands to the feed, as dropping the
    /// guard does. Returns the replication offset after those commands, if there were any.
    #[inline]
    pub fn commit(&mut self) -> Option<ReplOffset> {
        self.run_deferred_work();
        self.assert_propagated();
        if self.needs_commit { self.commit_propagated() } else { None }
    }

    pub(super) fn commit_propagated(&mut self) -> Option<ReplOffset> {
        let Store { feed, counters, .. } = self.store;
        let mut end = None;
        if let Some(mut uncommitted) = self.uncommitted.take() {
            end = feed.commit(&mut uncommitted);
            uncommitted.recycle();
        }
        counters[self.slot].aof_offset_of_last_change.store(feed.aof_offset(), Relaxed);
        self.needs_commit = false;
        end
    }
}

impl Drop for SlotGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.commit();
    }
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Error {
        Error::WrongType
    }
}
