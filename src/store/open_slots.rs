//! What the store keeps for the slots that are being moved key by key.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::in_doubt::{InDoubtCause, InDoubtList};
use super::route::Route;
use crate::slot::Slot;

/// The state of all migrating and importing slots.
#[derive(Default)]
pub struct OpenSlotStates {
    /// The number of open slots.
    count: AtomicUsize,
    pub in_doubt: InDoubtList,
    durable_key_counts: Mutex<BTreeMap<Slot, Arc<AtomicU64>>>,
}

impl OpenSlotStates {
    /// Returns whether any slot is being moved key by key, to or from this shard.
    pub fn any(&self) -> bool {
        self.count.load(SeqCst) > 0
    }

    /// Returns the lowest key count of a migrating slot that the replicas and the AOF are known to
    /// have seen. Such a slot gains no keys, so while it still has that many, they know of every
    /// deletion.
    pub fn durable_key_count(&self, slot: Slot) -> Option<Arc<AtomicU64>> {
        self.durable_key_counts.lock().get(&slot).cloned()
    }

    /// Updates the state for a change of a slot's route.
    pub(super) fn route_changed(&self, slot: Slot, old: &Route, new: &Route) {
        if new.is_open() && !old.is_open() {
            self.count.fetch_add(1, SeqCst);
        } else if old.is_open() && !new.is_open() {
            self.count.fetch_sub(1, SeqCst);
        }
        if matches!(new, Route::Migrating { .. }) {
            if !matches!(old, Route::Owned | Route::Migrating { .. }) {
                self.in_doubt.add(slot, InDoubtCause::FoundOpen);
            }
            if new != old {
                self.durable_key_counts.lock().insert(slot, Arc::new(u64::MAX.into()));
            }
        } else if matches!(old, Route::Migrating { .. }) {
            self.in_doubt.remove_slot(slot);
            self.durable_key_counts.lock().remove(&slot);
        }
    }
}
