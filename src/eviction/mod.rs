//! Keeping the node within `maxmemory`: measuring what its memory is used for, evicting keys, and active
//! defragmentation.

mod active_defrag;
mod footprint;
mod huge_pages;
mod info;
mod maxmemory;
mod pool;
mod stopwatch;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;

use self::active_defrag::Defrag;
pub use self::maxmemory::OUT_OF_MEMORY;
use self::pool::Pools;
pub use self::pool::Room;
use self::stopwatch::Stopwatch;
use crate::clients::Clients;
use crate::config::SharedSettings;
use crate::memory::allocator;
use crate::observe::Stats;
use crate::scripting::Scripts;
use crate::store::Store;

/// How long the workers get to hand in their empty pages.
const COLLECTION_TIME: Duration = Duration::from_millis(20);

/// The state of eviction and of active defragmentation.
pub struct Eviction {
    settings: Arc<SharedSettings>,
    store: Arc<Store>,
    clients: Arc<Clients>,
    scripts: Arc<Scripts>,
    stats: Arc<Stats>,
    pools: Pools,
    peak_bytes: AtomicU64,
    /// For how long the node has been over `maxmemory`.
    time_over_limit: Stopwatch,
    defrag: Defrag,
    /// Asks each worker to hand in its empty pages, which no other thread can.
    pub collections: watch::Sender<()>,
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
            peak_bytes: AtomicU64::new(0),
            time_over_limit: Stopwatch::default(),
            defrag: Defrag::default(),
            collections: watch::Sender::default(),
        }
    }

    /// Returns free pages to the system. It blocks.
    pub fn purge(&self) {
        self.collections.send_replace(());
        std::thread::sleep(COLLECTION_TIME);
        allocator::purge();
    }

    /// Sets the counters of INFO to zero.
    pub fn reset_counts(&self) {
        self.peak_bytes.store(0, Relaxed);
        self.time_over_limit.reset();
        self.defrag.time.reset();
        for count in &self.defrag.counts {
            count.store(0, Relaxed);
        }
    }
}
