//! Automatic rebalancing: asks the primaries for their weights, and makes the moves that the policy
//! decides on.
//!
//! The coordinator is the primary with the lowest id among those that have `rebalance-auto` on. It
//! acts only while every primary that has not failed answers, so two that both act would have seen
//! each other.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{info, warn};

use super::monitor::SkewMonitor;
use super::plan::Move;
use super::policy::{Decision, Policy};
use super::weights::Weights;
use crate::acl::Users;
use crate::cluster::{NodeId, Peers};
use crate::config::{Automation, Settings};
use crate::eviction::Eviction;
use crate::replication::Replication;
use crate::resp::{Arg, Info, cmd};
use crate::slot::SlotSet;
use crate::store::Store;

const TIMEOUT: Duration = Duration::from_secs(10);
const MOVE_POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Runs automatic rebalancing, and builds this node's report to whoever plans a rebalance.
pub struct Balancer {
    pub(super) peers: Peers,
    pub(super) store: Arc<Store>,
    pub(super) monitor: Arc<SkewMonitor>,
    pub(super) users: Arc<Users>,
    pub(super) eviction: Arc<Eviction>,
    pub(super) replication: Arc<Replication>,
    /// The latest decision, while this node is the coordinator.
    decision: Mutex<Option<String>>,
}

/// The primaries that have not failed, in the order of their ids.
struct Primaries {
    ids: Vec<NodeId>,
    /// The address and the weights of each.
    reports: Vec<(String, Weights)>,
}

impl Balancer {
    pub fn new(
        peers: Peers,
        store: Arc<Store>,
        monitor: Arc<SkewMonitor>,
        users: Arc<Users>,
        eviction: Arc<Eviction>,
        replication: Arc<Replication>,
    ) -> Balancer {
        Balancer { peers, store, monitor, users, eviction, replication, decision: Mutex::default() }
    }

    /// Writes INFO's section Rebalance.
    pub fn write_info(&self, info: &mut Info, settings: &Settings) {
        let decision = self.decision.lock().clone();
        info.field("rebalance_auto", settings.rebalance_auto.name());
        info.field("rebalance_coordinator", u8::from(decision.is_some()));
        info.field("rebalance_decision", decision.unwrap_or_default());
    }

    /// Runs automatic rebalancing whenever it is on, for as long as the node runs.
    pub async fn run(&self) {
        let mut source = self.peers.settings.subscribe();
        let started = Instant::now();
        let mut policy = Policy::default();
        loop {
            let settings = source.borrow_and_update().clone();
            let decision = match self.collect_weights().await {
                Ok(Some(primaries)) => {
                    let decision = policy.check(started.elapsed(), &settings, &primaries.reports);
                    Some(self.act_on(decision, &primaries).await)
                }
                Ok(None) => {
                    policy = Policy::default();
                    None
                }
                Err(cause) => {
                    policy = Policy::default();
                    Some(format!("waiting, as {cause}"))
                }
            };
            self.set_decision(decision);
            if settings.rebalance_auto == Automation::On {
                _ = tokio::time::timeout(Policy::interval(&settings), source.changed()).await;
            } else {
                _ = source.changed().await;
            }
        }
    }

    /// Makes a decision's moves, if it has any, and returns the text for `rebalance_decision`.
    async fn act_on(&self, decision: Decision, primaries: &Primaries) -> String {
        let (reason, moves) = match decision {
            Decision::Wait(reason) => return format!("waiting, as {reason}"),
            Decision::Act { reason, moves } => (reason, moves),
        };
        let bytes: u64 = moves.iter().map(|planned| planned.bytes).sum();
        self.set_decision(Some(format!("moving {bytes} bytes, as {reason}")));
        match self.carry_out(primaries, &moves).await {
            Ok(()) => "its moves are done".into(),
            Err(cause) => {
                warn!("The automatic rebalance has stopped: {cause}");
                format!("stopped, as {cause}")
            }
        }
    }

    /// Stores a decision for INFO, and logs it unless it is the same as the last.
    fn set_decision(&self, decision: Option<String>) {
        let previous = std::mem::replace(&mut *self.decision.lock(), decision.clone());
        if previous != decision {
            let text = decision.as_deref().unwrap_or("this node no longer coordinates it");
            info!("Automatic rebalance: {}", text.escape_debug());
        }
    }

    /// Asks every primary for its weights. Returns `None` if this node is not the coordinator.
    async fn collect_weights(&self) -> Result<Option<Primaries>, String> {
        let is_on = self.peers.settings.borrow().rebalance_auto == Automation::On;
        let (me, members) = {
            let machine = self.peers.cluster.view();
            let named = machine
                .working_primaries()
                .map(|node| (node.id, format!("{}:{}", node.address.ip_text(), node.address.port)));
            (machine.me().id, named.collect::<Vec<_>>())
        };
        if !is_on || members.iter().all(|(id, _)| *id != me) {
            return Ok(None);
        }
        let mut primaries = Primaries { ids: Vec::new(), reports: Vec::new() };
        for (id, name) in members {
            let weights = self
                .weights_of(id)
                .await
                .map_err(|cause| format!("{name} gives no weights: {cause}"))?;
            if id < me && weights.automation == Automation::On {
                return Ok(None);
            }
            primaries.ids.push(id);
            primaries.reports.push((name, weights));
        }
        Ok(Some(primaries))
    }

    async fn weights_of(&self, id: NodeId) -> io::Result<Weights> {
        if id == self.peers.cluster.view().me().id {
            return Ok(self.own_weights());
        }
        let mut client = self.peers.connect_to_member(id, TIMEOUT).await?;
        let json = client.call(&cmd!["SKEW", "WEIGHTS", Weights::VERSION]).await?;
        Ok(serde_json::from_str(&json.map_err(io::Error::other)?)?)
    }

    /// Makes the moves one at a time, for as long as this node stays the coordinator and no primary
    /// reports an obstacle.
    async fn carry_out(&self, planned: &Primaries, moves: &[Move]) -> Result<(), String> {
        for Move { from, to, slots, bytes } in moves {
            let current =
                self.collect_weights().await?.ok_or("this node no longer coordinates it")?;
            if let Some(obstacle) = Policy::obstacle(&current.reports) {
                return Err(obstacle);
            }
            let (source, _) = &planned.reports[*from];
            let (target, _) = &planned.reports[*to];
            info!(
                "Automatic rebalance: moving slots {slots:?}, with {bytes} bytes, from {source} to {target}"
            );
            let moved = self.move_slots(planned.ids[*from], planned.ids[*to], slots).await;
            moved.map_err(|cause| format!("the move from {source} to {target} failed: {cause}"))?;
        }
        Ok(())
    }

    /// Starts a whole-slot move on `source`, and waits for it to end.
    async fn move_slots(&self, source: NodeId, target: NodeId, slots: &SlotSet) -> io::Result<()> {
        let target = target.to_string();
        if source == self.peers.cluster.view().me().id {
            let request = vec![(slots.clone(), target.as_bytes())];
            self.peers
                .cluster
                .change(|machine| machine.begin_exports(request))
                .map_err(|error| io::Error::other(error.to_string()))?;
        } else {
            let mut request = Vec::from(cmd!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"]);
            let ends = slots.ranges().flat_map(|range| [*range.start(), *range.end()]);
            request.extend(ends.map(|slot| Arg::from(slot.index() as u64)));
            request.extend(cmd!["NODE", target]);
            let mut client = self.peers.connect_to_member(source, TIMEOUT).await?;
            client.call(&request).await?.map_err(io::Error::other)?;
        }
        loop {
            tokio::time::sleep(MOVE_POLL_INTERVAL).await;
            let weights = self.weights_of(source).await?;
            let is_moving = weights.calm_millis == 0;
            if is_moving {
                continue;
            }
            let remaining = slots - &weights.departed();
            if remaining.is_empty() {
                return Ok(());
            }
            return Err(io::Error::other("the source's log says why"));
        }
    }
}
