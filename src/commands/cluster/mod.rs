//! CLUSTER, CLUSTERSCAN and SLOTMOVE. `inspect` reads this node's view of the cluster, `manage`
//! changes it, `keys`, `scan` and `slot_stats` look into slots, and `slot_moves` and `migration`
//! move whole slots. `peer_moves` follows the moves of other servers.

mod inspect;
mod keys;
mod manage;
mod migration;
mod peer_moves;
mod scan;
mod slot_moves;
mod slot_stats;

pub(super) use self::manage::slot_at;
use crate::cluster::AdminError;
use crate::dispatch::Command;
use crate::resp::{Error, Flags, Group};

/// The command tip that tells clients that two nodes, or two calls, may answer differently.
const VARIES: &str = "nondeterministic_output";

pub fn commands() -> Vec<Command> {
    let subcommands =
        [inspect::commands(), keys::commands(), manage::commands(), slot_moves::cluster_commands()];
    let subcommands = subcommands.into_iter().flatten().chain([
        slot_stats::command(),
        migration::command(),
        peer_moves::syncslots_command(),
    ]);
    let subcommands = subcommands.map(|command| command.flags(Flags::STALE));
    let subcommands = subcommands.chain([keys::flushslot_command()]);
    let mut commands = Group::Cluster.of([
        Command::container("cluster", subcommands).doc("", "Manages the cluster."),
        scan::command(),
        slot_moves::slotmove(),
    ]);
    commands.push(peer_moves::trimslots_command());
    commands
}

impl From<AdminError> for Error {
    fn from(refusal: AdminError) -> Error {
        Error::new(refusal.to_string())
    }
}
