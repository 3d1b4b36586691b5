//! Keeps the list of big keys in step with the slots.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::big_keys::Size;
use super::guard::SlotGuard;
use super::slots::Store;
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::value::Entry;

/// How many keys a search looks at under one lock.
const STEP_KEYS: usize = 512;
/// For how long it goes on at a time.
const STINT: Duration = Duration::from_millis(100);

/// The slots that have yet to be searched for big keys, each with its cursor.
#[derive(Default)]
pub struct Search(VecDeque<(Slot, u64)>);

impl SlotGuard<'_> {
    #[inline]
    pub(super) fn note_resize(&self, entry: &Entry, old: Size, new: Size) {
        if self.store.big_keys.is_on() {
            self.store.big_keys.note(self.slot, || entry.key(), old, new);
        }
    }

    pub(super) fn note_arrival(&self, entry: &Entry) {
        self.note_resize(entry, Size::default(), Size::of(entry));
    }

    pub(super) fn note_removal(&self, entry: &Entry) {
        self.note_resize(entry, Size::of(entry), Size::default());
    }
}

impl Search {
    /// Takes on the slots whose list has lost track, and searches for a while. Not for workers.
    pub fn go_on(&mut self, store: &Store) {
        let (lost, started) = (store.big_keys.reopen(), Instant::now());
        self.0.retain(|(slot, _)| lost.binary_search(slot).is_err());
        self.0.extend(lost.into_iter().map(|slot| (slot, 0)));
        while started.elapsed() < STINT
            && let Some((slot, cursor)) = self.0.pop_front()
        {
            let rest = store.try_lock(slot, UnixMillis::now()).map_or(Some(cursor), |db| {
                db.table().scan(cursor, STEP_KEYS, |entry| db.note_arrival(entry))
            });
            if let Some(cursor) = rest {
                self.0.push_back((slot, cursor));
                // Or this thread might take the lock again before any that waits for it.
                std::thread::sleep(Duration::from_micros(100));
            }
        }
    }
}
