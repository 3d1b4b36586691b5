//! Levels a cluster with the moves that the planner finds, or has it level itself.

use std::time::Duration;

use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::{ChangeControl, Eviction, Moves, Plan};
use crate::admin::access::Access;
use crate::admin::connection::RETRY_PAUSE;
use crate::admin::skew::{NodeShare, best_peak, node_shares};
use crate::admin::topology::{NodeInfo, Peer, Topology};
use crate::admin::weights::ClusterWeights;
use crate::admin::{Result, fail};
use crate::config::{Automation, Goal};
use crate::skew::plan::{Dimension, Layout, plan};

/// How long problems may last before they count. News of a change that has just been made may still
/// be spreading.
const SETTLING: Duration = Duration::from_secs(3);

/// A plan to level the primaries.
#[derive(Serialize)]
pub struct Rebalance {
    pub by: Goal,
    /// The dimensions in which there is enough to level.
    pub dimensions: Vec<Dimension>,
    pub before: Vec<NodeShare>,
    pub after: Vec<NodeShare>,
    /// How much data moves.
    pub bytes: u64,
    pub notes: Vec<String>,
    #[serde(flatten)]
    pub moves: Moves,
}

impl Rebalance {
    /// Reads the topology, and fails if the cluster has a problem or a move that a rebalance should
    /// wait for.
    pub async fn settled_topology(access: &Access, seed: &str) -> Result<Topology> {
        let deadline = Instant::now() + SETTLING;
        loop {
            let topology = Topology::fetch(access, seed).await?;
            for node in &topology.nodes {
                node.report().map_err(|it| {
                    it.with_note("no plan is made without it, so start it or remove it")
                })?;
            }
            let problems = topology.problems();
            let obstacle = problems.iter().find(|problem| problem.kind.blocks_rebalance());
            let reason = if let Some(running) = topology.running_moves().first() {
                format!(
                    "{} is moving slots to {}; wait for that to end",
                    running.source, running.target
                )
            } else if let Some(problem) = obstacle {
                format!("{}; see evenkeel check", problem.message.trim_end_matches('.'))
            } else {
                return Ok(topology);
            };
            if Instant::now() >= deadline {
                fail!("{reason}");
            }
            sleep(4 * RETRY_PAUSE).await;
        }
    }

    pub async fn plan(
        topology: &Topology,
        weights: &ClusterWeights,
        by: Goal,
        eviction: Eviction,
    ) -> Result<Rebalance> {
        let ClusterWeights { layout, primaries, notes } = weights;
        if layout.members.iter().all(|member| member.weight == 0.0) {
            fail!("at least one primary needs a weight above 0");
        }
        let nodes: Option<Vec<&NodeInfo>> =
            primaries.iter().map(|peer| topology.node(&peer.id)).collect();
        let is_current = |nodes: &Vec<&NodeInfo>| {
            layout.owned_slots.iter().all(|it| nodes[it.owner].slots.contains(it.slot))
        };
        let Some(nodes) = nodes.filter(is_current) else {
            fail!("slots have moved since they were weighed")
        };

        let moves = plan(layout, by, u64::MAX);
        let after = layout.after(&moves);
        let dimensions = layout.dimensions(by);
        let mut notes = notes.clone();
        if let Some(stranded) =
            after.owned_slots.iter().find(|it| after.members[it.owner].weight == 0.0)
        {
            return Err(weights.lack_of_room(layout, stranded.owner));
        }
        notes.extend(dimensions.iter().filter_map(|&it| shortfall(&after, it)));
        let assignments: Vec<_> = moves.iter().map(|it| (nodes[it.to], it.slots.clone())).collect();
        Ok(Rebalance {
            by,
            dimensions,
            before: node_shares(layout, primaries),
            after: node_shares(&after, primaries),
            bytes: moves.iter().map(|it| it.bytes).sum(),
            notes,
            moves: Moves::plan(topology, &assignments, eviction).await?,
        })
    }
}

/// Returns why a plan leaves a dimension uneven, if it does.
fn shortfall(after: &Layout, dimension: Dimension) -> Option<String> {
    let peak = after.peak(dimension);
    let leeway = 2.0 * after.tolerance(dimension);
    let name = dimension.name();
    if peak <= 1.0 + leeway {
        return None;
    }
    let heavy =
        |node| after.heaviest(node, dimension).filter(|it| after.is_too_heavy(it, dimension));
    let best = best_peak(after, dimension);
    let cause = if best < peak - leeway {
        format!("memory and load conflict, and --by {name} alone would reach {best:.2}")
    } else if let Some(heavy) = (0..after.members.len()).find_map(heavy) {
        format!("slot {} alone is more than a node's share; see evenkeel skew", heavy.slot)
    } else {
        "the sizes of the slots, or the capacities of the nodes, allow no better".into()
    };
    Some(format!("The fullest node is left with {peak:.2} times its share of the {name}: {cause}."))
}

impl Plan for Rebalance {
    fn is_empty(&self) -> bool {
        self.moves.is_empty()
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        self.moves.execute(control).await
    }
}

/// A plan to set `rebalance-auto` on every node, so that it holds after a failover too.
#[derive(Serialize)]
pub struct AutoSwitch {
    pub auto: Automation,
    /// The nodes that have another value now.
    pub nodes: Vec<Peer>,
}

impl AutoSwitch {
    pub fn plan(topology: &Topology, auto: Automation) -> Result<AutoSwitch> {
        let mut nodes = Vec::new();
        for (node, report) in topology.reports() {
            match node.info("rebalance_auto") {
                Some(mode) if mode != auto.name() => nodes.push(node.peer.clone()),
                None if auto == Automation::On => {
                    fail!(
                        "{} runs {}, and the automatic mode needs Evenkeel on every node",
                        node.peer,
                        report.server
                    )
                }
                _ => {}
            }
        }
        Ok(AutoSwitch { auto, nodes })
    }
}

impl Plan for AutoSwitch {
    fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        for node in &self.nodes {
            let set = async {
                let mut connection = node.connect(&control.access).await?;
                connection.call(&["CONFIG", "SET", "rebalance-auto", self.auto.name()]).await
            };
            set.await
                .map_err(|error| error.with_note("repeat the command to switch the other nodes"))?;
        }
        Ok(())
    }
}
