//! Enforces `tracking-table-max-keys`, by invalidating keys that have not changed.

use std::sync::atomic::Ordering::Relaxed;

use super::{BATCH_KEYS, ClientCaches};
use crate::slot::Slot;
use crate::store::slots::Store;
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place_if;

/// The most keys that a trim removes beyond the excess. A trim reads every slot's count, so it
/// makes room for some further keys.
const MAX_SPARE_KEYS: usize = 256;

impl ClientCaches {
    /// Sets the limit on tracked keys. 0 means no limit.
    pub fn limit_keys(&self, max_keys: usize) {
        self.max_keys.store(max_keys, Relaxed);
    }

    /// Returns how many keys should go and how many there are, if the limit is exceeded.
    fn excess(&self) -> Option<(usize, usize)> {
        let keys = self.count_keys();
        let limit = self.max_keys.load(Relaxed);
        if limit == 0 || keys <= limit {
            return None;
        }
        let spare = MAX_SPARE_KEYS.min(limit / 512);
        Some((keys - limit + spare, keys))
    }
}

impl Store {
    /// Invalidates random keys until the limit is met, from each slot in proportion to its share. A
    /// busy slot is left for the next time. The caller must hold no slot.
    pub fn trim_tracked_keys(&self, now: UnixMillis) {
        let caches = &self.client_caches;
        if caches.excess().is_none() {
            return;
        }
        let Some(_trimming) = caches.trimming.try_lock() else { return };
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
        for _ in 0..count {
            let Some(key) = db.change_readers(|readers| readers.random_key()) else { break };
            db.invalidate_unchanged(&key);
        }
    }
}
