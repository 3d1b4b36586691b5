//! Shuts the node down without losing a write: fails over to a replica or lets the replicas catch
//! up, and then saves.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, info, warn};

use crate::clients::ShutdownRequest;
use crate::cluster::Host;
use crate::config::ShutdownOptions;
use crate::net::client::PeerClient;
use crate::node::Node;
use crate::replication::Quorum;
use crate::resp::cmd;
use crate::store::NodeState;

/// The time after which a replica has surely given up on a manual failover.
const FAILOVER_TIMEOUT: Duration = Duration::from_millis(5200);
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// The longest wait for the writes that are under way, since a script may never end.
const WRITER_TIMEOUT: Duration = Duration::from_secs(2);
/// The wait after a failover, in which the clients that were paused are redirected to the new
/// primary.
const LINGER: Duration = Duration::from_millis(100);

/// Carries out SHUTDOWN, SIGTERM and SIGINT.
pub struct ShutdownHandler {
    node: Arc<Node>,
    terminate: Signal,
    interrupt: Signal,
}

/// A request to shut down, from a client or a signal.
struct Request {
    /// The name of the command or the signal.
    cause: &'static str,
    options: ShutdownOptions,
}

impl ShutdownHandler {
    /// Installs the handlers for SIGTERM and SIGINT.
    pub fn new(node: Arc<Node>) -> io::Result<ShutdownHandler> {
        let terminate = signal(SignalKind::terminate())?;
        let interrupt = signal(SignalKind::interrupt())?;
        Ok(ShutdownHandler { node, terminate, interrupt })
    }

    /// Handles requests to shut down, and returns when the process should exit.
    pub async fn run(mut self) {
        loop {
            let Some(request) = self.next_request().await else { continue };
            info!("Stopping on {}", request.cause);
            if self.stop(request).await {
                return;
            }
            self.node.store.set_state(NodeState::SHUTTING_DOWN, false);
            self.node.shutdown.report_failure();
        }
    }

    /// Waits for the next request. Returns `None` for SHUTDOWN ABORT.
    async fn next_request(&mut self) -> Option<Request> {
        let settings = || self.node.settings.get();
        let (cause, options) = tokio::select! {
            request = self.node.shutdown.next_request() => match request {
                ShutdownRequest::Stop(options) => ("SHUTDOWN", options),
                ShutdownRequest::Abort => return None,
            },
            _ = self.terminate.recv() => ("SIGTERM", settings().shutdown_on_sigterm),
            _ = self.interrupt.recv() => ("SIGINT", settings().shutdown_on_sigint),
        };
        Some(Request { cause, options })
    }

    /// Makes one attempt to shut down, and returns whether the process may exit. While it waits for
    /// the replicas, a later request replaces its options.
    async fn stop(&mut self, Request { cause, mut options }: Request) -> bool {
        let node = &self.node.clone();
        options.failover |= cause == "SIGTERM" && !options.now;
        if !options.failover && !is_safe_enough(node, options) {
            return false;
        }
        node.shutdown.allow_abort(true);
        let mut prepared = std::pin::pin!(sync_replicas(node, options));
        let mut is_aborted = false;
        while (options.failover || !options.now) && !is_aborted {
            tokio::select! {
                () = &mut prepared => break,
                request = self.next_request() => match request {
                    Some(request) => options = request.options,
                    None => is_aborted = true,
                },
            }
        }
        if node.shutdown.allow_abort(false) || is_aborted {
            info!("The shutdown was aborted");
            return false;
        }
        if !is_safe_enough(node, options) {
            return false;
        }
        node.store.set_state(NodeState::SHUTTING_DOWN, true);
        // A write that ended after the last flush would be acknowledged, and lost.
        _ = timeout(WRITER_TIMEOUT, finish_writes(node)).await;
        let persistence = node.persistence.clone();
        let mut finished = spawn_blocking(move || persistence.prepare_for_shutdown(options.save));
        loop {
            tokio::select! {
                Ok(outcome) = &mut finished => {
                    let Err(cause) = outcome else { return true };
                    error!("Cannot save before stopping: {cause}");
                    return options.force;
                }
                // The save may be waiting for a script that never ends.
                Some(request) = self.next_request() => {
                    if request.cause == "SIGINT" || request.options.save == Some(false) {
                        warn!("Stopping at once on {}, without waiting for the save", request.cause);
                        return true;
                    }
                }
            }
        }
    }
}

/// Returns whether the option SAFE lets the node stop, and logs why not.
fn is_safe_enough(node: &Node, options: ShutdownOptions) -> bool {
    if !options.safe || options.force || node.cluster.view().me().slots.is_empty() {
        return true;
    }
    warn!("Not stopping, because the shutdown is to be safe and this node still owns slots");
    false
}

/// Waits until the writes that were under way have ended, and the deletion of every dropped key has
/// been propagated.
async fn finish_writes(node: &Node) {
    let store = node.store.clone();
    let finished = spawn_blocking(move || {
        store.wait_for_writers();
        store.propagate_all_discards();
    });
    _ = finished.await;
}

/// Gets every write to the replicas: by a failover if that is allowed and works, and otherwise by
/// pausing writes until they have caught up.
async fn sync_replicas(node: &Node, options: ShutdownOptions) {
    if node.cluster.is_replica() || node.replication.replicas.borrow().is_empty() {
        return;
    }
    if options.failover && fail_over(node).await {
        tokio::time::sleep(LINGER).await;
        return;
    }
    if options.now {
        return;
    }
    node.store.set_state(NodeState::SHUTTING_DOWN, true);
    let shutdown_timeout = node.settings.borrow().shutdown_timeout;
    let caught_up = async {
        finish_writes(node).await;
        let end = node.store.feed.repl_offset();
        node.store.ask_replicas_before_stopping();
        node.replication.wait_for_acks(end, Quorum::Connected).await;
    };
    if timeout(shutdown_timeout, caught_up).await.is_err() {
        warn!("Not every replica has caught up within shutdown-timeout");
    }
}

/// Asks the replicas in turn, the most advanced first, to run a manual failover. Returns whether
/// one has taken over.
async fn fail_over(node: &Node) -> bool {
    let candidates = node.cluster.view().failover_candidates();
    for (host, port) in candidates {
        let mut peer = match ask_to_take_over(node, &host, port).await {
            Ok(peer) => peer,
            Err(cause) => {
                warn!("Replica {}:{port} cannot take over: {cause}", host.as_str());
                continue;
            }
        };
        info!("Handing over to replica {}:{port}", host.as_str());
        let mut roles = node.cluster.desired_role();
        tokio::select! {
            _ = roles.wait_for(|role| role.primary.is_some()) => return true,
            () = peer.wait_closed() => {}
            () = tokio::time::sleep(FAILOVER_TIMEOUT) => break,
        }
    }
    warn!("No replica has taken over");
    false
}

/// Sends CLUSTER FAILOVER to a replica that is in sync. Returns the connection, whose closing shows
/// that the replica has gone.
async fn ask_to_take_over(node: &Node, host: &Host, port: u16) -> io::Result<PeerClient> {
    let mut peer = timeout(REPLY_TIMEOUT, node.peers.connect(host, port, REPLY_TIMEOUT)).await??;
    let info = peer.call(&cmd!["INFO", "replication"]).await?.map_err(io::Error::other)?;
    if !info.contains("master_link_status:up") {
        return Err(io::Error::other("it is not in sync"));
    }
    peer.call(&cmd!["CLUSTER", "FAILOVER"]).await?.map_err(io::Error::other)?;
    Ok(peer)
}
