//! Measures the memory of all clients together, for INFO and for `maxmemory`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::registry::Clients;
use crate::config::Settings;

/// Up to this many clients are measured whenever anybody asks.
const FEW_CLIENTS: usize = 100;
/// For how long a measurement of more clients is reused.
const MAX_AGE: Duration = Duration::from_millis(100);

/// The memory of all clients.
#[derive(Clone, Copy)]
pub struct ClientMemory {
    pub total_bytes: usize,
    /// The part that must not cause keys to be evicted. That is the output that each eviction may
    /// add to (invalidations and keyspace events), and the memory beyond `maxmemory-clients` or
    /// `maxmemory-replies`, for which clients are closed instead.
    pub uncounted_bytes: usize,
    measured_at: Instant,
}

impl Clients {
    /// Returns the clients' memory. With many clients it reuses the last measurement, so that INFO
    /// takes no longer for them.
    pub fn recent_memory(&self, settings: &Settings) -> ClientMemory {
        let last = *self.last_memory.lock();
        match last {
            Some(last) if self.count() > FEW_CLIENTS && last.measured_at.elapsed() < MAX_AGE => {
                last
            }
            _ => self.measure_memory(settings),
        }
    }

    /// Goes through all clients, and adds up their memory.
    pub fn measure_memory(&self, settings: &Settings) -> ClientMemory {
        let events = &settings.notify_keyspace_events;
        let notifies_evictions = events.contains('e') && events.contains(['K', 'E']);
        let mut total_bytes = 0;
        let mut grown_by_eviction = 0;
        let mut closable = 0;
        for client in &self.all {
            let input = client.input_memory_bytes();
            let output = client.output_memory_bytes();
            let details = client.details.lock();
            let is_told_of_evictions =
                client.expects_invalidations() || (notifies_evictions && details.is_subscriber());
            let growing_output = if is_told_of_evictions { output } else { 0 };
            total_bytes += input + output;
            grown_by_eviction += growing_output;
            if !details.is_exempt_from_eviction() {
                closable += input + output - growing_output;
            }
        }
        let behind = self.shared.behind_bytes.load(Relaxed).min(closable);
        let excess_over = |bytes: usize, limit: Option<usize>| {
            limit.map_or(0, |limit| bytes.saturating_sub(limit))
        };
        let excess = excess_over(closable, settings.client_memory_limit())
            .max(excess_over(behind, settings.reply_memory_limit()));
        let memory = ClientMemory {
            total_bytes,
            uncounted_bytes: grown_by_eviction + excess,
            measured_at: Instant::now(),
        };
        *self.last_memory.lock() = Some(memory);
        memory
    }
}
