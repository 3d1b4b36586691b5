//! The store's parts of INFO.

use std::sync::atomic::Ordering::Relaxed;

use super::counters::Totals;
use super::slots::Store;
use crate::resp::Info;
use crate::util::time::UnixMillis;

impl Store {
    /// Writes the section Keyspace.
    pub fn write_keyspace_info(&self, info: &mut Info) {
        let now = UnixMillis::now();
        for (database, totals) in self.databases() {
            let mean_ttl = totals.mean_deadline().map_or(0, |mean| (mean - now).as_millis());
            let Totals { keys, expiring, hashes_with_deadlines, .. } = totals;
            let counts = format!(
                "keys={keys},expires={expiring},avg_ttl={mean_ttl},subexpiry={hashes_with_deadlines}"
            );
            info.field(&format!("db{database}"), counts);
        }
    }

    /// Writes its part of the section Clients.
    pub fn write_clients_info(&self, info: &mut Info) {
        let blocking_keys = &self.blocking_keys.0;
        info.field("total_blocking_keys", blocking_keys.all.load(Relaxed));
        info.field("total_blocking_keys_on_nokey", blocking_keys.on_nokey.load(Relaxed));
    }

    /// Writes its part of the section Stats.
    pub fn write_stats_info(&self, info: &mut Info) {
        info.field("expired_subkeys", self.expired_fields.0.load(Relaxed));
        info.field("expired_keys", self.expired_keys.0.load(Relaxed));
        info.field("tracking_total_keys", self.client_caches.count_keys());
        info.field("tracking_total_items", self.client_caches.count_items());
        info.field("tracking_total_prefixes", self.client_caches.count_prefixes());
        info.field("import_other_writes", self.other_writes.describe());
    }

    /// Writes the section Copies.
    pub fn write_copies_info(&self, info: &mut Info) {
        let cache = self.copies.cache.lock();
        info.field("copies", cache.len());
        info.field("copies_bytes", cache.memory_bytes());
        info.field("copy_recalls", self.copies.recalls.load(Relaxed));
    }

    /// Sets the counters of INFO to zero.
    pub fn reset_counts(&self) {
        self.expired_keys.0.store(0, Relaxed);
        self.expired_fields.0.store(0, Relaxed);
        self.eviction.reset_counts();
    }
}
