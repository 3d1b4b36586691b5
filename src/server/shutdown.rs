//! Stopping without losing a write: hand over to a replica or let the replicas catch up, then save.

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

/// After this a replica has given up on a manual failover.
const HAND_OVER_TIMEOUT: Duration = Duration::from_millis(5200);
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// A script may never end.
const WRITER_TIMEOUT: Duration = Duration::from_secs(2);
/// Lets the clients that were paused be told of the new owner.
const LINGER: Duration = Duration::from_millis(100);

/// Carries out SHUTDOWN, SIGTERM and SIGINT.
pub struct Stopper {
    node: Arc<Node>,
    terminate: Signal,
    interrupt: Signal,
}

struct Request {
    cause: &'static str,
    options: ShutdownOptions,
}

impl Stopper {
    pub fn new(node: Arc<Node>) -> io::Result<Stopper> {
        let (terminate, interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(Stopper { node, terminate, interrupt })
    }

    /// Returns when the process should exit.
    pub async fn run(mut self) {
        loop {
            let Some(request) = self.next_request().await else { continue };
            info!("Stopping on {}", request.cause);
            if self.stop(request).await {
                return;
            }
            self.node.store.set_state(NodeState::SHUTTING_DOWN, false);
            self.node.shutdown.give_up();
        }
    }

    /// `None` is SHUTDOWN ABORT.
    async fn next_request(&mut self) -> Option<Request> {
        let settings = || self.node.settings.get();
        let (cause, options) = tokio::select! {
            order = self.node.shutdown.next_order() => match order {
                ShutdownRequest::Stop(options) => ("SHUTDOWN", options),
                ShutdownRequest::Abort => return None,
            },
            _ = self.terminate.recv() => ("SIGTERM", settings().shutdown_on_sigterm),
            _ = self.interrupt.recv() => ("SIGINT", settings().shutdown_on_sigint),
        };
        Some(Request { cause, options })
    }

    /// Returns whether the node may exit.
    async fn stop(&mut self, Request { cause, mut options }: Request) -> bool {
        let node = &self.node.clone();
        node.shutdown.allow_abort(true);
        let mut prepared = std::pin::pin!(leave_replicas_whole(node, cause == "SIGTERM"));
        let mut is_aborted = false;
        while !options.now && !is_aborted {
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
        node.store.set_state(NodeState::SHUTTING_DOWN, true);
        // A write that ended after the last flush would be acknowledged, and lost.
        _ = timeout(WRITER_TIMEOUT, finish_writes(node)).await;
        let persistence = node.persistence.clone();
        let mut finished = spawn_blocking(move || persistence.finish(options.save));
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

/// Ends once the writes that were under way have ended, and the feed has heard of every dropped key.
async fn finish_writes(node: &Node) {
    let store = node.store.clone();
    let finished = spawn_blocking(move || {
        store.wait_for_writers();
        store.finish_losses();
    });
    _ = finished.await;
}

async fn leave_replicas_whole(node: &Node, may_hand_over: bool) {
    if node.cluster.is_replica() || node.replication.replicas.borrow().is_empty() {
        return;
    }
    if may_hand_over && hand_over(node).await {
        return tokio::time::sleep(LINGER).await;
    }
    node.store.set_state(NodeState::SHUTTING_DOWN, true);
    let patience = node.settings.borrow().shutdown_timeout;
    let caught_up = async {
        finish_writes(node).await;
        let end = node.store.feed.end();
        node.store.ask_replicas_before_stopping();
        node.replication.wait_for_acks(end, Quorum::Connected).await;
    };
    if timeout(patience, caught_up).await.is_err() {
        warn!("Not every replica has caught up within shutdown-timeout");
    }
}

/// Has the first replica that is able to do so run a manual failover. Returns whether it did.
async fn hand_over(node: &Node) -> bool {
    let heirs = node.cluster.view().failover_candidates();
    for (host, port) in heirs {
        let mut wire = match ask_to_take_over(node, &host, port).await {
            Ok(wire) => wire,
            Err(cause) => {
                warn!("Replica {}:{port} cannot take over: {cause}", host.as_str());
                continue;
            }
        };
        info!("Handing over to replica {}:{port}", host.as_str());
        let mut duty = node.cluster.duty();
        tokio::select! {
            _ = duty.wait_for(|duty| duty.primary.is_some()) => return true,
            () = wire.wait_closed() => {}
            () = tokio::time::sleep(HAND_OVER_TIMEOUT) => break,
        }
    }
    warn!("No replica has taken over");
    false
}

async fn ask_to_take_over(node: &Node, host: &Host, port: u16) -> io::Result<PeerClient> {
    let mut wire = timeout(REPLY_TIMEOUT, node.peers.connect(host, port, REPLY_TIMEOUT)).await??;
    let info = wire.call(&cmd!["INFO", "replication"]).await?.map_err(io::Error::other)?;
    if !info.contains("master_link_status:up") {
        return Err(io::Error::other("it is not in sync"));
    }
    wire.call(&cmd!["CLUSTER", "FAILOVER"]).await?.map_err(io::Error::other)?;
    Ok(wire)
}
