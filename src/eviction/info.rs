//! What INFO says of memory, eviction and defragmentation.

use std::sync::atomic::Ordering::Relaxed;

use super::Eviction;
use crate::config::Settings;
use crate::memory::system;
use crate::resp::Info;
use crate::store::Store;

impl Eviction {
    /// Writes the section Memory.
    pub fn write_memory_info(&self, info: &mut Info, settings: &Settings) {
        let footprint = self.footprint();
        let resident = system::resident_bytes().unwrap_or(0);
        let used = footprint.used();
        let overhead = &footprint.overhead;
        info.size("used_memory", used);
        info.size("used_memory_rss", resident);
        info.size("used_memory_peak", footprint.peak);
        info.field("used_memory_peak_perc", format!("{:.2}%", footprint.peak_percent()));
        info.field("used_memory_overhead", overhead.total());
        info.field("used_memory_startup", Store::FIXED_BYTES);
        info.field("used_memory_dataset", footprint.dataset);
        info.field("used_memory_dataset_perc", format!("{:.2}%", footprint.dataset_percent()));
        info.size("total_system_memory", system::machine_bytes().unwrap_or(0));
        self.scripts.write_memory_info(info);
        info.size("maxmemory", settings.maxmemory as u64);
        // Monitors must not take a node that is full under the default limit for a cache that
        // evicts.
        let has_limit = settings.maxmemory != 0;
        let policy = if has_limit { settings.eviction_policy() } else { settings.maxmemory_policy };
        info.field("maxmemory_policy", policy.name());
        info.field("mem_fragmentation_ratio", format!("{:.2}", resident as f64 / used as f64));
        info.field("mem_fragmentation_bytes", resident as i64 - used as i64);
        info.field("mem_not_counted_for_evict", overhead.uncounted());
        info.field("mem_replication_backlog", overhead.backlog);
        info.field("mem_total_replication_buffers", overhead.backlog + overhead.replicas);
        info.field("mem_clients_slaves", overhead.replicas);
        info.field("mem_clients_normal", overhead.clients);
        info.field("mem_aof_buffer", overhead.aof_buffer);
        info.field("mem_allocator", "mimalloc");
        info.field("active_defrag_running", self.defrag.percent.load(Relaxed));
        info.field("lazyfree_pending_objects", self.store.lazyfree.pending_keys());
        info.field("lazyfreed_objects", self.store.lazyfree.freed_keys());
    }

    /// Writes its part of the section Stats.
    pub fn write_stats_info(&self, info: &mut Info) {
        info.field("evicted_keys", self.store.eviction.evicted_keys());
        for (name, time) in
            [("eviction_exceeded", &self.time_over_limit), ("active_defrag", &self.defrag.time)]
        {
            let [total, current] = time.millis();
            info.field(&format!("total_{name}_time"), total);
            info.field(&format!("current_{name}_time"), current);
        }
        info.field("active_defrag_hits", self.defrag.hits.load(Relaxed));
        info.field("active_defrag_misses", self.defrag.misses.load(Relaxed));
        info.field("active_defrag_key_hits", self.defrag.key_hits.load(Relaxed));
        info.field("active_defrag_key_misses", self.defrag.key_misses.load(Relaxed));
    }
}
