//! What INFO says of memory, eviction and defragmentation.

use std::sync::atomic::Ordering::Relaxed;

use super::footprint::Overhead;
use crate::command::admin::Report;
use crate::memory::{lazyfree, system};
use crate::store::Store;

pub fn info(report: &mut Report) {
    let (server, settings) = (report.server, report.settings);
    let (footprint, resident) = (server.footprint(), system::resident_bytes().unwrap_or(0));
    let (used, overhead) = (footprint.used(), &footprint.overhead);
    report.size("used_memory", used);
    report.size("used_memory_rss", resident);
    report.size("used_memory_peak", footprint.peak);
    report.field("used_memory_peak_perc", format!("{:.2}%", footprint.peak_percent()));
    report.field("used_memory_overhead", overhead.total());
    report.field("used_memory_startup", Store::FIXED_BYTES);
    report.field("used_memory_dataset", footprint.dataset);
    report.field("used_memory_dataset_perc", format!("{:.2}%", footprint.dataset_percent()));
    report.size("total_system_memory", system::machine_bytes().unwrap_or(0));
    scripts(report, overhead);
    report.size("maxmemory", settings.maxmemory as u64);
    // Monitors must not take a node that is full under the default limit for a cache that evicts.
    let has_limit = settings.maxmemory != 0;
    let policy = if has_limit { settings.eviction_policy() } else { settings.maxmemory_policy };
    report.field("maxmemory_policy", policy.name());
    report.field("mem_fragmentation_ratio", format!("{:.2}", resident as f64 / used as f64));
    report.field("mem_fragmentation_bytes", resident as i64 - used as i64);
    report.field("mem_not_counted_for_evict", overhead.uncounted());
    report.field("mem_replication_backlog", overhead.backlog);
    report.field("mem_total_replication_buffers", overhead.backlog + overhead.replicas);
    report.field("mem_clients_slaves", overhead.replicas);
    report.field("mem_clients_normal", overhead.clients);
    report.field("mem_aof_buffer", overhead.journal);
    report.field("mem_allocator", "mimalloc");
    report.field("active_defrag_running", server.memory.defrag.percent.load(Relaxed));
    report.field("lazyfree_pending_objects", lazyfree::pending_keys());
    report.field("lazyfreed_objects", lazyfree::freed_keys());
}

fn scripts(report: &mut Report, overhead: &Overhead) {
    let (cache, catalog) = (&report.server.scripts.cache, report.server.scripts.catalog.read());
    let eval_vms = cache.interpreter_bytes();
    let function_vms: usize = catalog.libraries().map(|it| it.interpreter_bytes()).sum();
    report.size("used_memory_lua", eval_vms as u64);
    report.field("used_memory_vm_eval", eval_vms);
    report.field("used_memory_scripts_eval", overhead.scripts);
    report.field("number_of_cached_scripts", cache.count());
    report.field("number_of_functions", catalog.function_count());
    report.field("number_of_libraries", catalog.libraries().len());
    report.field("used_memory_vm_functions", function_vms);
    report.size("used_memory_vm_total", (eval_vms + function_vms) as u64);
    report.field("used_memory_functions", overhead.functions);
    report.size("used_memory_scripts", overhead.scripts + overhead.functions);
}

/// Its part of the section Stats.
pub fn info_stats(report: &mut Report) {
    let memory = &report.server.memory;
    report.field("evicted_keys", report.server.store.evictor.evicted_keys());
    for (name, spells) in
        [("eviction_exceeded", &memory.excess), ("active_defrag", &memory.defrag.spells)]
    {
        let [total, current] = spells.millis();
        report.field(&format!("total_{name}_time"), total);
        report.field(&format!("current_{name}_time"), current);
    }
    let names = ["hits", "misses", "key_hits", "key_misses"];
    for (name, count) in names.iter().zip(&memory.defrag.counts) {
        report.field(&format!("active_defrag_{name}"), count.load(Relaxed));
    }
}
