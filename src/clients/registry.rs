//! The list of the node's connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use dashmap::DashMap;
use parking_lot::Mutex;

use super::client::{Client, ClientId, Shared};
use super::memory::ClientMemory;
use super::views::Views;
use crate::net::SocketAddress;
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
    pub(super) all: DashMap<ClientId, Arc<Client>>,
    last_id: AtomicU64,
    pub(super) shared: Arc<Shared>,
    pub views: Views,
    pub(super) last_memory: Mutex<Option<ClientMemory>>,
}

impl Clients {
    /// Registers a new connection of `worker`. `descriptor` is its socket's file descriptor.
    pub fn add(
        &self,
        address: impl Into<SocketAddress>,
        local_address: impl Into<SocketAddress>,
        fd: i32,
        worker: usize,
    ) -> Arc<Client> {
        let id = ClientId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1);
        let client = Arc::new(Client::new(
            id,
            address.into(),
            local_address.into(),
            fd,
            worker,
            self.shared.clone(),
        ));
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
        self.shared.blocked_clients.load(Ordering::Relaxed)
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
}
