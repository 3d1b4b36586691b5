//! The limits that are enforced by a periodic sweep over all clients: `timeout`,
//! `maxmemory-clients` and `maxmemory-replies`.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::client::Client;
use super::registry::Clients;
use super::session::Session;
use crate::config::{Settings, SharedSettings};
use crate::observe::{Counter, Stats};
use crate::store::Store;

pub const SWEEP_INTERVAL: Duration = Duration::from_millis(50);
/// A client has stopped reading once it has taken nothing from its full socket for this long.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(1);
/// A client reads too slowly once it has been behind for this long.
const BEHIND_TIMEOUT: Duration = Duration::from_millis(250);

impl Clients {
    /// Disconnects idle and oversized clients, for as long as the node runs.
    pub async fn enforce_limits(&self, settings: &SharedSettings, store: &Store, stats: &Stats) {
        loop {
            let settings = settings.get();
            self.views.measure(store);
            if !settings.timeout.is_zero() {
                self.close_idle(settings.timeout, stats.started.elapsed());
            }
            if let Some(limit) = settings.client_memory_limit() {
                self.evict_largest(&self.select(|_| true), limit, "maxmemory-clients", stats);
            }
            if let Some(limit) = settings.reply_memory_limit() {
                self.evict_behind(limit, stats);
            }
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    }

    /// Returns whether the clients that are behind are over `maxmemory-replies`. They then get
    /// nothing more.
    #[inline]
    pub fn are_over_reply_limit(&self, settings: &Settings) -> bool {
        settings
            .reply_memory_limit()
            .is_some_and(|limit| self.shared.behind_bytes.load(Relaxed) > limit)
    }

    /// Evicts a client that is over `maxmemory-clients` by itself, without waiting for the sweep.
    /// Returns whether it did.
    pub fn evict_if_over(&self, client: &Client, limit_bytes: usize, stats: &Stats) -> bool {
        let bytes = client.evictable_bytes();
        let is_too_large = bytes > limit_bytes && !client.is_gone();
        if is_too_large {
            self.evict(client, bytes, "maxmemory-clients", stats);
        }
        is_too_large
    }

    fn close_idle(&self, timeout: Duration, uptime: Duration) {
        for client in self.select(|client| client.idle_timer.measure(uptime) > timeout) {
            tracing::debug!("Closing {}, which was idle for longer than timeout", client.address);
            self.kill(&client);
        }
    }

    /// While clients are over `limit_bytes`, evicts those that have stopped reading, until they
    /// have at most half of that. If they have less, they are not the cause.
    ///
    /// Those that read slowly may have twice the limit. The largest of them does not count, so that
    /// a reply of any size can be read.
    fn evict_behind(&self, limit_bytes: usize, stats: &Stats) {
        if self.shared.behind_bytes.load(Relaxed) <= limit_bytes {
            return;
        }
        let stopped = self.select(|client| client.measure_time_unread() > UNREAD_TIMEOUT);
        self.evict_largest(&stopped, limit_bytes / 2, "maxmemory-replies", stats);
        let mut slow = self.select(|client| client.time_behind() > BEHIND_TIMEOUT);
        slow.sort_by_cached_key(|client| client.evictable_bytes());
        slow.pop();
        self.evict_largest(&slow, limit_bytes.saturating_mul(2), "maxmemory-replies", stats);
    }

    /// Evicts some of `clients`, largest first, until the rest fit within `limit_bytes`.
    fn evict_largest(
        &self,
        clients: &[Arc<Client>],
        limit_bytes: usize,
        setting: &str,
        stats: &Stats,
    ) {
        let mut sized: Vec<_> =
            clients.iter().map(|client| (client.evictable_bytes(), client)).collect();
        let mut total_bytes: usize = sized.iter().map(|(bytes, _)| bytes).sum();
        if total_bytes > limit_bytes {
            sized.sort_by_key(|(bytes, _)| Reverse(*bytes));
        }
        for (bytes, client) in sized {
            if total_bytes <= limit_bytes {
                return;
            }
            total_bytes -= bytes;
            self.evict(client, bytes, setting, stats);
        }
    }

    fn evict(&self, client: &Client, bytes: usize, setting: &str, stats: &Stats) {
        if self.eviction_log.allows() {
            tracing::warn!(
                "Closing {}, which holds {bytes} bytes while clients are over {setting}",
                client.address
            );
        }
        stats.counters.add(Counter::EvictedClients, 1);
        self.kill(client);
    }
}

impl Session {
    /// Starts the idle timer, unless `timeout` does not apply to this client. It is called when the
    /// connection waits for nothing but its client.
    #[inline]
    pub fn start_idling(&self) {
        if !self.is_subscriber_or_monitor() && !self.kind.is_internal() {
            self.client.idle_timer.start();
        }
    }
}
