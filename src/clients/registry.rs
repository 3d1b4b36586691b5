//! The list of the node's connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use dashmap::DashMap;

use super::client::{Client, ClientId, Shared};
use super::views::Views;
use crate::config::Settings;
use crate::util::log_throttle::LogThrottle;

/// All connections of a node.
#[derive(Default)]
pub struct Clients {
    /// The number of sockets that count toward `maxclients`.
    pub(super) permits: Arc<AtomicUsize>,
    pub(super) refusal_log: LogThrottle,
    pub(super) eviction_log: LogThrottle,
    pub query_limit_log: LogThrottle,
    pub argument_limit_log: LogThrottle,
    all: DashMap<ClientId, Arc<Client>>,
    last_id: AtomicU64,
    pub(super) shared: Arc<Shared>,
    pub views: Views,
}

impl Clients {
    /// Registers a new connection of `worker`. `descriptor` is its socket's file descriptor.
    pub fn add(
        &self,
        address: SocketAddr,
        local_address: SocketAddr,
        fd: i32,
        worker: usize,
    ) -> Arc<Client> {
        let id = ClientId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1);
        let client =
            Arc::new(Client::new(id, address, local_address, fd, worker, self.shared.clone()));
        self.all.insert(id, client.clone());
        client
    }

    /// Returns a client without a socket, to run the commands of a file. CLIENT LIST does not show
    /// it.
    pub fn add_unconnected(&self) -> Arc<Client> {
        let nowhere = SocketAddr::from(([0; 4], 0));
        let client = self.add(nowhere, nowhere, -1, 0);
        self.remove(client.id);
        client
    }

    /// Sets the size at which a mailbox overflows. A connection that is stalled cannot enforce its
    /// own output limit, so the threads that post to it do.
    pub fn set_mailbox_limit(&self, bytes: Option<usize>) {
        self.shared.mailbox_limit_bytes.store(bytes.unwrap_or(usize::MAX), Ordering::Relaxed);
    }

    pub fn remove(&self, id: ClientId) {
        if let Some((_, client)) = self.all.remove(&id) {
            client.mark_gone();
        }
    }

    /// Closes a connection once its current command has ended. It leaves the list at once.
    pub fn kill(&self, client: &Client) {
        client.kill();
        self.remove(client.id);
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, id: ClientId) -> Option<Arc<Client>> {
        self.all.get(&id).map(|client| client.clone())
    }

    /// Returns the number of clients that are blocked on keys, by WAIT or by a pause.
    pub fn count_blocked(&self) -> usize {
        let is_blocked = |client: &Client| {
            client.blocked().is_some_and(|blocked| blocked.is_waiting())
                || client.details.lock().is_waiting()
        };
        self.select(|_| true).iter().filter(|client| is_blocked(client)).count()
    }

    /// Returns all clients, oldest first.
    pub fn list(&self) -> Vec<Arc<Client>> {
        let mut clients: Vec<_> = self.all.iter().map(|client| client.clone()).collect();
        clients.sort_by_key(|client| client.id);
        clients
    }

    /// Returns the clients that pass `test`. It runs under the list's locks, so it must not use the
    /// list.
    pub(super) fn select(&self, test: impl Fn(&Client) -> bool) -> Vec<Arc<Client>> {
        self.all.iter().filter(|client| test(client)).map(|client| client.clone()).collect()
    }

    /// Returns the memory of all clients, and the part of it that must not cause keys to be
    /// evicted.
    ///
    /// That part is the output that each eviction may add to (invalidations and keyspace events),
    /// and the memory that `maxmemory-clients` is about to free by closing clients.
    pub fn memory_bytes(&self, settings: &Settings) -> (usize, usize) {
        let events = &settings.notify_keyspace_events;
        let notifies_evictions = events.contains('e') && events.contains(['K', 'E']);
        let mut total = 0;
        let mut grown_by_eviction = 0;
        let mut closable = 0;
        for client in &self.all {
            let input = client.input_memory_bytes();
            let output = client.output_memory_bytes();
            let details = client.details.lock();
            let is_told_of_evictions =
                client.expects_invalidations() || (notifies_evictions && details.is_subscriber());
            let growing_output = if is_told_of_evictions { output } else { 0 };
            total += input + output;
            grown_by_eviction += growing_output;
            if !details.is_exempt_from_eviction() {
                closable += input + output - growing_output;
            }
        }
        let excess =
            settings.client_memory_limit().map_or(0, |limit| closable.saturating_sub(limit));
        (total, grown_by_eviction + excess)
    }
}
