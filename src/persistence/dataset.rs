//! Handles to the data that a snapshot covers.

use std::sync::Arc;

use crate::config::SharedSettings;
use crate::memory::lazyfree;
use crate::observe::Stats;
use crate::scripting::Scripts;
use crate::store::Store;

/// The handles through which the node's keys and functions are saved and replaced.
#[derive(Clone)]
pub struct Dataset {
    pub settings: Arc<SharedSettings>,
    pub store: Arc<Store>,
    pub scripts: Arc<Scripts>,
    pub stats: Arc<Stats>,
}

impl Dataset {
    /// Drops all keys and functions, with the replid and the backlog, and waits until their memory
    /// is free.
    pub(super) fn clear(&self) {
        self.store.with_all_slots_locked(|locks| {
            locks.clear_all(None);
            lazyfree::free(std::mem::take(&mut *self.scripts.catalog.write()));
            self.store.feed.restart_at(None);
        });
        lazyfree::wait();
    }
}
