//! `evenkeel rebalance`, which levels the primaries or switches the automatic mode.

use tokio::sync::OnceCell;

use super::Outcome;
use super::changes::{EvictionFlag, fetch_topology};
use super::progress::Progress;
use super::run_change::{ChangeFlags, run_change};
use crate::admin::access::Access;
use crate::admin::change::{AutoSwitch, Eviction, Rebalance};
use crate::admin::topology::Topology;
use crate::admin::weights::ClusterWeights;
use crate::admin::{Result, fail};
use crate::config::{Automation, Goal, parse_size};
use crate::skew::TRAFFIC_WINDOW;

#[derive(clap::Args)]
pub struct Options {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// What to level
    #[arg(long, value_enum, default_value = "both")]
    by: Goal,
    /// A primary's share, where 1 is the usual one and 0 drains it. May be repeated
    #[arg(long, value_name = "NODE=W", value_parser = parse_weight)]
    weight: Vec<(String, f64)>,
    /// The most that a primary's keys may take, such as 4gb, if less than it has room for
    #[arg(long, value_name = "NODE=SIZE", value_parser = parse_capacity)]
    capacity: Vec<(String, u64)>,
    /// For how long to watch the load
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// Switch the automatic mode on every node, in place of a rebalance
    #[arg(long, value_enum, conflicts_with_all = ["by", "weight", "capacity", "seconds", "allow_eviction"])]
    auto: Option<Automation>,
    #[command(flatten)]
    eviction: EvictionFlag,
    #[command(flatten)]
    flags: ChangeFlags,
}

fn parse_weight(text: &str) -> Result<(String, f64), String> {
    let (node, weight) = text.rsplit_once('=').ok_or("expected NODE=W")?;
    let weight = weight.parse().ok().filter(|it| *it == 0.0 || (0.001..=10_000.0).contains(it));
    Ok((node.into(), weight.ok_or("a weight is 0, or from 0.001 to 10000")?))
}

fn parse_capacity(text: &str) -> Result<(String, u64), String> {
    let (node, size) = text.rsplit_once('=').ok_or("expected NODE=SIZE")?;
    Ok((node.into(), parse_size(size)? as u64))
}

impl Options {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        if let Some(auto) = self.auto {
            let plan = async || AutoSwitch::plan(&fetch_topology(access, &self.addr).await?, auto);
            return run_change(access, &self.flags, plan).await;
        }
        // The plan is made again after the question, and must then come out the same.
        let weights = OnceCell::new();
        let plan = async || {
            let topology = Rebalance::settled_topology(access, &self.addr).await?;
            let weights = weights.get_or_try_init(|| self.weigh(&topology)).await?;
            Rebalance::plan(&topology, weights, self.by, self.eviction.choice()).await
        };
        run_change(access, &self.flags, plan).await
    }

    /// Measures the slots, and applies `--weight`, `--capacity` and `--allow-eviction` to the result.
    async fn weigh(&self, topology: &Topology) -> Result<ClusterWeights> {
        // The names are checked first, since watching the load takes a while.
        let shares = find_primaries(topology, &self.weight).await?;
        let capacities = find_primaries(topology, &self.capacity).await?;
        let progress = Progress::new();
        let windows = self.seconds.div_ceil(TRAFFIC_WINDOW.as_secs() as u32);
        let weights =
            ClusterWeights::fetch(topology, self.by, windows, |step| progress.step(step)).await;
        progress.finish();
        let mut weights = weights?;
        if self.eviction.choice() == Eviction::Allowed {
            weights.layout = weights.layout_with_eviction(topology);
        }
        let members = &mut weights.layout.members;
        for (index, weight) in shares {
            members[index].weight = weight;
        }
        for (index, capacity) in capacities {
            members[index].capacity = members[index].capacity.min(capacity);
        }
        Ok(weights)
    }
}

/// Replaces the node in each `NODE=VALUE` option by its index among the primaries.
async fn find_primaries<T: Copy>(
    topology: &Topology,
    options: &[(String, T)],
) -> Result<Vec<(usize, T)>> {
    let mut found = Vec::new();
    for (name, value) in options {
        let node = topology.find(name).await?;
        let Some(index) = topology.primaries().position(|it| it.id() == node.id()) else {
            fail!("{} is a replica, and only a primary has a share", node.peer)
        };
        found.push((index, *value));
    }
    Ok(found)
}
