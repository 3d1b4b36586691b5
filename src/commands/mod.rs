//! The command table, and the handlers by family. A handler parses its arguments, calls the store
//! or a subsystem, and replies.
//!
//! Handlers are synchronous, and check everything before their first change.

mod acl;
mod bitmaps;
mod client;
mod cluster;
mod common;
mod connection;
mod fields;
mod geo;
mod hashes;
mod hyperloglogs;
mod keys;
mod lists;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod server;
mod sets;
mod skew;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;

use std::sync::LazyLock;

#[cfg(any(test, feature = "workbench"))]
pub use self::keys::migrate_with;
pub use self::server::default_info;
use crate::dispatch::{Command, Handlers};

/// Returns the table of all commands with their handlers, which every node shares.
pub fn handlers() -> &'static Handlers {
    static HANDLERS: LazyLock<Handlers> = LazyLock::new(|| Handlers::new(all()));
    &HANDLERS
}

/// Defines every command.
pub fn all() -> Vec<Command> {
    let families = [
        vec![acl::command()],
        bitmaps::commands(),
        cluster::commands(),
        connection::commands(),
        geo::commands(),
        hashes::commands(),
        hyperloglogs::commands(),
        keys::commands(),
        lists::commands(),
        persistence::commands(),
        pubsub::commands(),
        replication::commands(),
        scripting::commands(),
        server::commands(),
        sets::commands(),
        skew::commands(),
        sorted_sets::commands(),
        streams::commands(),
        strings::commands(),
        transactions::commands(),
    ];
    families.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use crate::resp::{Flags, Group};

    #[test]
    fn the_manual_lists_every_command() {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for command in super::handlers().table.all() {
            let mut subcommands: Vec<_> =
                command.subcommands.iter().map(|subcommand| subcommand.short_name()).collect();
            subcommands.sort_unstable();
            let listed = if subcommands.is_empty() {
                String::new()
            } else {
                format!(" ({})", subcommands.join(", "))
            };
            groups
                .entry(command.group.name())
                .or_default()
                .push(format!("{}{listed}", command.name).to_uppercase());
        }
        let rows: String = groups
            .iter()
            .map(|(group, names)| format!("| {group} | {} |\n", names.join(", ")))
            .collect();
        let page = include_str!("../../docs/compatibility.md");
        assert!(
            page.contains(&format!("---|\n{rows}\n")),
            "docs/compatibility.md should list:\n{rows}"
        );
    }

    /// Client-side caching tracks only the reads of handlers that are given their slot. A script's
    /// reads are tracked command by command, and no client caches what SKEW says.
    #[test]
    fn every_read_of_keys_runs_on_its_slot() {
        for command in super::handlers().table.with_subcommands() {
            let reads_keys = command.flags.contains(Flags::READONLY)
                && command.has_keys()
                && command.group != Group::Scripting
                && !command.name.starts_with("skew|");
            assert!(
                !reads_keys || !command.flags.contains(Flags::LOCKS_ITSELF),
                "{}",
                command.name
            );
        }
    }
}
