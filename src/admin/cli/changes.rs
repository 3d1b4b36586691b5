//! The commands that change a cluster, and their arguments.

use tokio::sync::OnceCell;

use super::Outcome;
use super::run_change::{ChangeFlags, run_change};
use super::terminal;
use crate::admin::Result;
use crate::admin::access::Access;
use crate::admin::change::{
    Creation, Eviction, Failover, FailoverMode, Join, Moves, Removal, RemovalOptions,
};
use crate::admin::slots;
use crate::admin::topology::{NodeInfo, Topology};
use crate::slot::SlotSet;

#[derive(clap::Args)]
pub struct EvictionFlag {
    /// Let a primary that lacks room for what it is given evict other keys
    #[arg(long)]
    allow_eviction: bool,
}

impl EvictionFlag {
    pub fn choice(&self) -> Eviction {
        if self.allow_eviction { Eviction::Allowed } else { Eviction::Forbidden }
    }
}

#[derive(clap::Args)]
pub struct Create {
    /// The nodes, at addresses where they can also reach each other
    #[arg(value_name = "HOST:PORT", required = true, num_args = 1..=1000)]
    nodes: Vec<String>,
    /// How many replicas each primary gets. The first nodes become the primaries
    #[arg(long, default_value_t = 0)]
    replicas: u16,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl Create {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        run_change(access, &self.flags, async || {
            Creation::plan(access, &self.nodes, self.replicas).await
        })
        .await
    }
}

#[derive(clap::Args)]
pub struct AddNode {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// The empty node to add, as HOST:PORT
    new: String,
    /// Make it a replica of this primary, named by its address or the start of its id
    #[arg(long, value_name = "NODE")]
    replica_of: Option<String>,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl AddNode {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let plan = async || {
            let topology = fetch_topology(access, &self.addr).await?;
            Join::plan(&topology, &self.new, find(&topology, &self.replica_of).await?).await
        };
        run_change(access, &self.flags, plan).await
    }
}

#[derive(clap::Args)]
pub struct RemoveNode {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// The node to remove, named by its address or the start of its id
    node: String,
    /// The primary that gets its slots and replicas [default: the emptiest ones]
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    #[command(flatten)]
    eviction: EvictionFlag,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl RemoveNode {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let weights = OnceCell::new();
        let plan = async || {
            let topology = fetch_topology(access, &self.addr).await?;
            let node = topology.find(&self.node).await?;
            let options = RemovalOptions {
                successor: find(&topology, &self.to).await?,
                eviction: self.eviction.choice(),
                weights: &weights,
            };
            Removal::plan(&topology, node, options).await
        };
        run_change(access, &self.flags, plan).await
    }
}

#[derive(clap::Args)]
pub struct Move {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// Slots and ranges of them, such as 300,1000-2000
    #[arg(long, value_parser = slots::parse)]
    slots: SlotSet,
    /// The primary that gets them, named by its address or the start of its id
    #[arg(long, value_name = "NODE")]
    to: String,
    #[command(flatten)]
    eviction: EvictionFlag,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl Move {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let plan = async || {
            let topology = fetch_topology(access, &self.addr).await?;
            let assignment = (topology.find(&self.to).await?, self.slots.clone());
            Moves::plan(&topology, &[assignment], self.eviction.choice()).await
        };
        run_change(access, &self.flags, plan).await
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("which").required(true).args(["to", "from"]))]
pub struct FailOver {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// The replica to promote, named by its address or the start of its id
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    /// The primary to replace with its best replica
    #[arg(long, value_name = "NODE")]
    from: Option<String>,
    /// Do without the primary. Writes that the replica lacks are lost
    #[arg(long)]
    force: bool,
    /// Do without the primary and without votes, for when most primaries are gone
    #[arg(long, conflicts_with = "force")]
    takeover: bool,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl FailOver {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let mode = if self.takeover {
            FailoverMode::Takeover
        } else if self.force {
            FailoverMode::Force
        } else {
            FailoverMode::Orderly
        };
        let plan = async || {
            let topology = fetch_topology(access, &self.addr).await?;
            match (&self.to, &self.from) {
                (Some(replica), _) => {
                    Failover::plan_promoting(&topology, topology.find(replica).await?, mode)
                }
                (_, Some(primary)) => {
                    Failover::plan_replacing(&topology, topology.find(primary).await?, mode)
                }
                _ => unreachable!("clap requires one of them"),
            }
        };
        run_change(access, &self.flags, plan).await
    }
}

/// Reads the topology, and warns of each unreachable node, even one that a plan can do without.
pub(super) async fn fetch_topology(access: &Access, seed: &str) -> Result<Topology> {
    let topology = Topology::fetch(access, seed).await?;
    for node in topology.nodes.iter().filter(|node| !node.is_reachable()) {
        terminal::warn(&format!("{} is unreachable", node.peer));
    }
    Ok(topology)
}

/// Finds the node that an option names, if the option was given.
async fn find<'a>(topology: &'a Topology, name: &Option<String>) -> Result<Option<&'a NodeInfo>> {
    match name {
        Some(name) => topology.find(name).await.map(Some),
        None => Ok(None),
    }
}
