//! Dropping a slot that went to another node.
//!
//! Its keys vanish at once, but the feed learns of that a chunk at a time, so that no size of slot
//! stalls a replica. Until then the old table waits beside the slot. A new write to the slot first
//! finishes the job, or a late UNLINK could remove a new key.

use super::guard::SlotGuard;
use super::slots::Store;
use crate::memory::lazyfree;
use crate::resp::Arg;
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::value::KeyTable;

/// How many keys one command unlinks.
const BATCH_KEYS: usize = 256;

/// Keys that the feed's readers still have.
pub(super) struct Lost {
    keys: KeyTable,
    place: u64,
}

impl Store {
    /// Tells the feed now of every key that was dropped. That comes before a stop, or the replicas and
    /// the append-only file would keep them. Blocks.
    pub fn finish_losses(&self) {
        Slot::all().for_each(|slot| self.lock(slot, UnixMillis::now()).finish_loss());
        self.feed.announce_commits();
    }
}

impl SlotGuard<'_> {
    /// Drops every key, in bounded time.
    pub fn forfeit(&mut self) {
        self.invalidate_slot();
        let keys = self.take_keys();
        if !keys.is_empty() && !self.store.is_concealed(self.slot) {
            self.invalidate_followers();
        }
        if self.store.feed.has_readers() && !keys.is_empty() {
            self.change_interests(|interests| interests.lost.push(Lost { keys, place: 0 }));
            self.store.ask_for_sweep(self.slot);
        } else if !keys.is_empty() {
            let count = keys.len();
            self.store.lazyfree.free_keys(keys, count);
        }
    }

    /// Tells the feed now of all that it has yet to hear of.
    #[inline]
    pub fn finish_loss(&mut self) {
        while self.has_lost_keys() {
            self.unlink_lost_keys();
        }
    }

    #[inline]
    pub(super) fn has_lost_keys(&self) -> bool {
        self.contents.interests.as_ref().is_some_and(|interests| !interests.lost.is_empty())
    }

    /// Records the removal of some of them, and returns how many.
    #[cold]
    pub(super) fn unlink_lost_keys(&mut self) -> usize {
        let Some(Lost { keys, place }) = self.change_interests(|it| it.lost.pop()) else {
            return 0;
        };
        let mut words = vec![Arg::from("UNLINK")];
        let rest = keys.scan(place, BATCH_KEYS, |entry| words.push(entry.key().into()));
        let count = words.len() - 1;
        if count > 0 {
            self.add_uncommitted(|tape| tape.push_command(&words));
            self.has_propagated = true;
        }
        match rest {
            Some(place) => self.change_interests(|it| it.lost.push(Lost { keys, place })),
            None => lazyfree::free(keys),
        }
        count
    }

    /// For a slot whose readers are emptied in another way.
    pub(super) fn forget_lost_keys(&mut self) {
        if self.has_lost_keys() {
            lazyfree::free(self.change_interests(|interests| std::mem::take(&mut interests.lost)));
        }
    }
}
