//! What Valkey's replication user may do here besides what its rules say.
//!
//! In Valkey, `+psync` and `+cluster|syncslots` are all that nodes need of each other: the one reads
//! every key, and the other takes over slots. Evenkeel's nodes use other commands for the same ends,
//! so those two rules grant them. None of these changes a key that the node serves, or a setting.

use super::access::{Access, KeyPermissions};
use super::selector::Selector;
use crate::resp::{Args, CommandSpec};

/// Returns whether the selector is a replication user's, and the request is one that nodes send.
pub fn may_send(selector: &Selector, command: &CommandSpec, args: Args<'_>) -> bool {
    if !selector.commands.are_for_replication() || selector.commands.denies_by_name(command) {
        return false;
    }
    match command.name {
        "info" | "cluster|myid" | "skew|weights" => true,
        "copylease|begin" | "copylease|ask" | "copylease|return" => true,
        "slotmove|import" | "slotmove|outcome" => true,
        // Nodes ask for no move that evicts, and no failover that may lose writes.
        "cluster|migrateslots" => !args.is(args.len() - 1, "EVICT"),
        "cluster|failover" => args.len() == 2,
        // These find the stale keys of a failed MIGRATE, which only a user that may write can delete.
        "asking" | "select" | "dump" | "type" => {
            selector.allows(Access::EveryKey(KeyPermissions::all()))
        }
        _ => false,
    }
}
