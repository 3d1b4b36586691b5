//! Stopping without losing a write: hand over to a replica or let the replicas catch up, then save.

use std::io;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, info, warn};

use crate::cluster::Host;
use crate::command::{Order, Server};
use crate::config::ShutdownOptions;
use crate::net::client::PeerClient;
use crate::persistence;
use crate::resp::cmd;
use crate::store::NodeState;

/// After this a replica has given up on a manual failover.
const HAND_OVER_TIMEOUT: Duration = Duration::from_millis(5200);
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// A script may never end.
const WRITER_TIMEOUT: Duration = Duration::from_secs(2);
/// Lets the clients that were paused be told of the new owner.
const LINGER: Duration = Duration::from_millis(100);

pub struct Stopper {
    server: &'static Server,
    terminate: Signal,
    interrupt: Signal,
}

struct Request {
    cause: &'static str,
    options: ShutdownOptions,
}

impl Stopper {
    pub fn new(server: &'static Server) -> io::Result<Stopper> {
        let (terminate, interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(Stopper { server, terminate, interrupt })
    }

    /// Returns when the process should exit.
    pub async fn run(mut self) {
        loop {
            let Some(request) = self.next_request().await else { continue };
            info!("Stopping on {}", request.cause);
            if self.stop(request).await {
                return;
            }
            self.server.store.set_state(NodeState::SHUTTING_DOWN, false);
            self.server.shutdown.give_up();
        }
    }

    /// `None` is SHUTDOWN ABORT.
    async fn next_request(&mut self) -> Option<Request> {
        let settings = || self.server.settings.borrow().clone();
        let (cause, options) = tokio::select! {
            order = self.server.shutdown.next_order() => match order {
                Order::Stop(options) => ("SHUTDOWN", options),
                Order::Abort => return None,
            },
            _ = self.terminate.recv() => ("SIGTERM", settings().shutdown_on_sigterm),
            _ = self.interrupt.recv() => ("SIGINT", settings().shutdown_on_sigint),
        };
        Some(Request { cause, options })
    }

    /// Returns whether the node may exit.
    async fn stop(&mut self, Request { cause, mut options }: Request) -> bool {
        let server = self.server;
        server.shutdown.allow_abort(true);
        let mut prepared = std::pin::pin!(leave_replicas_whole(server, cause == "SIGTERM"));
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
        if server.shutdown.allow_abort(false) || is_aborted {
            info!("The shutdown was aborted");
            return false;
        }
        server.store.set_state(NodeState::SHUTTING_DOWN, true);
        // A write that ended after the last flush would be acknowledged, and lost.
        let writes_ended = spawn_blocking(|| {
            drop(server.store.feed.relay_turn());
            server.store.wait_for_writers();
            server.store.finish_losses();
        });
        _ = timeout(WRITER_TIMEOUT, writes_ended).await;
        let mut finished = spawn_blocking(move || persistence::finish(server, options.save));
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

async fn leave_replicas_whole(server: &'static Server, may_hand_over: bool) {
    if server.cluster.is_replica() || server.replication.replicas.borrow().is_empty() {
        return;
    }
    if may_hand_over && hand_over(server).await {
        return tokio::time::sleep(LINGER).await;
    }
    server.store.set_state(NodeState::SHUTTING_DOWN, true);
    let patience = server.settings.borrow().shutdown_timeout;
    let caught_up = async {
        _ = spawn_blocking(|| server.store.wait_for_writers()).await;
        _ = spawn_blocking(|| server.store.finish_losses()).await;
        let (end, mut replicas) =
            (server.store.feed.end(), server.replication.replicas.subscribe());
        server.store.ask_replicas_before_stopping();
        _ = replicas.wait_for(|all| all.values().all(|it| it.applied >= end)).await;
    };
    if timeout(patience, caught_up).await.is_err() {
        warn!("Not every replica has caught up within shutdown-timeout");
    }
}

/// Has the first replica that is able to do so run a manual failover. Returns whether it did.
async fn hand_over(server: &Server) -> bool {
    let heirs = server.cluster.view().heirs();
    for (host, port) in heirs {
        let mut wire = match ask_to_take_over(server, &host, port).await {
            Ok(wire) => wire,
            Err(cause) => {
                warn!("Replica {}:{port} cannot take over: {cause}", host.as_str());
                continue;
            }
        };
        info!("Handing over to replica {}:{port}", host.as_str());
        let mut duty = server.cluster.duty();
        tokio::select! {
            _ = duty.wait_for(|duty| duty.primary.is_some()) => return true,
            () = wire.closed() => {}
            () = tokio::time::sleep(HAND_OVER_TIMEOUT) => break,
        }
    }
    warn!("No replica has taken over");
    false
}

async fn ask_to_take_over(server: &Server, host: &Host, port: u16) -> io::Result<PeerClient> {
    let mut wire =
        timeout(REPLY_TIMEOUT, PeerClient::connect(server, host, port, REPLY_TIMEOUT)).await??;
    let info = wire.call(&cmd!["INFO", "replication"]).await?.map_err(io::Error::other)?;
    if !info.contains("master_link_status:up") {
        return Err(io::Error::other("it is not in sync"));
    }
    wire.call(&cmd!["CLUSTER", "FAILOVER"]).await?.map_err(io::Error::other)?;
    Ok(wire)
}
