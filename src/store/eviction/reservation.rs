//! Memory that counts toward `maxmemory` before any key has it, while a payload is being decoded.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{EvictionConfig, EvictionState};
use crate::config::Policy;
use crate::slot::Slot;
use crate::store::Store;

/// Some bytes that count as used until this is dropped.
pub struct Reservation {
    store: Arc<Store>,
    bytes: AtomicU64,
    may_evict: bool,
}

impl Reservation {
    /// Starts with no bytes. With `may_evict`, the memory of the keys that the policy may evict
    /// counts as room.
    pub fn new(store: Arc<Store>, may_evict: bool) -> Reservation {
        Reservation { store, bytes: AtomicU64::new(0), may_evict }
    }

    /// Returns whether `bytes` more would fit just now.
    pub fn can_grow(&self, bytes: u64, config: &EvictionConfig) -> bool {
        self.fits(bytes, self.store.eviction.reserved_bytes(), config)
    }

    /// Reserves `bytes` more if they fit, and returns whether they did. It evicts nothing itself.
    pub fn try_grow(&self, bytes: u64, config: &EvictionConfig) -> bool {
        let eviction = &self.store.eviction;
        let mut reserved = eviction.reserved_bytes.lock();
        let fits = self.fits(bytes, *reserved, config);
        if fits {
            *reserved += bytes;
            self.bytes.fetch_add(bytes, Relaxed);
            eviction.note_growth(bytes as i64);
        }
        fits
    }

    fn fits(&self, bytes: u64, all_reserved: u64, config: &EvictionConfig) -> bool {
        if self.store.has_room_for(bytes, config) {
            return true;
        }
        let kept_bytes = match config.policy {
            Policy::AllKeys(_) if self.may_evict => 0,
            Policy::Volatile(_) if self.may_evict => {
                Slot::all().map(|slot| self.store.slot_totals(slot).persistent_bytes()).sum()
            }
            _ => return false,
        };
        let unevictable = self.store.eviction.overhead_bytes.load(Relaxed) + all_reserved;
        (unevictable + kept_bytes).saturating_add(bytes) <= config.bytes
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let eviction = &self.store.eviction;
        let bytes = *self.bytes.get_mut();
        *eviction.reserved_bytes.lock() -= bytes;
        eviction.note_growth(-(bytes as i64));
    }
}

impl EvictionState {
    /// Returns the bytes of all reservations.
    pub fn reserved_bytes(&self) -> u64 {
        *self.reserved_bytes.lock()
    }
}
