//! The commands that change a cluster, and their arguments.

use tokio::sync::OnceCell;

use super::Outcome;
use super::dialogue::{Flags, conduct};
use super::terminal;
use crate::admin::Result;
use crate::admin::access::Access;
use crate::admin::change::{
    Eviction, Failover, Formation, Join, Mode, Moves, Removal, RemovalOptions,
};
use crate::admin::slots;
use crate::admin::survey::{Node, Survey};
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
    flags: Flags,
}

impl Create {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        conduct(access, &self.flags, async || {
            Formation::plan(access, &self.nodes, self.replicas).await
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
    flags: Flags,
}

impl AddNode {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let plan = async || {
            let survey = fetch_topology(access, &self.addr).await?;
            Join::plan(&survey, &self.new, find(&survey, &self.replica_of).await?).await
        };
        conduct(access, &self.flags, plan).await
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
    flags: Flags,
}

impl RemoveNode {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let weighing = OnceCell::new();
        let plan = async || {
            let survey = fetch_topology(access, &self.addr).await?;
            let node = survey.find(&self.node).await?;
            let options = RemovalOptions {
                heir: find(&survey, &self.to).await?,
                eviction: self.eviction.choice(),
                weighing: &weighing,
            };
            Removal::plan(&survey, node, options).await
        };
        conduct(access, &self.flags, plan).await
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
    flags: Flags,
}

impl Move {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let plan = async || {
            let survey = fetch_topology(access, &self.addr).await?;
            let wish = (survey.find(&self.to).await?, self.slots.clone());
            Moves::plan(&survey, &[wish], self.eviction.choice()).await
        };
        conduct(access, &self.flags, plan).await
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
    flags: Flags,
}

impl FailOver {
    pub(super) async fn run(self, access: &Access) -> Outcome {
        let mode = if self.takeover {
            Mode::Takeover
        } else if self.force {
            Mode::Force
        } else {
            Mode::Orderly
        };
        let plan = async || {
            let survey = fetch_topology(access, &self.addr).await?;
            match (&self.to, &self.from) {
                (Some(replica), _) => Failover::to(&survey, survey.find(replica).await?, mode),
                (_, Some(primary)) => Failover::from(&survey, survey.find(primary).await?, mode),
                _ => unreachable!("clap requires one of them"),
            }
        };
        conduct(access, &self.flags, plan).await
    }
}

/// Reads the topology, and warns of each unreachable node, even one that a plan can do without.
pub(super) async fn fetch_topology(access: &Access, seed: &str) -> Result<Survey> {
    let survey = Survey::fetch(access, seed).await?;
    for node in survey.nodes.iter().filter(|node| !node.is_reachable()) {
        terminal::warn(&format!("{} is unreachable", node.peer));
    }
    Ok(survey)
}

/// Finds the node that an option names, if the option was given.
async fn find<'a>(survey: &'a Survey, name: &Option<String>) -> Result<Option<&'a Node>> {
    match name {
        Some(name) => survey.find(name).await.map(Some),
        None => Ok(None),
    }
}
