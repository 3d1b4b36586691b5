//! A locked slot: reading it, and who waits on it. Writing is in `door.rs`.
//!
//! A client never sees an expired key: a write removes it first, and a read hides it and leaves it
//! for `end_command`. On a replica, or while writes are paused, it stays hidden and is not removed.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::MutexGuard;

use super::copies::Shown;
use super::event::Event;
use super::feed::{ReplOffset, Uncommitted};
use super::interests::{Interests, Watch};
use super::slots::{Contents, Store};
use super::state::NodeState;
use super::tracking::{Author, Changes};
use super::undo::UndoLog;
use crate::resp::Error;
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::value::{Collection, Entry, KeyTable};

pub struct SlotGuard<'s> {
    pub(super) store: &'s Store,
    pub(super) slot: Slot,
    pub(super) contents: MutexGuard<'s, Contents>,
    now: UnixMillis,
    /// The writes come from the primary or the disk, so no key expires by this node's clock.
    pub(super) is_replaying: bool,
    /// Whether using a key counts toward its idle time.
    pub touching: bool,
    lookups: Cell<Lookups>,
    /// Whether the running command is counted among the slot's changes yet.
    pub(super) has_changed: Cell<bool>,
    /// Whether the running command has recorded its changes in words of its own.
    pub(super) is_rewritten: bool,
    /// Whether it has propagated changes, which are committed before the unlock.
    pub(super) has_propagated: bool,
    /// Whether it is held under the multi-slot lock, whose holder commits the changes to all its slots.
    pub(super) is_one_of_many: bool,
    /// What has been propagated and not yet committed, unless `is_one_of_many`.
    pub(super) uncommitted: Cell<Option<Box<Uncommitted>>>,
    /// The client whose command is running, if it wants no invalidations for its own writes.
    pub author: Option<Author>,
    chores: RefCell<Option<Box<Chores>>>,
    pub(super) shown: Option<Box<Shown>>,
    /// It is there while the changes can be undone.
    pub(super) undo: Option<Box<RefCell<UndoLog>>>,
}

/// What a command leaves to be done before the slot is unlocked.
#[derive(Default)]
pub(super) struct Chores {
    seen_expired: Vec<Entry>,
    /// Changed keys that clients wait for.
    pub ready: VecDeque<Box<[u8]>>,
    /// For the caches that follow prefixes.
    pub changes: Changes,
}

#[derive(Clone, Copy, Default)]
pub struct Lookups {
    pub hits: u32,
    pub misses: u32,
}

/// The key holds a value of another type.
#[derive(Debug)]
pub struct WrongType;

impl<'s> SlotGuard<'s> {
    #[inline(always)]
    pub(super) fn open(
        store: &'s Store,
        slot: Slot,
        contents: MutexGuard<'s, Contents>,
        now: UnixMillis,
    ) -> SlotGuard<'s> {
        let db = SlotGuard {
            store,
            slot,
            contents,
            now,
            is_replaying: false,
            touching: true,
            lookups: Cell::default(),
            has_changed: Cell::new(false),
            is_rewritten: false,
            has_propagated: false,
            is_one_of_many: false,
            uncommitted: Cell::new(None),
            author: None,
            chores: RefCell::default(),
            shown: None,
            undo: None,
        };
        if store.flags[slot].want_visit() { db.caught_up() } else { db }
    }

    /// Readies the guard for the next request, as an unlock and a new lock would. `commit` comes first.
    #[inline]
    pub fn renew(&mut self) {
        self.forget_change();
        self.shown = None;
        *self.chores.get_mut() = None;
        self.lookups.take();
        if self.store.flags[self.slot].want_visit() {
            self.catch_up();
        }
    }

    /// Taking `self` by value lets `open` build the common case in its caller's place.
    #[cold]
    fn caught_up(mut self) -> SlotGuard<'s> {
        self.catch_up();
        self
    }

    /// Does what the bus could not, since it never waits for a slot's lock.
    #[cold]
    fn catch_up(&mut self) {
        self.void_all_refills();
        let flags = &self.store.flags[self.slot];
        if flags.forfeited.load(SeqCst) {
            self.forfeit();
            flags.forfeited.store(false, SeqCst);
        }
        if flags.rerouted.swap(false, SeqCst) {
            if flags.has_left.swap(false, SeqCst) {
                self.invalidate_slot();
                self.invalidate_followers();
            }
            self.invalidate_misses_if_migrating();
            let queues =
                self.contents.interests.iter().flat_map(|interests| interests.queues.values());
            queues.flat_map(|queue| &queue.waiters).for_each(|waiter| waiter.nudge());
        }
    }

    pub fn store(&self) -> &'s Store {
        self.store
    }

    pub fn slot(&self) -> Slot {
        self.slot
    }

    /// The one reading of the clock that the whole command or transaction sees.
    pub fn now(&self) -> UnixMillis {
        self.now
    }

    /// Whether the writes were accepted elsewhere, so that no limit or clock of ours may alter them.
    pub fn is_replaying(&self) -> bool {
        self.is_replaying
    }

    /// Whether a read may keep what it has worked out in the value, which is a change.
    pub fn may_cache(&self) -> bool {
        let is_free = !self.store.state().intersects(NodeState::NO_OWN_WRITES | NodeState::REPLICA);
        self.is_replaying || is_free && !self.shows_copies() && !self.has_lent()
    }

    /// Whether a key that is given this deadline is deleted at once.
    pub fn is_past(&self, deadline: UnixMillis) -> bool {
        deadline <= self.now && !self.is_replaying
    }

    #[inline]
    pub(super) fn has_expired(&self, entry: &Entry) -> bool {
        entry.is_expired(self.now) && !self.is_replaying
    }

    /// All entries, the expired ones too. A clone of it is a frozen view of the slot.
    pub fn table(&self) -> &KeyTable {
        &self.contents.keys
    }

    /// A frozen view of the keys that a client may be shown, the expired ones too.
    pub fn listed_keys(&self) -> KeyTable {
        if self.store.is_concealed(self.slot) { KeyTable::default() } else { self.table().clone() }
    }

    /// `read`, for a collection.
    #[inline]
    pub fn get<T: Collection>(&self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.read(key).map(|entry| entry.collection().ok_or(WrongType)).transpose()
    }

    /// `peek`, for a collection.
    #[inline]
    pub fn peek_at<T: Collection>(&self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.peek(key).map(|entry| entry.collection().ok_or(WrongType)).transpose()
    }

    /// Looks a key up for a client: it counts as used, and as a hit or a miss.
    #[inline]
    pub fn read(&self, key: &[u8]) -> Option<&Entry> {
        self.inspect(key).inspect(|entry| {
            if self.touching {
                entry.set_usage(self.used(entry.usage()));
            }
        })
    }

    /// Counts as a hit or a miss, but not as use.
    #[inline]
    pub fn inspect(&self, key: &[u8]) -> Option<&Entry> {
        let entry = self.peek(key);
        self.lookups.update(|Lookups { hits, misses }| Lookups {
            hits: hits.wrapping_add(u32::from(entry.is_some())),
            misses: misses.wrapping_add(u32::from(entry.is_none())),
        });
        if entry.is_none() {
            self.notify(key, Event::KEY_MISS);
        }
        entry
    }

    /// Leaves no trace in any statistic, as befits the checks before a write.
    #[inline]
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        match self.table().get(key) {
            Some(entry) => self.is_live(entry).then_some(entry),
            None => self.shown_copy(key),
        }
    }

    /// For entries from `table`. One that has expired is removed when the command ends.
    #[inline]
    pub fn is_live(&self, entry: &Entry) -> bool {
        let expired = self.has_expired(entry);
        if expired {
            self.with_chores(|chores| chores.seen_expired.push(entry.clone()));
        }
        !expired
    }

    /// Announces an event besides the one that a write names, or one that changes no value.
    #[inline]
    pub fn notify(&self, key: &[u8], event: Event) {
        if self.store.event_classes.load(Relaxed) & event.class.bits() != 0
            && !self.store.is_concealed(self.slot)
        {
            match &self.undo {
                Some(undo) => undo.borrow_mut().events.push((key.into(), event)),
                None => _ = self.store.listener.get().inspect(|listener| listener(event, key)),
            }
        }
    }

    /// Removes the expired keys that reads came across, and returns the command's hits and misses.
    #[inline]
    pub fn end_command(&mut self) -> Lookups {
        if let Some(chores) = self.chores.get_mut() {
            if self.store.state().intersects(NodeState::NO_OWN_WRITES) {
                chores.seen_expired.clear();
            }
            self.remove_seen_expired();
        }
        self.forget_change();
        self.lookups.take()
    }

    #[inline]
    pub(super) fn forget_change(&mut self) {
        self.assert_propagated();
        self.has_changed.set(false);
        self.is_rewritten = false;
    }

    #[inline]
    pub(super) fn remove_seen_expired(&mut self) {
        while let Some(seen) =
            self.chores.get_mut().as_mut().and_then(|chores| chores.seen_expired.pop())
        {
            // The command may have set the key anew, with a past deadline. That removal must not be
            // recorded ahead of the command.
            if self.table().get(seen.key()).is_some_and(|entry| entry.ptr_eq(&seen)) {
                let _ = self.find(seen.key());
            }
        }
    }

    /// Returns whether the key is new to `watch`.
    pub fn watch(&mut self, key: &[u8], watch: &Arc<Watch>) -> bool {
        // Removing a key that had expired before the WATCH must not count as a change.
        self.expire_if_due(key);
        self.change_interests(|interests| interests.watch(key, watch))
    }

    /// Makes the EXEC of each client that watches `key` fail.
    pub(super) fn break_watches(&self, key: &[u8]) {
        match (&self.undo, &self.contents.interests) {
            (Some(undo), _) => _ = undo.borrow_mut().touched.insert(key.into()),
            (None, Some(interests)) => interests.break_watches(key),
            (None, None) => {}
        }
    }

    pub fn unwatch(&mut self, key: &[u8], watch: &Arc<Watch>) {
        self.change_interests(|interests| interests.unwatch(key, watch));
    }

    #[inline]
    pub fn has_watches(&self) -> bool {
        self.contents.interests.as_ref().is_some_and(|interests| interests.has_watches())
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

    /// Whether neither a key nor the whole slot is on its way to another node, or lent to one,
    /// and no waiter is held up.
    #[inline]
    pub fn is_staying(&self) -> bool {
        self.contents.interests.as_ref().is_none_or(|it| {
            it.in_flight.is_empty()
                && it.tapped.is_none()
                && it.lent.borrow().is_empty()
                && it.held_up.is_empty()
        })
    }

    pub fn is_in_flight(&self, key: &[u8]) -> bool {
        self.contents.interests.as_ref().is_some_and(|interests| interests.in_flight.contains(key))
    }

    #[cold]
    pub(super) fn with_chores<R>(&self, work: impl FnOnce(&mut Chores) -> R) -> R {
        work(self.chores.borrow_mut().get_or_insert_default())
    }

    /// Comes after the whole command, transaction or script, and before the unlock.
    #[inline]
    pub(super) fn serve_waiters(&mut self) {
        if self.chores.get_mut().is_some() {
            self.serve_ready_keys();
            self.broadcast_changes();
            self.contents.interests.take_if(|interests| interests.is_empty());
        }
    }

    pub(super) fn change_interests<R>(&mut self, change: impl FnOnce(&mut Interests) -> R) -> R {
        let result = change(self.contents.interests.get_or_insert_default());
        self.contents.interests.take_if(|interests| interests.is_empty());
        result
    }

    /// Serves blocked clients and commits what has been propagated, as dropping the guard does. Returns
    /// the replication offset after that, if there was anything.
    #[inline]
    pub fn commit(&mut self) -> Option<ReplOffset> {
        self.serve_waiters();
        self.assert_propagated();
        if self.has_propagated { self.commit_propagated() } else { None }
    }

    fn commit_propagated(&mut self) -> Option<ReplOffset> {
        let Store { feed, tallies, .. } = self.store;
        let mut end = None;
        if let Some(mut uncommitted) = self.uncommitted.take() {
            end = feed.commit(&mut uncommitted);
            uncommitted.recycle();
        }
        tallies[self.slot].aof_offset_of_last_change.store(feed.aof_offset(), Relaxed);
        self.has_propagated = false;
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
