//! Brings what some requests are about to use into the cache, so that their misses overlap.

use arrayvec::ArrayVec;

use super::slots::Store;
use crate::memory::prefetch::{Prefetcher, prefetch};
use crate::slot::Slot;
use crate::value::{KeyTable, hash_key};

/// More would push each other out of the cache before their turn.
const MOST_HINTS: usize = 128;
/// A busy slot with fewer hints is left out. More would keep it busy with their misses later.
const WORTH_A_WAIT: usize = 4;

/// The keys to be scouted for.
#[derive(Default)]
pub struct Hints(ArrayVec<Hint, MOST_HINTS>);

/// What a request does with its key.
#[derive(Clone, Copy)]
pub struct Intent {
    pub writes: bool,
    /// Whether it looks inside a collection.
    pub enters: bool,
    /// The hash of the member that it looks up.
    pub member: Option<u64>,
}

struct Hint {
    slot: Slot,
    hash: u64,
    intent: Intent,
    is_done: bool,
}

impl Hints {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn room(&self) -> usize {
        self.0.remaining_capacity()
    }

    /// Starts loading the slot. There must be room.
    #[inline]
    pub fn add(&mut self, store: &Store, slot: Slot, key: &[u8], intent: Intent) {
        prefetch(&store.contents[slot]);
        prefetch(&store.flags[slot]);
        if intent.writes {
            prefetch(&store.tallies[slot]);
        }
        self.0.push(Hint { slot, hash: hash_key(key), intent, is_done: false });
    }

    /// Takes each hint one hop further in each round. A slot is held only for its hints' hops.
    pub fn follow(&mut self, store: &Store) {
        for round in 0.. {
            for run in self.0.chunk_by_mut(|one, next| one.slot == next.slot) {
                let (slot, mutex) = (run[0].slot, &store.contents[run[0].slot].0);
                let contents = match run.len() {
                    ..WORTH_A_WAIT => mutex.try_lock(),
                    _ => store.flags[slot].contention.lock_briefly(mutex).ok(),
                };
                for hint in run {
                    hint.is_done = !contents.as_ref().is_some_and(|it| hint.hop(&it.keys, round));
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
    /// Returns whether there is more to load.
    #[inline]
    fn hop(&self, keys: &KeyTable, round: usize) -> bool {
        let mut prefetcher = Prefetcher::new(round, self.intent.writes);
        match keys.prefetch_entry(&mut prefetcher, self.hash) {
            Some(entry) if self.intent.enters => {
                _ = entry.prefetch_toward_value(&mut prefetcher, self.intent.member)
            }
            Some(entry) => entry.prefetch(),
            None => {}
        }
        prefetcher.needs_another_round()
    }
}
