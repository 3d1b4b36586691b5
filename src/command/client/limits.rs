//! The limits that only a look at all clients can enforce: `timeout` and `maxmemory-clients`.

use std::cmp::Reverse;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Client;
use crate::command::server::Server;
use crate::command::session::Session;
use crate::command::stats::Counter;
use crate::util::log_throttle::LogThrottle;

const SWEEP_PAUSE: Duration = Duration::from_millis(50);

/// Disconnects clients for as long as the node runs. It sleeps while neither limit is set.
pub async fn keep_within_limits(server: &Server) {
    let mut source = server.settings.subscribe();
    loop {
        let settings = source.borrow_and_update().clone();
        let memory_limit = settings.client_memory_limit();
        if settings.timeout.is_zero() && memory_limit.is_none() {
            _ = source.changed().await;
            continue;
        }
        if !settings.timeout.is_zero() {
            close_idle(server, settings.timeout);
        }
        if let Some(limit) = memory_limit {
            evict_largest(server, limit);
        }
        tokio::time::sleep(SWEEP_PAUSE).await;
    }
}

fn close_idle(server: &Server, timeout: Duration) {
    let now = server.started.elapsed();
    for client in server.clients.select(|client| client.idleness.measure(now) > timeout) {
        tracing::debug!("Closing {}, which was idle for longer than timeout", client.address);
        server.clients.kill(&client);
    }
}

fn evict_largest(server: &Server, limit_bytes: usize) {
    let clients = server.clients.select(|_| true).into_iter();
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
        evict(server, &client, bytes);
    }
}

fn evict(server: &Server, client: &Client, bytes: usize) {
    static LOG: LogThrottle = LogThrottle::new();
    if LOG.allows() {
        tracing::warn!(
            "Closing {}, which holds {bytes} bytes while clients are over maxmemory-clients",
            client.address
        );
    }
    server.stats.add(Counter::EvictedClients, 1);
    server.clients.kill(client);
}

impl Session {
    /// It is another node's, or carries a move or a split, and may be silent for long.
    pub fn is_link(&self) -> bool {
        self.lessee.is_some()
            || self.sync.is_some()
            || self.import.is_some()
            || self.parcel.is_some()
            || self.following.is_some()
    }

    /// For when it starts to wait for the client, and for nothing else.
    #[inline]
    pub fn start_idling(&self) {
        if !self.listens() && !self.is_link() {
            self.client.idleness.start();
        }
    }

    /// A client that is over the limit by itself need not wait for the sweep.
    pub fn evict_if_over(&self, server: &Server, limit_bytes: usize) -> bool {
        let bytes = self.client.evictable_bytes();
        let is_too_large = bytes > limit_bytes && !self.client.is_gone();
        if is_too_large {
            evict(server, &self.client, bytes);
        }
        is_too_large
    }
}

/// How long a connection has waited for its client. The sweep reads the clock, so that requests need not.
#[derive(Default)]
pub struct Idleness(AtomicU64);

impl Idleness {
    const BUSY: u64 = 0;
    /// Any other value is the node's age in milliseconds when a sweep first saw this one.
    const JUST_STARTED: u64 = u64::MAX;

    #[inline]
    fn start(&self) {
        self.0.store(Self::JUST_STARTED, Relaxed);
    }

    #[inline]
    pub fn end(&self) {
        self.0.store(Self::BUSY, Relaxed);
    }

    /// A client that takes a long reply bit by bit is not idle.
    #[inline]
    pub fn restart(&self) {
        if self.0.load(Relaxed) != Self::BUSY {
            self.start();
        }
    }

    fn measure(&self, now: Duration) -> Duration {
        let stamp = now.as_millis() as u64 + 1;
        match self.0.compare_exchange(Self::JUST_STARTED, stamp, Relaxed, Relaxed) {
            Ok(_) | Err(Self::BUSY) => Duration::ZERO,
            Err(since) => now.saturating_sub(Duration::from_millis(since)),
        }
    }
}
