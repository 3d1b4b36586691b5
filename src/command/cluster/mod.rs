//! CLUSTER: `inspect` reads this node's view, `manage` changes it, and `keys` looks into slots.

mod arrivals;
mod inspect;
mod keys;
mod manage;
mod shared;
mod transfers;

pub use self::shared::SharedCluster;
pub use arrivals::Arrival;
pub(super) use manage::slot_at;
pub use transfers::{ImportRequest, STREAM_VERSION};

use super::error::Error;
use super::skew::slot_stats;
use super::spec::{Command, Flags, Group};
use crate::cluster::AdminError;

/// Tells clients that two nodes, or two calls, may answer differently.
const VARIES: &str = "nondeterministic_output";

pub fn commands() -> Vec<Command> {
    let subcommands =
        [inspect::commands(), keys::commands(), manage::commands(), transfers::cluster_commands()];
    let subcommands = subcommands.into_iter().flatten().chain([slot_stats::command()]);
    let subcommands = subcommands.map(|command| command.flags(Flags::STALE));
    Group::Cluster.of([
        Command::container("cluster", subcommands).doc("", "Manages the cluster."),
        transfers::slotmove(),
    ])
}

impl From<AdminError> for Error {
    fn from(refusal: AdminError) -> Error {
        Error::new(refusal.to_string())
    }
}
