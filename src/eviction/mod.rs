//! Keeping the node within `maxmemory`: measuring what its memory is used for, evicting keys,
//! active defragmentation, and slowing the writes that outrun those.

mod active_defrag;
mod footprint;
mod headroom;
mod huge_pages;
mod info;
mod maxmemory;
mod pool;
mod reserve;
mod resident;
mod stopwatch;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use self::active_defrag::DefragStats;
use self::maxmemory::Arrears;
pub use self::maxmemory::OUT_OF_MEMORY;
pub use self::pool::EvictionOutcome;
use self::pool::Pools;
use self::resident::ResidentLimit;
use self::stopwatch::Stopwatch;
use crate::clients::Clients;
use crate::config::SharedSettings;
use crate::memory::allocator;
use crate::observe::Stats;
use crate::scripting::Scripts;
use crate::store::Store;
use crate::util::log_throttle::LogThrottle;
use crate::util::threads::Wakeup;

/// How long a purge waits for the workers to release their empty pages.
const PURGE_WAIT: Duration = Duration::from_millis(20);

/// The state of eviction and of active defragmentation.
pub struct Eviction {
    settings: Arc<SharedSettings>,
    store: Arc<Store>,
    clients: Arc<Clients>,
    scripts: Arc<Scripts>,
    stats: Arc<Stats>,
    pools: Pools,
    arrears: Mutex<Arrears>,
    resident_limit: Mutex<ResidentLimit>,
    evictor_wakeup: Wakeup,
    defrag_wakeup: Wakeup,
    peak_bytes: AtomicU64,
    /// The bytes by which `maxmemory` is lowered, because the system has little memory left.
    headroom_bytes: AtomicU64,
    headroom_log: LogThrottle,
    /// How long the node has been over `maxmemory`.
    time_over_limit: Stopwatch,
    defrag: DefragStats,
    /// Asks each worker to release its pages to the allocator, which no other thread can do
    /// for it.
    pub purge_requests: watch::Sender<()>,
}

impl Eviction {
    pub fn new(
        settings: Arc<SharedSettings>,
        store: Arc<Store>,
        clients: Arc<Clients>,
        scripts: Arc<Scripts>,
        stats: Arc<Stats>,
    ) -> Eviction {
        Eviction {
            settings,
            store,
            clients,
            scripts,
            stats,
            pools: Pools::default(),
            arrears: Mutex::default(),
            resident_limit: Mutex::default(),
            evictor_wakeup: Wakeup::default(),
            defrag_wakeup: Wakeup::default(),
            peak_bytes: AtomicU64::new(0),
            headroom_bytes: AtomicU64::new(0),
            headroom_log: LogThrottle::default(),
            time_over_limit: Stopwatch::default(),
            defrag: DefragStats::default(),
            purge_requests: watch::Sender::default(),
        }
    }

    /// Returns free pages to the system. It blocks.
    pub fn purge(&self) {
        self.purge_requests.send_replace(());
        // While writes wait, the workers' few pages are left to the next purge.
        if !self.is_throttling() {
            std::thread::sleep(PURGE_WAIT);
        }
        allocator::purge();
    }

    /// Sets the counters of INFO to zero.
    pub fn reset_counts(&self) {
        self.peak_bytes.store(0, Relaxed);
        self.time_over_limit.reset();
        self.defrag.time.reset();
        let DefragStats { hits, misses, key_hits, key_misses, .. } = &self.defrag;
        for count in [hits, misses, key_hits, key_misses] {
            count.store(0, Relaxed);
        }
    }
}
