//! Keeps the list of big keys in step with the slots: at each write, and by a search when a
//! leaderboard has lost track.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Size;
use crate::slot::{Database, Slot};
use crate::store::guard::SlotGuard;
use crate::store::slots::Store;
use crate::util::time::UnixMillis;
use crate::value::Entry;

/// The number of keys that a search examines under one lock.
const STEP_KEYS: usize = 512;
/// How long a search runs in one call.
const TIME_SLICE: Duration = Duration::from_millis(100);

/// A search for big keys in the background. It holds the slots that are left, each with the
/// database and the scan cursor at which it goes on.
#[derive(Default)]
pub struct BigKeySearch(VecDeque<(Slot, Database, u64)>);

impl SlotGuard<'_> {
    #[inline]
    pub(in crate::store) fn note_resize(&self, entry: &Entry, old: Size, new: Size) {
        if self.store.big_keys.is_on() {
            self.store.big_keys.note(self.slot, self.database, || entry.key(), old, new);
        }
    }

    pub(in crate::store) fn note_new_key(&self, entry: &Entry) {
        self.note_resize(entry, Size::default(), Size::of(entry));
    }

    pub(in crate::store) fn note_removal(&self, entry: &Entry) {
        self.note_resize(entry, Size::of(entry), Size::default());
    }
}

impl BigKeySearch {
    /// Adds the slots whose leaderboards have lost track, and searches for one time slice. It
    /// blocks, so workers must not call it.
    pub fn run_time_slice(&mut self, store: &Store) {
        let reopened = store.big_keys.reopen();
        let started = Instant::now();
        self.0.retain(|(slot, ..)| reopened.binary_search(slot).is_err());
        self.0.extend(reopened.into_iter().map(|slot| (slot, Database::ZERO, 0)));
        while started.elapsed() < TIME_SLICE
            && let Some((slot, database, cursor)) = self.0.pop_front()
        {
            let next = match store.try_lock(slot, UnixMillis::now()) {
                Ok(mut db) => {
                    db.database = database;
                    match db.table().scan(cursor, STEP_KEYS, |entry| db.note_new_key(entry)) {
                        Some(cursor) => Some((database, cursor)),
                        None => db.tables().next_database(database).map(|next| (next, 0)),
                    }
                }
                Err(_) => Some((database, cursor)),
            };
            if let Some((database, cursor)) = next {
                self.0.push_back((slot, database, cursor));
                // Without a pause, this thread might take the lock again before those that wait for
                // it.
                std::thread::sleep(Duration::from_micros(100));
            }
        }
    }
}
