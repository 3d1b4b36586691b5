//! What the node's memory is used for.

use std::sync::atomic::Ordering::Relaxed;

use super::Eviction;
use crate::config::Policy;
use crate::store::Store;

/// In bytes.
pub struct Footprint {
    pub dataset: u64,
    pub overhead: Overhead,
    pub peak: u64,
}

/// All but the keys, in bytes.
pub struct Overhead {
    pub clients: u64,
    /// The part of that for which no key is evicted.
    clients_uncounted: u64,
    pub copies: u64,
    pub tracking: u64,
    pub refills: u64,
    pub scripts: u64,
    pub functions: u64,
    pub backlog: u64,
    /// What replicas have yet to be sent, beyond the backlog.
    pub replicas: u64,
    pub journal: u64,
}

impl Footprint {
    pub fn used(&self) -> u64 {
        self.dataset + self.overhead.total()
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * self.used() as f64 / self.peak as f64
    }

    /// What has been added since the start.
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

    /// Each eviction adds to these, so counting them could empty the node.
    pub fn uncounted(&self) -> u64 {
        self.replicas + self.journal + self.clients_uncounted
    }

    fn counted(&self) -> u64 {
        let Overhead { clients, copies, tracking, refills, scripts, functions, backlog, .. } = self;
        let varying = clients + copies + tracking + refills + scripts + functions + backlog;
        Store::FIXED_BYTES as u64 + varying - self.clients_uncounted
    }
}

impl Eviction {
    pub fn footprint(&self) -> Footprint {
        let (dataset, overhead) = (self.store.totals().bytes, self.measure_overhead());
        let used = dataset + overhead.total();
        let peak = self.peak_bytes.fetch_max(used, Relaxed).max(used);
        Footprint { dataset, overhead, peak }
    }

    /// Eviction goes by the latest measure, and so agrees with what INFO has just said.
    pub(super) fn measure_overhead(&self) -> Overhead {
        let store = &self.store;
        let [backlog, replicas, journal] = store.feed.memory_bytes();
        let functions = self.scripts.library_source_bytes();
        let copies = store.copies.shelf.lock().memory_bytes();
        let settings = self.settings.get();
        let (clients, clients_uncounted) = self.clients.memory_bytes(&settings);
        let overhead = Overhead {
            clients: clients as u64,
            clients_uncounted: clients_uncounted as u64,
            copies: copies as u64,
            tracking: store.caches.memory_bytes() as u64,
            refills: store.refill_bytes() as u64,
            scripts: self.scripts.cache.source_bytes() as u64,
            functions: functions as u64,
            backlog,
            replicas,
            journal,
        };
        store.evictor.set_overhead(overhead.counted());
        overhead
    }

    /// How much more fits under `maxmemory`, if there is one. With `evicting`, that is in place of
    /// the present keys, if the policy lets all of them go.
    pub fn room_under_limit(&self, evicting: bool) -> Option<u64> {
        let settings = self.settings.get();
        (settings.maxmemory != 0).then(|| {
            let Footprint { dataset, overhead, .. } = self.footprint();
            let all_may_go = evicting && matches!(settings.eviction_policy(), Policy::AllKeys(_));
            let taken = overhead.counted() + if all_may_go { 0 } else { dataset };
            (settings.maxmemory as u64).saturating_sub(taken)
        })
    }
}
