//! The thread that drives the cluster's state machine: its clock, its sockets and its file.
//!
//! It takes no slot's lock, so no work on keys can delay a heartbeat. It writes `nodes.conf`
//! itself, between polls: whatever it would send meanwhile has to wait for that write anyway.

mod link;
mod nodes_file;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::sync::mpsc::{self, Receiver, UnboundedSender};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::MissedTickBehavior;
use tracing::{Level, debug, error, info, warn};

use self::link::LinkTask;
use self::nodes_file::NodesFile;
use crate::cluster::{Action, Cluster, LinkId, LogEntry};
use crate::config::Settings;
use crate::net::client::dial;
use crate::net::tls::Stream;
use crate::node::Node;
use crate::server::error::{StartError, failed};
use crate::server::listen;
use crate::util::log_throttle::LogThrottle;
use crate::util::runtime;
use crate::util::threads::Threads;
use crate::util::time::UnixMillis;

/// The bus's ports and `nodes.conf`, before its thread runs.
pub struct Bus {
    listeners: Vec<TcpListener>,
    file: NodesFile,
}

impl Bus {
    /// Binds the ports, and loads or creates `nodes.conf`. Returns the bus, and the state machine
    /// that the file describes.
    pub fn open(settings: &Settings) -> Result<(Bus, Cluster), StartError> {
        let listeners = listen::bind(settings, settings.bus_port(), "cluster-port")?;
        let path = settings.data_path(&settings.cluster_config_file);
        let (file, saved) = NodesFile::open(&path).map_err(unusable(settings))?;
        let mut seed = [0; 16];
        let filled =
            getrandom::fill(&mut seed).map_err(|error| io::Error::other(error.to_string()));
        filled.map_err(failed("cannot get random bytes"))?;
        let machine =
            Cluster::new(settings.into(), saved, u128::from_be_bytes(seed), UnixMillis::steady());
        log_identity(&machine, settings.client_port(settings.port == 0));
        Ok((Bus { listeners, file }, machine))
    }

    /// Writes `nodes.conf`, and starts the thread.
    pub fn start(self, node: &Arc<Node>, threads: &Threads) -> Result<(), StartError> {
        let Bus { listeners, file } = self;
        let mut driver = Driver {
            node: node.clone(),
            file,
            listening: listeners
                .iter()
                .flat_map(TcpListener::local_addr)
                .map(|address| address.ip())
                .collect(),
            links: BTreeMap::new(),
            tasks: JoinSet::new(),
            warnings: Arc::default(),
        };
        let runtime =
            runtime::builder().enable_all().build().map_err(failed("cannot start the bus"))?;
        // No client may learn this node's id before it is on disk.
        runtime.block_on(async { driver.flush() }).map_err(unusable(&node.settings.get()))?;
        let incoming = runtime.block_on(async { accept_all(listeners) });
        let incoming = incoming.map_err(failed("cannot start the bus"))?;
        let started = threads.spawn("bus", move |stop| {
            let Some(cause) = runtime.block_on(stop.interrupt(driver.run(incoming))) else {
                return;
            };
            // A node that went on without the file could, for example, vote twice after a restart.
            error!("Stopping, because cluster-config-file cannot be written: {cause}");
            std::process::exit(1);
        });
        started.map_err(failed("cannot start a thread"))
    }
}

fn unusable(settings: &Settings) -> impl FnOnce(io::Error) -> StartError + use<> {
    failed(format!("cannot use cluster-config-file '{}'", settings.cluster_config_file.display()))
}

/// Logs the node's id and, if it has no slots, how to give it some.
fn log_identity(machine: &Cluster, port: u16) {
    info!("This node is {}", machine.me().id);
    if machine.me().slots.is_empty() && !machine.me().is_replica() {
        info!(
            "It has no slots, so it serves no keys. To run it alone: redis-cli -p {port} CLUSTER \
             ADDSLOTSRANGE 0 16383. To form a cluster: redis-cli --cluster create. To join one: \
             redis-cli --cluster add-node, then rebalance --cluster-use-empty-masters."
        );
    }
}

/// Accepts connections on all listeners, and returns the channel on which they arrive.
///
/// Each connection waits until the state machine has taken the one before, so that its limit on
/// links bounds the descriptors in use. The rest wait in the kernel.
fn accept_all(listeners: Vec<TcpListener>) -> io::Result<Receiver<TcpStream>> {
    let (queue, incoming) = mpsc::channel(1);
    for listener in listeners {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        let queue = queue.clone();
        tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(queue.send(stream).await),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        warn!("Cannot accept a connection to the bus: {error}");
                        tokio::time::sleep(Cluster::TICK).await;
                    }
                }
            }
        });
    }
    Ok(incoming)
}

/// The state of the bus's thread.
struct Driver {
    node: Arc<Node>,
    file: NodesFile,
    /// The addresses that the bus listens on, which are also the sources of its own connections.
    listening: Arc<[IpAddr]>,
    links: BTreeMap<LinkId, LinkHandle>,
    /// The task of each link, which returns the link's id when it ends.
    tasks: JoinSet<LinkId>,
    warnings: Arc<LogThrottle>,
}

/// The driver's means to send on a link, and to close it.
struct LinkHandle {
    outbox: UnboundedSender<Vec<u8>>,
    task: AbortHandle,
}

impl Driver {
    /// Feeds the state machine its ticks and connections. It returns only when `nodes.conf` cannot
    /// be written.
    async fn run(mut self, mut incoming: Receiver<TcpStream>) -> io::Error {
        let mut ticks = tokio::time::interval(Cluster::TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick() => self.node.cluster.change(|machine| machine.tick(UnixMillis::steady())),
                () = self.node.cluster.wait_for_work() => {}
                Some(stream) = incoming.recv() => self.accept(stream),
                Some(ended) = self.tasks.join_next() => {
                    // An error is a task that we aborted.
                    if let Ok(id) = ended {
                        self.links.remove(&id);
                        self.node.cluster.change(|machine| machine.forget_link(id));
                    }
                }
            }
            if let Err(cause) = self.flush() {
                return cause;
            }
        }
    }

    /// Carries out what the state machine has ready. Its state is on disk before any message is
    /// sent.
    fn flush(&mut self) -> io::Result<()> {
        let ready = self.node.cluster.change(Cluster::ready);
        for entry in ready.log_entries {
            log(entry);
        }
        if let Some(text) = ready.file {
            self.file.write(&text)?;
            self.node.cluster.mark_saved(ready.revision);
        }
        for action in ready.actions {
            self.carry_out(action);
        }
        Ok(())
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Connect(id, host, port) => {
                let listening = self.listening.clone();
                let tls = self.node.peers.tls.to_members();
                self.open(id, async move {
                    let socket = dial(host.as_str(), port, &listening).await?;
                    Stream::connect(socket, tls).await
                });
            }
            Action::Send(id, bytes) => {
                // If the link has just ended, the machine is about to hear of it.
                if let Some(link) = self.links.get(&id) {
                    drop(link.outbox.send(bytes));
                }
            }
            Action::Close(id) => {
                if let Some(link) = self.links.remove(&id) {
                    link.task.abort();
                }
            }
        }
    }

    /// Makes a link of an incoming connection.
    fn accept(&mut self, stream: TcpStream) {
        if let (Ok(remote), Ok(local)) = (stream.peer_addr(), stream.local_addr()) {
            let now = UnixMillis::steady();
            let id =
                self.node.cluster.change(|machine| machine.accept(now, remote.ip(), local.ip()));
            self.open(id, Stream::accept(stream, self.node.peers.tls.for_bus()));
        }
    }

    /// Starts the task of a link, which first waits for `stream` to be established.
    fn open(
        &mut self,
        id: LinkId,
        stream: impl Future<Output = io::Result<Stream>> + Send + 'static,
    ) {
        let (sender, outbox) = mpsc::unbounded_channel();
        let link = LinkTask { id, node: self.node.clone(), warnings: self.warnings.clone() };
        let task = self.tasks.spawn(async move {
            match stream.await {
                Ok(stream) => link.serve(stream, outbox).await,
                Err(cause) => debug!("A bus link did not open: {cause}"),
            }
            id
        });
        self.links.insert(id, LinkHandle { outbox: sender, task });
    }
}

fn log(LogEntry { level, text }: LogEntry) {
    match level {
        Level::WARN => warn!("{text}"),
        Level::INFO => info!("{text}"),
        _ => debug!("{text}"),
    }
}
