//! The automatic mode: asks the primaries for their weights, and does what the policy decides.
//!
//! The coordinator is the primary with the least id of those that have the mode on. It acts only
//! while every primary that has not failed answers, so two that both act would have seen each other.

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
const MOVE_POLL: Duration = Duration::from_millis(200);

/// The automatic rebalance, and this node's report to whoever plans one.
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

/// With their names, in order of their ids.
struct Primaries {
    ids: Vec<NodeId>,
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

    /// Runs the automatic mode whenever it is on, for as long as the node runs.
    pub async fn run(&self) {
        let (mut source, started, mut policy) =
            (self.peers.settings.subscribe(), Instant::now(), Policy::default());
        loop {
            let settings = source.borrow_and_update().clone();
            let decision = match self.survey().await {
                Ok(None) => None,
                Ok(Some(primaries)) => {
                    match policy.check(started.elapsed(), &settings, &primaries.reports) {
                        Decision::Wait(reason) => Some(format!("waiting, as {reason}")),
                        Decision::Act { reason, moves } => {
                            let bytes: u64 = moves.iter().map(|it| it.bytes).sum();
                            self.announce(Some(format!("moving {bytes} bytes, as {reason}")));
                            Some(match self.carry_out(&primaries, &moves).await {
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
            self.announce(decision);
            if settings.rebalance_auto == Automation::On {
                _ = tokio::time::timeout(Policy::interval(&settings), source.changed()).await;
            } else {
                _ = source.changed().await;
            }
        }
    }

    /// Logs a decision, unless it is the same as the last.
    fn announce(&self, decision: Option<String>) {
        if std::mem::replace(&mut *self.decision.lock(), decision.clone()) != decision {
            let text = decision.as_deref().unwrap_or("this node no longer coordinates it");
            info!("Automatic rebalance: {}", text.escape_debug());
        }
    }

    /// `None` unless this node is the coordinator.
    async fn survey(&self) -> Result<Option<Primaries>, String> {
        let is_on = self.peers.settings.borrow().rebalance_auto == Automation::On;
        let (me, members) = {
            let machine = self.peers.cluster.view();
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
                self.ask(id).await.map_err(|cause| format!("{name} gives no weights: {cause}"))?;
            if id < me && weights.automation == Automation::On {
                return Ok(None);
            }
            primaries.ids.push(id);
            primaries.reports.push((name, weights));
        }
        Ok(Some(primaries))
    }

    async fn ask(&self, id: NodeId) -> io::Result<Weights> {
        if id == self.peers.cluster.view().me().id {
            return Ok(self.weigh());
        }
        let mut wire = self.peers.to_member(id, TIMEOUT).await?;
        let json = wire.call(&cmd!["SKEW", "WEIGHTS", Weights::VERSION]).await?;
        Ok(serde_json::from_str(&json.map_err(io::Error::other)?)?)
    }

    /// One move at a time, for as long as this node stays the coordinator and nobody objects.
    async fn carry_out(&self, planned: &Primaries, moves: &[Move]) -> Result<(), String> {
        for Move { from, to, slots, bytes } in moves {
            let now = self.survey().await?.ok_or("this node no longer coordinates it")?;
            Policy::obstacle(&now.reports).map_or(Ok(()), Err)?;
            let [source, target] = [from, to].map(|&at| &planned.reports[at].0);
            info!(
                "Automatic rebalance: moving slots {slots:?}, with {bytes} bytes, from {source} to {target}"
            );
            let moved = self.move_slots(planned.ids[*from], planned.ids[*to], slots).await;
            moved.map_err(|cause| format!("the move from {source} to {target} failed: {cause}"))?;
        }
        Ok(())
    }

    async fn move_slots(&self, source: NodeId, target: NodeId, slots: &SlotSet) -> io::Result<()> {
        let target = target.to_string();
        if source == self.peers.cluster.view().me().id {
            let order = vec![(slots.clone(), target.as_bytes())];
            self.peers
                .cluster
                .change(|machine| machine.begin_exports(order))
                .map_err(|it| io::Error::other(it.to_string()))?;
        } else {
            let mut order = Vec::from(cmd!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"]);
            let ends = slots.ranges().flat_map(|run| [*run.start(), *run.end()]);
            order.extend(
                ends.map(|slot| Arg::from(slot.index() as u64)).chain(cmd!["NODE", target]),
            );
            self.peers
                .to_member(source, TIMEOUT)
                .await?
                .call(&order)
                .await?
                .map_err(io::Error::other)?;
        }
        loop {
            tokio::time::sleep(MOVE_POLL).await;
            let weights = self.ask(source).await?;
            if weights.calm_millis > 0 {
                let has_left = (slots - &weights.departed()).is_empty();
                return has_left.then_some(()).ok_or(io::Error::other("the source's log says why"));
            }
        }
    }
}
