//! The automatic mode: asks the primaries for their weights, and does what the policy decides.
//!
//! The coordinator is the primary with the least id of those that have the mode on. It acts only
//! while every primary that has not failed answers, so two that both act would have seen each other.

use std::convert::Infallible;
use std::io;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use crate::cluster::NodeId;
use crate::command::{Server, weigh};
use crate::config::Automation;
use crate::net::client::PeerClient;
use crate::resp::{Arg, cmd};
use crate::skew::Weights;
use crate::skew::plan::Move;
use crate::skew::policy::{Decision, Policy};
use crate::slot::SlotSet;

const TIMEOUT: Duration = Duration::from_secs(10);
const MOVE_POLL: Duration = Duration::from_millis(200);

/// With their names, in order of their ids.
struct Primaries {
    ids: Vec<NodeId>,
    reports: Vec<(String, Weights)>,
}

pub async fn keep_level(server: &'static Server) -> Infallible {
    let (mut source, started, mut policy) =
        (server.settings.subscribe(), Instant::now(), Policy::default());
    loop {
        let settings = source.borrow_and_update().clone();
        let decision = match survey(server).await {
            Ok(None) => None,
            Ok(Some(primaries)) => {
                match policy.look(started.elapsed(), &settings, &primaries.reports) {
                    Decision::Wait(reason) => Some(format!("waiting, as {reason}")),
                    Decision::Act { reason, moves } => {
                        let bytes: u64 = moves.iter().map(|it| it.bytes).sum();
                        announce(server, Some(format!("moving {bytes} bytes, as {reason}")));
                        Some(match carry_out(server, &primaries, &moves).await {
                            Ok(()) => "its moves are done".into(),
                            Err(cause) => {
                                warn!("The automatic rebalance has stopped: {cause}");
                                format!("stopped, as {cause}")
                            }
                        })
                    }
                }
            }
            Err(cause) => {
                policy = Policy::default();
                Some(format!("waiting, as {cause}"))
            }
        };
        if decision.is_none() {
            policy = Policy::default();
        }
        announce(server, decision);
        if settings.rebalance_auto == Automation::On {
            _ = tokio::time::timeout(Policy::interval(&settings), source.changed()).await;
        } else {
            _ = source.changed().await;
        }
    }
}

/// Logs a decision, unless it is the same as the last.
fn announce(server: &Server, decision: Option<String>) {
    if std::mem::replace(&mut *server.lookout.decision.lock(), decision.clone()) != decision {
        let text = decision.as_deref().unwrap_or("this node no longer coordinates it");
        info!("Automatic rebalance: {}", text.escape_debug());
    }
}

/// `None` unless this node is the coordinator.
async fn survey(server: &Server) -> Result<Option<Primaries>, String> {
    let is_on = server.settings.borrow().rebalance_auto == Automation::On;
    let (me, members) = {
        let machine = server.cluster.view();
        let named = machine
            .working_primaries()
            .map(|it| (it.id, format!("{}:{}", it.address.ip_text(), it.address.port)));
        (machine.me().id, named.collect::<Vec<_>>())
    };
    if !is_on || members.iter().all(|(id, _)| *id != me) {
        return Ok(None);
    }
    let mut primaries = Primaries { ids: Vec::new(), reports: Vec::new() };
    for (id, name) in members {
        let weights =
            ask(server, id).await.map_err(|cause| format!("{name} gives no weights: {cause}"))?;
        if id < me && weights.automation == Automation::On {
            return Ok(None);
        }
        primaries.ids.push(id);
        primaries.reports.push((name, weights));
    }
    Ok(Some(primaries))
}

async fn ask(server: &Server, id: NodeId) -> io::Result<Weights> {
    if id == server.cluster.view().me().id {
        return Ok(weigh(server));
    }
    let mut wire = PeerClient::to_member(server, id, TIMEOUT).await?;
    let json = wire.call(&cmd!["SKEW", "WEIGHTS", Weights::VERSION]).await?;
    Ok(serde_json::from_str(&json.map_err(io::Error::other)?)?)
}

/// One move at a time, for as long as this node stays the coordinator and nobody objects.
async fn carry_out(server: &Server, planned: &Primaries, moves: &[Move]) -> Result<(), String> {
    for Move { from, to, slots, bytes } in moves {
        let now = survey(server).await?.ok_or("this node no longer coordinates it")?;
        Policy::objection(&now.reports).map_or(Ok(()), Err)?;
        let [source, target] = [from, to].map(|&at| &planned.reports[at].0);
        info!(
            "Automatic rebalance: moving slots {slots:?}, with {bytes} bytes, from {source} to {target}"
        );
        let moved = move_slots(server, planned.ids[*from], planned.ids[*to], slots).await;
        moved.map_err(|cause| format!("the move from {source} to {target} failed: {cause}"))?;
    }
    Ok(())
}

async fn move_slots(
    server: &Server,
    source: NodeId,
    target: NodeId,
    slots: &SlotSet,
) -> io::Result<()> {
    let target = target.to_string();
    if source == server.cluster.view().me().id {
        let order = vec![(slots.clone(), target.as_bytes())];
        server
            .cluster
            .change(|machine| machine.begin_exports(order))
            .map_err(|it| io::Error::other(it.to_string()))?;
    } else {
        let mut order = Vec::from(cmd!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"]);
        let ends = slots.ranges().flat_map(|run| [*run.start(), *run.end()]);
        order.extend(ends.map(|slot| Arg::from(slot.index() as u64)).chain(cmd!["NODE", target]));
        PeerClient::to_member(server, source, TIMEOUT)
            .await?
            .call(&order)
            .await?
            .map_err(io::Error::other)?;
    }
    loop {
        tokio::time::sleep(MOVE_POLL).await;
        let weights = ask(server, source).await?;
        if weights.calm_millis > 0 {
            let has_left = (slots - &weights.departed()).is_empty();
            return has_left.then_some(()).ok_or(io::Error::other("the source's log says why"));
        }
    }
}
