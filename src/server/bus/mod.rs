//! The thread that drives the cluster's state machine: its clock, its sockets and its file.
//!
//! It takes no slot's lock, so no work on keys can delay a heartbeat. It writes `nodes.conf` itself,
//! between polls: whatever it would send meanwhile has to wait for that write anyway.

mod file;
mod link;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::sync::mpsc::{self, Receiver, UnboundedSender};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::MissedTickBehavior;
use tracing::{Level, debug, error, info, warn};

use self::file::NodesFile;
use self::link::Link;
use crate::cluster::{Action, Cluster, LinkId, LogEntry};
use crate::config::Settings;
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
    /// Binds the ports, and loads or creates `nodes.conf`. Also returns the state machine that this describes.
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
        introduce(&machine, settings.client_port(settings.port == 0));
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
                .map(|at| at.ip())
                .collect(),
            links: BTreeMap::new(),
            tasks: JoinSet::new(),
            warnings: Arc::default(),
        };
        let runtime =
            runtime::builder().enable_all().build().map_err(failed("cannot start the bus"))?;
        // No client may learn this node's id before it is on disk.
        runtime.block_on(async { driver.flush() }).map_err(unusable(&node.settings.get()))?;
        let callers = runtime.block_on(async { accept_all(listeners) });
        let callers = callers.map_err(failed("cannot start the bus"))?;
        let started = threads.spawn("bus", move |stop| {
            let Some(cause) = runtime.block_on(stop.interrupt(driver.run(callers))) else { return };
            // A node that went on could break its word after a restart, say by voting twice.
            error!("Stopping, because cluster-config-file cannot be written: {cause}");
            std::process::exit(1);
        });
        started.map_err(failed("cannot start a thread"))
    }
}

fn unusable(settings: &Settings) -> impl FnOnce(io::Error) -> StartError + use<> {
    failed(format!("cannot use cluster-config-file '{}'", settings.cluster_config_file.display()))
}

fn introduce(machine: &Cluster, port: u16) {
    info!("This node is {}", machine.me().id);
    if machine.me().slots.is_empty() && !machine.me().is_replica() {
        info!(
            "It has no slots, so it serves no keys. To run it alone: redis-cli -p {port} CLUSTER \
             ADDSLOTSRANGE 0 16383. To form a cluster: redis-cli --cluster create. To join one: \
             redis-cli --cluster add-node, then rebalance --cluster-use-empty-masters."
        );
    }
}

/// Each connection waits for the machine to take the last, so that its limit on links bounds the
/// descriptors in use. The rest wait in the kernel.
fn accept_all(listeners: Vec<TcpListener>) -> io::Result<Receiver<TcpStream>> {
    let (queue, callers) = mpsc::channel(1);
    for listener in listeners {
        let (listener, queue) = (tokio::net::TcpListener::from_std(listener)?, queue.clone());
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
    Ok(callers)
}

/// What the bus's thread works with.
struct Driver {
    node: Arc<Node>,
    file: NodesFile,
    listening: Arc<[IpAddr]>,
    links: BTreeMap<LinkId, (UnboundedSender<Vec<u8>>, AbortHandle)>,
    /// One for each link, which returns the link's id when it ends.
    tasks: JoinSet<LinkId>,
    warnings: Arc<LogThrottle>,
}

impl Driver {
    /// Returns only when the file cannot be written.
    async fn run(mut self, mut callers: Receiver<TcpStream>) -> io::Error {
        let mut ticks = tokio::time::interval(Cluster::TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick() => self.node.cluster.change(|machine| machine.tick(UnixMillis::steady())),
                () = self.node.cluster.wait_for_work() => {}
                Some(stream) = callers.recv() => self.adopt(stream),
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

    fn flush(&mut self) -> io::Result<()> {
        let ready = self.node.cluster.change(Cluster::ready);
        ready.log_entries.into_iter().for_each(log);
        if let Some(text) = ready.file {
            self.file.write(&text)?;
            self.node.cluster.mark_saved(ready.revision);
        }
        ready.actions.into_iter().for_each(|action| self.carry_out(action));
        Ok(())
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Connect(id, host, port) => {
                let (listening, tls) = (self.listening.clone(), self.node.peers.tls.to_members());
                self.open(id, async move {
                    Stream::connect(
                        crate::net::client::dial(host.as_str(), port, &listening).await?,
                        tls,
                    )
                    .await
                });
            }
            Action::Send(id, bytes) => {
                // If the link has just ended, the machine is about to hear of it.
                if let Some((outbox, _)) = self.links.get(&id) {
                    drop(outbox.send(bytes));
                }
            }
            Action::Close(id) => {
                if let Some((_, task)) = self.links.remove(&id) {
                    task.abort();
                }
            }
        }
    }

    fn adopt(&mut self, stream: TcpStream) {
        if let (Ok(remote), Ok(local)) = (stream.peer_addr(), stream.local_addr()) {
            let now = UnixMillis::steady();
            let id =
                self.node.cluster.change(|machine| machine.accept(now, remote.ip(), local.ip()));
            self.open(id, Stream::accept(stream, self.node.peers.tls.for_bus()));
        }
    }

    fn open(
        &mut self,
        id: LinkId,
        stream: impl Future<Output = io::Result<Stream>> + Send + 'static,
    ) {
        let (sender, outbox) = mpsc::unbounded_channel();
        let link = Link { id, node: self.node.clone(), warnings: self.warnings.clone() };
        let task = self.tasks.spawn(async move {
            match stream.await {
                Ok(stream) => link.serve(stream, outbox).await,
                Err(cause) => debug!("A bus link did not open: {cause}"),
            }
            id
        });
        self.links.insert(id, (sender, task));
    }
}

fn log(LogEntry { level, text }: LogEntry) {
    match level {
        Level::WARN => warn!("{text}"),
        Level::INFO => info!("{text}"),
        _ => debug!("{text}"),
    }
}
