//! Discarding the keys of a slot that has gone to another node.
//!
//! The keys vanish at once, but their deletions are propagated a batch at a time, so that no size
//! of slot stalls a replica. Until that is done, the old table is kept beside the slot. A new write
//! to the slot first finishes the job, or a late UNLINK could remove a new key.

use super::guard::SlotGuard;
use super::slots::Store;
use crate::memory::lazyfree;
use crate::resp::Arg;
use crate::slot::{Database, Slot};
use crate::util::time::UnixMillis;
use crate::value::KeyTable;

/// Roughly the number of keys in one UNLINK.
const BATCH_KEYS: usize = 256;

/// Keys that are gone from this node, but that its replicas and its AOF still have.
pub(super) struct DiscardedKeys {
    database: Database,
    keys: KeyTable,
    /// The scan cursor of the next batch to propagate.
    cursor: u64,
}

impl Store {
    /// Propagates the deletions of all discarded keys now. That must come before a stop, or the
    /// replicas and the AOF would keep the keys. It blocks.
    pub fn propagate_all_discards(&self) {
        for slot in Slot::all() {
            self.lock(slot, UnixMillis::now()).propagate_discards();
        }
        self.feed.announce_commits();
    }
}

impl SlotGuard<'_> {
    /// Drops the keys of one database, or with `None` of all, in bounded time. It leaves the
    /// deletions to be propagated later.
    pub fn discard_keys(&mut self, only: Option<Database>) {
        self.invalidate_slot();
        self.wait_for_all_recalls();
        let taken = self.take_tables(only);
        if !taken.is_empty() && !self.store.is_concealed(self.slot) {
            self.invalidate_broadcast_caches();
        }
        for (database, keys) in taken {
            if self.store.feed.has_readers() {
                let discarded = DiscardedKeys { database, keys, cursor: 0 };
                self.change_side_tables(|tables| tables.discarded.push(discarded));
                self.store.request_sweep(self.slot);
            } else {
                let count = keys.len();
                self.store.lazyfree.free_keys(keys, count);
            }
        }
    }

    /// Propagates the deletions of all the slot's discarded keys now.
    #[inline]
    pub fn propagate_discards(&mut self) {
        while self.has_discarded_keys() {
            self.unlink_discarded_batch();
        }
    }

    #[inline]
    pub(super) fn has_discarded_keys(&self) -> bool {
        self.side_tables().is_some_and(|tables| !tables.discarded.is_empty())
    }

    /// Propagates the deletion of one batch of discarded keys, and returns their number.
    #[cold]
    pub(super) fn unlink_discarded_batch(&mut self) -> usize {
        let Some(DiscardedKeys { database, keys, cursor }) =
            self.change_side_tables(|tables| tables.discarded.pop())
        else {
            return 0;
        };
        let mut args = vec![Arg::from("UNLINK")];
        let rest = keys.scan(cursor, BATCH_KEYS, |entry| args.push(entry.key().into()));
        let count = args.len() - 1;
        if count > 0 {
            let is_first = !self.is_multi_slot && self.uncommitted.get_mut().is_none();
            self.add_uncommitted(database, |buffer| buffer.push_command(&args));
            // The slot may be unlocked for a slow write before this guard commits, and another
            // client's write to one of these names must not overtake its deletion.
            if is_first {
                self.commit_propagated();
            }
            self.needs_commit = true;
        }
        match rest {
            Some(cursor) => self.change_side_tables(|tables| {
                tables.discarded.push(DiscardedKeys { database, keys, cursor })
            }),
            None => lazyfree::free(keys),
        }
        count
    }

    /// Frees the discarded keys of one database, or with `None` of all, without propagating that.
    /// It is for when the feed's readers lose them in another way.
    pub(super) fn forget_discarded_keys(&mut self, only: Option<Database>) {
        if self.has_discarded_keys() {
            let is_meant = |it: &mut DiscardedKeys| only.is_none_or(|only| only == it.database);
            let forgotten: Vec<_> =
                self.change_side_tables(|it| it.discarded.extract_if(.., is_meant).collect());
            lazyfree::free(forgotten);
        }
    }
}
