//! Draws slots in proportion to the keys that may be evicted from them.

use std::time::Instant;

use crate::slot::Slot;
use crate::store::slots::Store;

pub struct Census {
    /// Each slot that has such keys, after the number of them in it and in all before it.
    running_totals: Vec<(u64, Slot)>,
    pub is_volatile: bool,
    pub taken: Instant,
}

impl Census {
    pub fn take(store: &Store, is_volatile: bool) -> Census {
        let (taken, mut sum) = (Instant::now(), 0);
        let running_totals = Slot::all().filter_map(|slot| {
            let totals = store.slot_totals(slot);
            let keys = if is_volatile { totals.expiring } else { totals.keys };
            sum += keys;
            (keys > 0).then_some((sum, slot))
        });
        Census { running_totals: running_totals.collect(), is_volatile, taken }
    }

    pub fn keys(&self) -> u64 {
        self.running_totals.last().map_or(0, |(sum, _)| *sum)
    }

    pub fn draw(&self) -> Option<Slot> {
        let number = fastrand::u64(..self.keys().max(1));
        let place = self.running_totals.partition_point(|(sum, _)| *sum <= number);
        self.running_totals.get(place).map(|(_, slot)| *slot)
    }
}
