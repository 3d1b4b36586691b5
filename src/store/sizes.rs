//! Keeps the list of big keys in step with the slots.

use super::db::Db;
use super::shelf::Store;
use crate::skew::Size;
use crate::time::UnixMillis;
use crate::value::Entry;

/// How many keys a search looks at under one lock.
const STEP_KEYS: usize = 512;

impl Db<'_> {
    /// Nothing, while big keys are not tracked.
    #[inline]
    pub(super) fn size_of(&self, entry: &Entry) -> Size {
        if self.store.big_keys.is_on() { Size::of(entry) } else { Size::default() }
    }

    #[inline]
    pub(super) fn note_size(&self, entry: &Entry, old: Size) {
        self.store.big_keys.note(self.slot, || entry.key(), old, self.size_of(entry));
    }

    #[inline]
    pub(super) fn note_removal(&self, entry: &Entry) {
        self.store.big_keys.note(self.slot, || entry.key(), self.size_of(entry), Size::default());
    }
}

impl Store {
    /// Searches the slots whose list has lost track, if any. Not for workers.
    pub fn find_big_keys(&self) {
        for slot in self.big_keys.reopen() {
            let mut cursor = Some(0);
            while let Some(from) = cursor {
                let db = self.lock(slot, UnixMillis::now());
                cursor =
                    db.table().scan(from, STEP_KEYS, |entry| db.note_size(entry, Size::default()));
                drop(db);
                // Or this thread would take the lock again before any that waits for it.
                if cursor.is_some() {
                    std::thread::sleep(std::time::Duration::from_micros(100));
                }
            }
        }
    }
}
