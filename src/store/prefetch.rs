//! Prefetches the keys of a batch of requests into the CPU's cache, so that their misses overlap.

use arrayvec::ArrayVec;

use super::slots::Store;
use crate::memory::prefetch::{Prefetcher, prefetch};
use crate::resp::Lock;
use crate::slot::{Database, Slot};
use crate::value::{KeyTable, hash_key};

/// The most keys that are prefetched together. More would push each other out of the cache before
/// they were used.
const MAX_HINTS: usize = 128;
/// The number of hints in one slot from which it pays to wait for the slot's lock. Left out, so
/// many would keep the slot locked with their misses later.
const MIN_HINTS_TO_WAIT: usize = 4;

/// The keys to prefetch.
#[derive(Default)]
pub struct PrefetchHints(ArrayVec<Hint, MAX_HINTS>);

/// What a request does with its key, which decides how much is prefetched.
#[derive(Clone, Copy)]
pub struct PrefetchIntent {
    pub writes: bool,
    /// Whether it looks inside a collection.
    pub reads_collection: bool,
    /// The hash of the member that it looks up.
    pub member: Option<u64>,
}

struct Hint {
    slot: Slot,
    hash: u64,
    intent: PrefetchIntent,
    is_done: bool,
}

impl PrefetchHints {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn remaining_capacity(&self) -> usize {
        self.0.remaining_capacity()
    }

    /// Adds a key, and starts loading its slot. The caller must have checked `remaining_capacity`.
    #[inline]
    pub fn add(&mut self, store: &Store, slot: Slot, key: &[u8], intent: PrefetchIntent) {
        prefetch(&store.contents[slot]);
        prefetch(&store.flags[slot]);
        if intent.writes {
            prefetch(&store.counters[slot]);
        }
        self.0.push(Hint { slot, hash: hash_key(key), intent, is_done: false });
    }

    /// Prefetches all the keys, following one more pointer for each in every round. A slot is
    /// locked only while its own hints advance.
    pub fn prefetch(&mut self, store: &Store, database: Database) {
        for round in 0.. {
            for run in self.0.chunk_by_mut(|one, next| one.slot == next.slot) {
                let slot = run[0].slot;
                let mutex = &store.contents[slot].0;
                let contents = if run.len() < MIN_HINTS_TO_WAIT {
                    mutex.try_lock()
                } else {
                    store.flags[slot].contention.lock_briefly(mutex, Lock::Slot(slot)).ok()
                };
                for hint in run {
                    hint.is_done = match &contents {
                        Some(contents) => !hint.advance(contents.tables.get(database), round),
                        None => true,
                    };
                }
                if contents.is_some() {
                    drop(contents);
                    store.after_unlock(slot);
                }
            }
            if self.0.iter().all(|hint| hint.is_done) {
                return;
            }
            self.0.retain(|hint| !hint.is_done);
        }
    }
}

impl Hint {
    /// Prefetches what this round can reach, and returns whether there is more to load.
    #[inline]
    fn advance(&self, keys: &KeyTable, round: usize) -> bool {
        let mut prefetcher = Prefetcher::new(round, self.intent.writes);
        match keys.prefetch_entry(&mut prefetcher, self.hash) {
            Some(entry) if self.intent.reads_collection => {
                let _ = entry.prefetch_toward_value(&mut prefetcher, self.intent.member);
            }
            Some(entry) => entry.prefetch(),
            None => {}
        }
        prefetcher.needs_another_round()
    }
}
