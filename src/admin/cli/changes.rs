//! The commands that change a cluster: their arguments, and their plans in words.

use super::Outcome;
use super::dialogue::{Flags, Proposal, conduct};
use super::terminal::{self, Page};
use crate::admin::Result;
use crate::admin::change::{Failover, Formation, Join, Method, Mode, Moves, Plan, Removal};
use crate::admin::slots::{self, abridge, spell};
use crate::admin::survey::{Node, Survey};
use crate::slot::SlotSet;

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
    pub(super) async fn run(self) -> Outcome {
        conduct(&self.flags, async || Formation::survey(&self.nodes, self.replicas).await).await
    }
}

impl Proposal for Formation {
    const QUESTION: &str = "Create it?";

    fn describe(&self, page: &mut Page) {
        if self.is_empty() {
            return page.line("These nodes already form a cluster.");
        }
        page.line("The new cluster:");
        let rows = self.assignments().into_iter().map(|it| match it.replica_of {
            Some(primary) => [it.node.to_string(), format!("replica of {primary}")],
            None => [it.node.to_string(), format!("slots {}", spell(&it.slots))],
        });
        page.table(["NODE", "SHARE"], rows);
    }

    fn conclusion(&self) -> Option<String> {
        Some("The cluster is ready.".into())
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
    pub(super) async fn run(self) -> Outcome {
        let plan = async || {
            let survey = survey(&self.addr).await?;
            Join::plan(&survey, &self.new, find(&survey, &self.replica_of).await?).await
        };
        conduct(&self.flags, plan).await
    }
}

impl Proposal for Join {
    const QUESTION: &str = "Add it?";

    fn describe(&self, page: &mut Page) {
        let verb = if self.is_empty() { "is already in" } else { "will join" };
        let role = match &self.replica_of {
            Some(primary) => format!("a replica of {primary}"),
            None => "a primary".into(),
        };
        page.line(format!("{} {verb} the cluster as {role}.", self.node));
    }

    fn conclusion(&self) -> Option<String> {
        let state = match self.replica_of {
            Some(_) => "It is in step with its primary.",
            None => "Give it slots with evenkeel move.",
        };
        (!self.is_empty()).then(|| format!("Added {} as {}. {state}", self.node, self.node.id))
    }
}

#[derive(clap::Args)]
pub struct RemoveNode {
    /// Any node of the cluster, as HOST:PORT
    addr: String,
    /// The node to remove, named by its address or the start of its id
    node: String,
    /// The primary that gets its slots and replicas [default: those that have fewest]
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    #[command(flatten)]
    flags: Flags,
}

impl RemoveNode {
    pub(super) async fn run(self) -> Outcome {
        let plan = async || {
            let survey = survey(&self.addr).await?;
            Removal::plan(&survey, survey.find(&self.node).await?, find(&survey, &self.to).await?)
        };
        conduct(&self.flags, plan).await
    }
}

impl Proposal for Removal {
    const QUESTION: &str = "Remove it?";

    fn describe(&self, page: &mut Page) {
        if !self.drain.is_empty() {
            list_transfers(&self.drain, page);
        }
        for it in &self.replicas {
            page.line(format!("{} will become a replica of {}.", it.node, it.replica_of));
        }
        let fate = if self.reachable { "will be reset" } else { "cannot be reached" };
        page.line(format!("{} {fate}, and every node will forget it.", self.node));
    }

    fn conclusion(&self) -> Option<String> {
        let state = match self.reachable {
            true => "It is empty and still running, with a new id.",
            false => "Delete its nodes.conf before you start it again.",
        };
        Some(format!("Removed {}. {state}", self.node))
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
    flags: Flags,
}

impl Move {
    pub(super) async fn run(self) -> Outcome {
        let plan = async || {
            let survey = survey(&self.addr).await?;
            Moves::plan(&survey, &[(survey.find(&self.to).await?, self.slots.clone())])
        };
        conduct(&self.flags, plan).await
    }
}

impl Proposal for Moves {
    const QUESTION: &str = "Move them?";

    fn describe(&self, page: &mut Page) {
        if self.is_empty() {
            return page.line("Those slots are there already.");
        }
        list_transfers(self, page);
        for node in &self.emptied {
            page.line(format!("{node} will have no slots left, and may make itself a replica."));
        }
    }

    fn conclusion(&self) -> Option<String> {
        None
    }
}

pub(super) fn list_transfers(moves: &Moves, page: &mut Page) {
    let rows = moves.transfers.iter().map(|it| {
        let method = match it.method {
            Method::Whole => "whole slots",
            Method::Classic => "key by key",
            Method::Close => "hand-over only",
        };
        let how = it.reason.as_ref().map_or(method.into(), |reason| format!("{method}: {reason}"));
        [
            it.source.to_string(),
            it.target.to_string(),
            it.slots.len().to_string(),
            abridge(&it.slots),
            how,
        ]
    });
    page.table(["FROM", "TO", ">SLOTS", "RANGES", "HOW"], rows);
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
    pub(super) async fn run(self) -> Outcome {
        let mode = match (self.force, self.takeover) {
            (_, true) => Mode::Takeover,
            (true, _) => Mode::Force,
            _ => Mode::Orderly,
        };
        let plan = async || {
            let survey = survey(&self.addr).await?;
            match (&self.to, &self.from) {
                (Some(replica), _) => Failover::to(&survey, survey.find(replica).await?, mode),
                (_, Some(primary)) => Failover::from(&survey, survey.find(primary).await?, mode),
                _ => unreachable!("clap requires one of them"),
            }
        };
        conduct(&self.flags, plan).await
    }
}

impl Proposal for Failover {
    const QUESTION: &str = "Fail over?";

    fn describe(&self, page: &mut Page) {
        let Some(primary) = &self.replaces else {
            return page.line(format!("{} is already a primary.", self.node));
        };
        page.line(format!("{} will replace {primary} as the primary of its shard.", self.node));
        page.line(match self.mode {
            Mode::Orderly => "Writes to the shard pause briefly, and none is lost.",
            Mode::Force => "Writes that the replica lacks will be lost.",
            Mode::Takeover => {
                "Writes that the replica lacks will be lost, and so will those that the old primary \
                 accepts until it hears of this."
            }
        });
    }

    fn conclusion(&self) -> Option<String> {
        (!self.is_empty()).then(|| format!("{} is now the primary.", self.node))
    }
}

/// Names the unreachable nodes, even those that a plan can do without.
pub(super) async fn survey(seed: &str) -> Result<Survey> {
    let survey = Survey::take(seed).await?;
    for node in survey.nodes.iter().filter(|node| !node.is_reachable()) {
        terminal::warn(&format!("{} is unreachable", node.peer));
    }
    Ok(survey)
}

async fn find<'a>(survey: &'a Survey, name: &Option<String>) -> Result<Option<&'a Node>> {
    match name {
        Some(name) => survey.find(name).await.map(Some),
        None => Ok(None),
    }
}
