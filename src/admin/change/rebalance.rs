//! Levels a cluster with the moves that the planner finds, or has it level itself.

use std::time::Duration;

use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::{Control, Eviction, Moves, Plan};
use crate::admin::access::Access;
use crate::admin::client::RETRY_PAUSE;
use crate::admin::skew::{Standing, best_peak, standings};
use crate::admin::survey::{Node, Peer, Survey};
use crate::admin::weighing::Weighing;
use crate::admin::{Result, fail};
use crate::config::{Automation, Goal};
use crate::skew::plan::{Dimension, Layout, plan};

/// News of a change that has just been made may still be spreading.
const SETTLING: Duration = Duration::from_secs(3);

#[derive(Serialize)]
pub struct Rebalance {
    pub by: Goal,
    /// What there is enough of to level.
    pub dimensions: Vec<Dimension>,
    pub before: Vec<Standing>,
    pub after: Vec<Standing>,
    pub bytes: u64,
    pub notes: Vec<String>,
    #[serde(flatten)]
    pub moves: Moves,
}

impl Rebalance {
    /// Fails for a cluster that no plan should be made for.
    pub async fn survey(access: &Access, seed: &str) -> Result<Survey> {
        let deadline = Instant::now() + SETTLING;
        loop {
            let survey = Survey::take(access, seed).await?;
            for node in &survey.nodes {
                node.report()
                    .map_err(|it| it.and("no plan is made without it, so start it or remove it"))?;
            }
            let problems = survey.problems();
            let obstacle = problems.iter().find(|problem| problem.kind.hinders_moves());
            match (survey.running_moves().first(), obstacle) {
                (None, None) => return Ok(survey),
                _ if Instant::now() < deadline => sleep(4 * RETRY_PAUSE).await,
                (Some(it), _) => {
                    fail!("{} is moving slots to {}; wait for that to end", it.source, it.target)
                }
                (_, Some(it)) => fail!("{}; see evenkeel check", it.message.trim_end_matches('.')),
            }
        }
    }

    pub async fn plan(
        survey: &Survey,
        weighing: &Weighing,
        by: Goal,
        eviction: Eviction,
    ) -> Result<Rebalance> {
        let Weighing { layout, primaries, notes } = weighing;
        if layout.members.iter().all(|member| member.weight == 0.0) {
            fail!("at least one primary needs a weight above 0");
        }
        let nodes: Option<Vec<&Node>> =
            primaries.iter().map(|peer| survey.node(&peer.id)).collect();
        let is_current = |nodes: &Vec<&Node>| {
            layout.holdings.iter().all(|it| nodes[it.owner].slots.contains(it.slot))
        };
        let Some(nodes) = nodes.filter(is_current) else {
            fail!("slots have moved since they were weighed")
        };

        let moves = plan(layout, by, u64::MAX);
        let (after, dimensions, mut notes) =
            (layout.after(&moves), layout.dimensions(by), notes.clone());
        if let Some(stranded) =
            after.holdings.iter().find(|it| after.members[it.owner].weight == 0.0)
        {
            return Err(weighing.lack_of_room(layout, stranded.owner));
        }
        notes.extend(dimensions.iter().filter_map(|&it| shortfall(&after, it)));
        let wishes: Vec<_> = moves.iter().map(|it| (nodes[it.to], it.slots.clone())).collect();
        Ok(Rebalance {
            by,
            dimensions,
            before: standings(layout, primaries),
            after: standings(&after, primaries),
            bytes: moves.iter().map(|it| it.bytes).sum(),
            notes,
            moves: Moves::plan(survey, &wishes, eviction).await?,
        })
    }
}

/// Why a plan leaves a dimension uneven, if it does.
fn shortfall(after: &Layout, dimension: Dimension) -> Option<String> {
    let (peak, leeway, name) =
        (after.peak(dimension), 2.0 * after.tolerance(dimension), dimension.name());
    if peak <= 1.0 + leeway {
        return None;
    }
    let heavy =
        |node| after.heaviest(node, dimension).filter(|it| after.is_too_heavy(it, dimension));
    let cause = match (best_peak(after, dimension), (0..after.members.len()).find_map(heavy)) {
        (best, _) if best < peak - leeway => {
            format!("memory and load conflict, and --by {name} alone would reach {best:.2}")
        }
        (_, Some(it)) => {
            format!("slot {} alone is more than a node's share; see evenkeel skew", it.slot)
        }
        _ => "the sizes of the slots, or the capacities of the nodes, allow no better".into(),
    };
    Some(format!("The fullest node is left with {peak:.2} times its share of the {name}: {cause}."))
}

impl Plan for Rebalance {
    fn is_empty(&self) -> bool {
        self.moves.is_empty()
    }

    async fn carry_out(self, control: &Control) -> Result {
        self.moves.carry_out(control).await
    }
}

/// Sets `rebalance-auto` on every node, so that it holds after a failover too.
#[derive(Serialize)]
pub struct Switch {
    pub auto: Automation,
    /// Those that are set otherwise.
    pub nodes: Vec<Peer>,
}

impl Switch {
    pub fn plan(survey: &Survey, auto: Automation) -> Result<Switch> {
        let mut nodes = Vec::new();
        for (node, report) in survey.reports() {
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
        Ok(Switch { auto, nodes })
    }
}

impl Plan for Switch {
    fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    async fn carry_out(self, control: &Control) -> Result {
        for node in &self.nodes {
            let set = async {
                let mut client = node.connect(&control.access).await?;
                client.call(&["CONFIG", "SET", "rebalance-auto", self.auto.name()]).await
            };
            set.await.map_err(|error| error.and("repeat the command to switch the other nodes"))?;
        }
        Ok(())
    }
}
