//! The list of the node's connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use dashmap::DashMap;

use super::blocking::Blocked;
use super::client::{Client, ClientId};
use crate::config::Settings;
use crate::util::log_throttle::LogThrottle;

/// All connections of a node.
#[derive(Default)]
pub struct Clients {
    /// How many sockets count toward `maxclients`.
    pub(super) permits: Arc<AtomicUsize>,
    pub(super) refusal_log: LogThrottle,
    pub(super) eviction_log: LogThrottle,
    pub query_limit_log: LogThrottle,
    pub argument_limit_log: LogThrottle,
    all: DashMap<ClientId, Arc<Client>>,
    last_id: AtomicU64,
    mail_limit_bytes: Arc<AtomicUsize>,
}

impl Clients {
    /// Lists a new connection of `worker`. `descriptor` is that of its socket.
    pub fn add(
        &self,
        address: SocketAddr,
        local_address: SocketAddr,
        descriptor: i32,
        worker: usize,
    ) -> Arc<Client> {
        let id = ClientId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1);
        let mail_limit_bytes = self.mail_limit_bytes.clone();
        let client =
            Arc::new(Client::new(id, address, local_address, descriptor, worker, mail_limit_bytes));
        self.all.insert(id, client.clone());
        client
    }

    /// The sender of commands that come from a file. It is not listed.
    pub fn add_unconnected(&self) -> Arc<Client> {
        let nowhere = SocketAddr::from(([0; 4], 0));
        let client = self.add(nowhere, nowhere, -1, 0);
        self.remove(client.id);
        client
    }

    /// A connection that is held up cannot enforce its output limit, so those who post to it do.
    pub fn limit_mail(&self, bytes: Option<usize>) {
        self.mail_limit_bytes.store(bytes.unwrap_or(usize::MAX), Ordering::Relaxed);
    }

    pub fn remove(&self, id: ClientId) {
        self.all.remove(&id).inspect(|(_, client)| client.mark_gone());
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

    /// The requests that wait for keys.
    pub fn blocked(&self) -> Vec<Arc<Blocked>> {
        let requests = self.list().into_iter().filter_map(|client| client.blocked());
        requests.filter(|blocked| blocked.is_waiting()).collect()
    }

    /// Those that wait for replicas, or for a pause to end.
    pub fn count_waiting(&self) -> usize {
        self.list().iter().filter(|client| client.details.lock().is_waiting()).count()
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Arc<Client>> {
        let mut clients: Vec<_> = self.all.iter().map(|client| client.clone()).collect();
        clients.sort_by_key(|client| client.id);
        clients
    }

    /// `test` must not use the list.
    pub(super) fn select(&self, test: impl Fn(&Client) -> bool) -> Vec<Arc<Client>> {
        self.all.iter().filter(|client| test(client)).map(|client| client.clone()).collect()
    }

    /// All their memory, and the part of it for which no key is to be evicted: output that each
    /// eviction may add to, and what is about to be closed for `maxmemory-clients`.
    pub fn memory_bytes(&self, settings: &Settings) -> (usize, usize) {
        let events = &settings.notify_keyspace_events;
        let announces_evictions = events.contains('e') && events.contains(['K', 'E']);
        let (mut total, mut echoes, mut closable) = (0, 0, 0);
        for client in &self.all {
            let (input, output) = (client.held_input_bytes(), client.held_output_bytes());
            let details = client.details.lock();
            let hears = client.expects_notices() || announces_evictions && details.is_subscriber();
            let echo = if hears { output } else { 0 };
            total += input + output;
            echoes += echo;
            closable += if details.is_exempt() { 0 } else { input + output - echo };
        }
        let excess = settings.client_memory_limit().map_or(0, |it| closable.saturating_sub(it));
        (total, echoes + excess)
    }
}
