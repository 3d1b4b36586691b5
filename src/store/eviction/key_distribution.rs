//! Picks slots at random, in proportion to the number of keys that may be evicted from each.

use std::time::Instant;

use crate::slot::Slot;
use crate::store::slots::Store;

/// The number of evictable keys in each slot, at one time.
pub struct KeyDistribution {
    /// Each slot that has such keys, after the number of them in it and in all slots before it.
    running_totals: Vec<(u64, Slot)>,
    /// Whether only the keys with a TTL were counted.
    pub is_volatile: bool,
    pub taken: Instant,
}

impl KeyDistribution {
    pub fn take(store: &Store, is_volatile: bool) -> KeyDistribution {
        let taken = Instant::now();
        let mut running_totals = Vec::new();
        let mut sum = 0;
        for slot in Slot::all() {
            let totals = store.slot_totals(slot);
            let keys = if is_volatile { totals.expiring } else { totals.keys };
            if keys > 0 {
                sum += keys;
                running_totals.push((sum, slot));
            }
        }
        KeyDistribution { running_totals, is_volatile, taken }
    }

    pub fn keys(&self) -> u64 {
        self.running_totals.last().map_or(0, |(sum, _)| *sum)
    }

    /// Returns the slot of a random evictable key, or `None` if there are none.
    pub fn draw(&self) -> Option<Slot> {
        let number = fastrand::u64(..self.keys().max(1));
        let index = self.running_totals.partition_point(|(sum, _)| *sum <= number);
        self.running_totals.get(index).map(|(_, slot)| *slot)
    }
}
