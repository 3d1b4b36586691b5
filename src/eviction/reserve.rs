//! Finds room under `maxmemory` for a value before it is built.

use std::time::Duration;

use super::{Eviction, EvictionOutcome};
use crate::store::{EvictionConfig, Reservation};
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place_if;

/// The longest that a reservation evicts for. The background thread does the rest.
const TIME_LIMIT: Duration = Duration::from_secs(1);

impl Eviction {
    /// Adds `bytes` to a reservation, and evicts until they fit. Returns false if they cannot. It
    /// blocks, and the caller must hold no slot.
    pub fn reserve(&self, reservation: &Reservation, bytes: u64) -> bool {
        let config = EvictionConfig::of(&self.settings.borrow());
        if !reservation.try_grow(bytes, &config) {
            return false;
        }
        let outcome = block_in_place_if(self.store.is_over_maxmemory(&config), || {
            self.pools.evict(&self.store, &config, TIME_LIMIT, UnixMillis::now())
        });
        outcome != EvictionOutcome::Exhausted
    }
}
