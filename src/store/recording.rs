//! How a slot's changes reach the feed.
//!
//! A command that changed something is recorded as it was sent, unless it has recorded other words,
//! as it must when time or chance had a part. Keys that it found expired are deleted before it.

use super::db::Db;
use crate::feed::{Word, words};
use crate::resp::Args;

impl Db<'_> {
    /// Whether anybody reads the feed, for a handler that must gather what it will record.
    #[inline]
    pub fn is_recording(&self) -> bool {
        self.store.feed.has_readers()
    }

    /// Records a command in place of the running one, after the change that it stands for.
    #[inline]
    pub fn record<'w, W: AsRef<[Word<'w>]>>(&mut self, words: impl FnOnce() -> W) {
        if self.is_recording() {
            self.remove_seen_expired();
            self.store.feed.record(|tape| tape.words(words().as_ref()));
            (self.is_rewritten, self.has_recorded) = (true, true);
        }
    }

    /// Comes after a handler.
    #[inline]
    pub fn record_if_changed(&mut self, request: Args<'_>) {
        if self.is_recording() && self.has_changed.get() && !self.is_rewritten {
            self.remove_seen_expired();
            self.store.feed.record(|tape| tape.request(request));
            (self.is_rewritten, self.has_recorded) = (true, true);
        }
    }

    pub(super) fn record_removal(&mut self, key: &[u8]) {
        self.store.feed.record(|tape| tape.words(&words!["UNLINK", key]));
        self.has_recorded |= self.is_recording();
    }

    /// For a slot that went to another node.
    pub(super) fn record_loss(&mut self) {
        if self.is_recording() {
            self.table().clone().iter().for_each(|entry| self.record_removal(entry.key()));
        }
    }
}
