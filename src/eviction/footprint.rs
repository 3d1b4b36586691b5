//! Measures what the node's memory is used for, for INFO, MEMORY and eviction.

use std::sync::atomic::Ordering::Relaxed;

use super::Eviction;
use crate::clients::ClientMemory;
use crate::config::Policy;
use crate::store::{FeedMemory, Store};

/// The node's memory in bytes, by use.
pub struct Footprint {
    /// The keys and their values.
    pub dataset: u64,
    pub overhead: Overhead,
    /// The highest `used` that has been measured.
    pub peak: u64,
}

/// The memory for everything but the keys, in bytes.
pub struct Overhead {
    pub clients: u64,
    /// The part of `clients` that does not count toward `maxmemory`.
    clients_uncounted: u64,
    pub copies: u64,
    pub tracking: u64,
    pub refills: u64,
    pub scripts: u64,
    pub functions: u64,
    pub backlog: u64,
    /// What replicas have yet to be sent, beyond the backlog.
    pub replicas: u64,
    pub aof_buffer: u64,
    /// What is reserved for the payloads that are being decoded.
    payloads: u64,
}

impl Footprint {
    /// Returns INFO's `used_memory`.
    pub fn used(&self) -> u64 {
        self.dataset + self.overhead.total()
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * self.used() as f64 / self.peak as f64
    }

    /// Returns the used memory without what the empty slots take.
    pub fn net(&self) -> u64 {
        self.used() - Store::FIXED_BYTES as u64
    }

    pub fn dataset_percent(&self) -> f64 {
        100.0 * self.dataset as f64 / self.net().max(1) as f64
    }
}

impl Overhead {
    pub fn total(&self) -> u64 {
        self.counted() + self.uncounted()
    }

    /// Returns the bytes that do not count toward `maxmemory`. Each eviction adds to these buffers,
    /// so counting them could empty the node.
    pub fn uncounted(&self) -> u64 {
        self.replicas + self.aof_buffer + self.clients_uncounted
    }

    fn counted(&self) -> u64 {
        let Overhead { clients, copies, tracking, refills, scripts, functions, backlog, .. } = self;
        let varying = clients + copies + tracking + refills + scripts + functions + backlog;
        Store::FIXED_BYTES as u64 + varying + self.payloads - self.clients_uncounted
    }
}

impl Eviction {
    pub fn footprint(&self) -> Footprint {
        let dataset = self.store.totals().bytes;
        let overhead = self.measure_overhead(self.clients.recent_memory(&self.settings.get()));
        let used = dataset + overhead.total();
        let peak = self.peak_bytes.fetch_max(used, Relaxed).max(used);
        Footprint { dataset, overhead, peak }
    }

    /// Brings the overhead that eviction goes by up to date, with all that clients have sent.
    pub fn update_overhead(&self) {
        self.measure_overhead(self.clients.measure_memory(&self.settings.get()));
    }

    /// Measures the overhead, and gives it to the store. Eviction goes by the latest measurement,
    /// and so agrees with what INFO has just said.
    fn measure_overhead(&self, clients: ClientMemory) -> Overhead {
        let store = &self.store;
        let FeedMemory { backlog, replicas, aof_buffer } = store.feed.memory_bytes();
        let functions = self.scripts.library_source_bytes();
        let copies = store.copies.cache.lock().memory_bytes();
        let overhead = Overhead {
            clients: clients.total_bytes as u64,
            clients_uncounted: clients.uncounted_bytes as u64,
            copies: copies as u64,
            tracking: store.client_caches.memory_bytes() as u64,
            refills: store.refill_bytes() as u64,
            scripts: self.scripts.cache.source_bytes() as u64,
            functions: functions as u64,
            backlog,
            replicas,
            aof_buffer,
            payloads: store.eviction.reserved_bytes(),
        };
        // The store counts reservations as they are made.
        let headroom = self.headroom_bytes.load(Relaxed);
        store.eviction.set_overhead(overhead.counted() - overhead.payloads + headroom);
        overhead
    }

    /// Returns how many more bytes fit under `maxmemory`, if it is set. With `evicting`, the
    /// present keys count as room too, if the policy may evict all of them.
    pub fn bytes_under_maxmemory(&self, evicting: bool) -> Option<u64> {
        let settings = self.settings.get();
        if settings.maxmemory == 0 {
            return None;
        }
        let Footprint { dataset, overhead, .. } = self.footprint();
        let can_evict_all = evicting && matches!(settings.eviction_policy(), Policy::AllKeys(_));
        let kept_bytes = if can_evict_all { 0 } else { dataset };
        let headroom = self.headroom_bytes.load(Relaxed);
        Some((settings.maxmemory as u64).saturating_sub(overhead.counted() + kept_bytes + headroom))
    }
}
