//! Keeping the number of tracked keys within its limit, by invalidating keys that have not changed.

use std::sync::atomic::Ordering::Relaxed;

use super::{BATCH_KEYS, Caches};
use crate::slot::Slot;
use crate::store::slots::Store;
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place_if;

/// A trim looks at every slot's count, so it makes room for up to so many further keys.
const MOST_SPARE_KEYS: usize = 256;

impl Caches {
    /// 0 is no limit.
    pub fn limit_keys(&self, max_keys: usize) {
        self.max_keys.store(max_keys, Relaxed);
    }

    /// How many keys should go, and of how many.
    fn excess(&self) -> Option<(usize, usize)> {
        let (keys, limit) = (self.count_keys(), self.max_keys.load(Relaxed));
        let spare = MOST_SPARE_KEYS.min(limit / 512);
        (limit > 0 && keys > limit).then(|| (keys - limit + spare, keys))
    }
}

impl Store {
    /// Takes keys at random, from each slot in proportion to its share. A busy slot is left for the
    /// next time. The caller holds no slot.
    pub fn trim_tracked_keys(&self, now: UnixMillis) {
        let caches = &self.caches;
        let Some(_turn) = caches.excess().and_then(|_| caches.trimming.try_lock()) else { return };
        let Some((excess, total)) = caches.excess() else { return };
        block_in_place_if(excess > BATCH_KEYS, || {
            // Each key adds `excess` to what is owed, and each `total` of that costs one key.
            let mut owed = fastrand::usize(..total);
            for slot in Slot::all() {
                owed += caches.keys_by_slot[slot.index()].load(Relaxed) as usize * excess;
                while owed >= total {
                    let count = BATCH_KEYS.min(owed / total);
                    owed -= count * total;
                    self.untrack_at_random(slot, count, now);
                }
            }
        });
    }

    fn untrack_at_random(&self, slot: Slot, count: usize, now: UnixMillis) {
        let Ok(db) = self.try_lock(slot, now) else { return };
        let keys = std::iter::from_fn(|| db.change_readers(|readers| readers.random_key()));
        keys.take(count).for_each(|key| db.invalidate_unchanged(&key));
    }
}
