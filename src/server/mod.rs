//! A running node: start-up, threads, sockets and shutdown.
//!
//! [`Server`] owns the node and all that runs on it. [`run`] is the binary's way to have one.

mod bus;
mod connection;
mod error;
mod http;
mod listen;
mod loading;
mod log_lines;
mod logging;
mod metrics;
mod process;
mod redaction;
mod service;
mod shutdown;
mod unix_socket;
mod workers;

use std::io;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use self::bus::Bus;
pub use self::error::StartError;
use self::error::failed;
pub use self::process::run;
use self::unix_socket::SocketFile;
use self::workers::Workers;
use crate::config::{Settings, SharedSettings};
use crate::dispatch::Dispatcher;
use crate::net::tls;
use crate::node::Node;
use crate::observe::LatencyEvent;
use crate::skew::{self, CopyFetcher};
use crate::store::Store;
use crate::util::threads::{StopSignal, Threads};
use crate::util::time::Ticks;
use crate::{commands, migration};

/// A node with its sockets and its threads. Dropping it stops them all, without a last save.
pub struct Server {
    // These are dropped in order: first no client gets in, then none is served, then the rest ends.
    tasks: JoinSet<()>,
    /// The listeners on the client ports, each with whether it is for TLS. `serve` takes them.
    listeners: Vec<(TcpListener, bool)>,
    /// The listener on `unixsocket`, which `serve` takes too.
    unix_listener: Option<UnixListener>,
    socket_file: Option<SocketFile>,
    workers: Workers,
    threads: Threads,
    dispatcher: Dispatcher,
}

impl Server {
    /// Starts a server beside others in this process. It keeps its files in `dir`, and leaves the
    /// working directory, the log and signals alone.
    pub fn in_process(mut settings: Settings) -> Result<Server, StartError> {
        settings.origin.data_folder = settings.dir.clone();
        Server::start(SharedSettings::new(settings), Arc::new(Store::new()))
    }

    /// Binds the ports, reads `nodes.conf` and the users, and starts the threads. `store` is empty.
    fn start(
        shared_settings: Arc<SharedSettings>,
        store: Arc<Store>,
    ) -> Result<Server, StartError> {
        let settings = shared_settings.get();
        Ticks::calibrate();
        let tls = tls::NodeContexts::default();
        tls.load(&settings).map_err(io::Error::other).map_err(failed("cannot set up TLS"))?;
        let listeners = listen::bind_for_clients(&settings)?;
        let (bus, machine) = Bus::open(&settings)?;
        let (unix_listener, socket_file) = unix_socket::bind(&settings)?.unzip();

        let handlers = commands::handlers();
        let mut node = Node::new(shared_settings, &handlers.table, store, machine, tls);
        node.client_commands
            .rename(&settings.renames)
            .map_err(io::Error::other)
            .map_err(failed("setting 'rename-command'"))?;
        let node = Arc::new(node);
        node.users
            .load(&settings)
            .map_err(io::Error::other)
            .map_err(failed("cannot load the users"))?;
        node.persistence.prepare_to_load();
        let dispatcher = Dispatcher::new(node.clone(), handlers);

        let threads = Threads::default();
        bus.start(&node, &threads)?;
        let workers = Workers::start(&dispatcher).map_err(failed("cannot start the workers"))?;
        http::start(&node, &threads)?;
        start_background_work(&node, &threads).map_err(failed("cannot start a thread"))?;
        Ok(Server {
            tasks: JoinSet::new(),
            listeners,
            unix_listener,
            socket_file,
            workers,
            threads,
            dispatcher,
        })
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.dispatcher.node
    }

    /// Loads the data and serves clients, with tasks on the caller's runtime. Returns a future that ends
    /// once clients are accepted.
    pub fn serve(&mut self) -> io::Result<impl Future<Output = ()> + use<>> {
        let may_accept = loading::start(&self.dispatcher, &self.threads)?;
        let (open, is_open) = tokio::sync::watch::channel(false);
        for (listener, is_secure) in self.listeners.drain(..) {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            let acceptor = self.workers.acceptor();
            let mut is_open = is_open.clone();
            self.tasks.spawn(async move {
                _ = is_open.wait_for(|&is_open| is_open).await;
                listen::accept_each(listener, |stream| acceptor.assign(stream, is_secure)).await
            });
        }
        if let Some(listener) = self.unix_listener.take() {
            let path = self.node().settings.borrow().unixsocket.clone().unwrap_or_default();
            let path = Arc::<str>::from(path.to_string_lossy());
            let listener = tokio::net::UnixListener::from_std(listener)?;
            let acceptor = self.workers.acceptor();
            let mut is_open = is_open.clone();
            self.tasks.spawn(async move {
                _ = is_open.wait_for(|&is_open| is_open).await;
                let assign = |stream| acceptor.assign_unix(stream, path.clone());
                unix_socket::accept_each(listener, assign).await
            });
        }
        let node = self.node().clone();
        self.tasks.spawn(async move {
            node.clients.enforce_limits(&node.settings, &node.store, &node.stats).await
        });
        self.tasks.spawn(tick_each_second(self.node().clone()));
        Ok(async move {
            may_accept.await;
            open.send_replace(true);
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.node().persistence.cancel_all(Duration::MAX);
    }
}

/// Starts a thread for each subsystem's background work.
fn start_background_work(node: &Arc<Node>, threads: &Threads) -> io::Result<()> {
    let spawn = |name, work: fn(&Node, &StopSignal)| {
        let node = node.clone();
        threads.spawn(name, move |stop| work(&node, stop))
    };
    spawn("saver", |node, stop| node.persistence.run_schedule(stop))?;
    spawn("fsync", |node, stop| node.persistence.aof.sync_every_second(stop))?;
    spawn("expiry", |node, stop| {
        let note_step = |took| node.stats.latency.record(LatencyEvent::ExpireCycle, took);
        node.store.run_active_expiry(stop, note_step)
    })?;
    spawn("evictor", |node, stop| node.eviction.run_background_eviction(stop))?;
    spawn("defrag", |node, stop| node.eviction.run_active_defrag(stop))?;
    spawn("huge-pages", |node, stop| node.eviction.run_huge_page_collapse(stop))?;
    spawn("skew-monitor", |node, stop| node.skew.run(stop))?;

    let persistence = node.persistence.clone();
    threads.spawn_async("aof", async move || persistence.aof.run().await)?;
    let relayed = node.clone();
    threads.spawn_async("pubsub", async move || relayed.pubsub.deliver_from_bus().await)?;
    let migration = node.migration.clone();
    threads.spawn_async("slot-moves", async move || migration::run_slot_moves(&migration).await)?;
    let fetcher = Arc::new(CopyFetcher { store: node.store.clone(), peers: node.peers.clone() });
    threads.spawn_async("copy-fetcher", async move || skew::run_copy_fetcher(fetcher).await)?;
    let balanced = node.clone();
    threads.spawn_async("balancer", async move || balanced.balancer.run().await)
}

/// Takes the samples behind INFO's rates and peaks, and closes MIGRATE's idle connections.
async fn tick_each_second(node: Arc<Node>) {
    let mut ticks = tokio::time::interval(Duration::from_secs(1));
    loop {
        ticks.tick().await;
        node.stats.counters.take_sample();
        node.eviction.footprint();
        node.migration.client.close_idle_connections();
    }
}
