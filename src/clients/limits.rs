//! The limits that are enforced by a periodic sweep over all clients: `timeout` and
//! `maxmemory-clients`.

use std::cmp::Reverse;
use std::time::Duration;

use super::client::Client;
use super::registry::Clients;
use super::session::Session;
use crate::config::SharedSettings;
use crate::observe::{Counter, Stats};

const SWEEP_INTERVAL: Duration = Duration::from_millis(50);

impl Clients {
    /// Disconnects idle and oversized clients, for as long as the node runs. It sleeps while
    /// neither limit is set.
    pub async fn enforce_limits(&self, settings: &SharedSettings, stats: &Stats) {
        let mut source = settings.subscribe();
        loop {
            let settings = source.borrow_and_update().clone();
            let memory_limit = settings.client_memory_limit();
            if settings.timeout.is_zero() && memory_limit.is_none() {
                _ = source.changed().await;
                continue;
            }
            if !settings.timeout.is_zero() {
                self.close_idle(settings.timeout, stats.started.elapsed());
            }
            if let Some(limit) = memory_limit {
                self.evict_largest(limit, stats);
            }
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    }

    /// Evicts a client that is over `maxmemory-clients` by itself, without waiting for the sweep.
    /// Returns whether it did.
    pub fn evict_if_over(&self, client: &Client, limit_bytes: usize, stats: &Stats) -> bool {
        let bytes = client.evictable_bytes();
        let is_too_large = bytes > limit_bytes && !client.is_gone();
        if is_too_large {
            self.evict(client, bytes, stats);
        }
        is_too_large
    }

    fn close_idle(&self, timeout: Duration, uptime: Duration) {
        for client in self.select(|client| client.idle_timer.measure(uptime) > timeout) {
            tracing::debug!("Closing {}, which was idle for longer than timeout", client.address);
            self.kill(&client);
        }
    }

    /// Evicts clients, largest first, until the rest fit within `limit_bytes`.
    fn evict_largest(&self, limit_bytes: usize, stats: &Stats) {
        let clients = self.select(|_| true).into_iter();
        let mut sized: Vec<_> = clients.map(|client| (client.evictable_bytes(), client)).collect();
        let mut total_bytes: usize = sized.iter().map(|(bytes, _)| bytes).sum();
        if total_bytes > limit_bytes {
            sized.sort_by_key(|(bytes, _)| Reverse(*bytes));
        }
        for (bytes, client) in sized {
            if total_bytes <= limit_bytes {
                return;
            }
            total_bytes -= bytes;
            self.evict(&client, bytes, stats);
        }
    }

    fn evict(&self, client: &Client, bytes: usize, stats: &Stats) {
        if self.eviction_log.allows() {
            tracing::warn!(
                "Closing {}, which holds {bytes} bytes while clients are over maxmemory-clients",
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
