//! Commands: one table, one dispatcher, and handlers by family. Knows nothing of sockets.
//!
//! Handlers are synchronous and check everything before their first change.

mod acl;
mod admin;
mod admission;
mod atomic;
mod bitmaps;
mod blocking;
mod client;
mod cluster;
mod context;
mod copies;
mod courier;
mod dispatch;
mod elements;
mod error;
mod geo;
mod hashes;
mod holds;
mod hyperloglogs;
mod keys;
mod lists;
mod memory;
pub mod metrics;
mod operands;
mod order;
mod outcome;
mod pace;
mod parse;
mod pending;
mod persistence;
mod pubsub;
mod registry;
mod replay;
mod replication;
mod route;
mod scan;
mod scripting;
mod server;
mod session;
mod sets;
mod skew;
mod sorted_sets;
mod spec;
mod spellings;
mod stats;
mod streak;
mod streams;
mod strings;
mod trace;
mod transaction;
mod window;

pub use admin::Order;
pub use client::{Client, ClientId, keep_within_limits};
pub use cluster::{Arrival, ImportRequest, STREAM_VERSION, SharedCluster};
pub use copies::LEASE_VERSION;
pub use courier::{Courier, Delivery, Shipment, Target};
pub use dispatch::{Flow, run_requests};
pub use keys::parcel::PARCEL_VERSION;
pub use memory::{keep_compact, keep_pages_huge, keep_to_limit};
pub use persistence::{Keeper, Task};
pub use pubsub::relay;
pub use replay::{Refusal, Replayer};
pub use replication::{
    Ask, LinkState, NODE_CAPABILITY, NOTES_CAPABILITY, Replica, Stage, SyncRequest, check_replicas,
    hindrance, secure,
};
pub use server::Server;
pub use session::Session;
pub use skew::{keep_watch, weigh};
pub use stats::Counter;

pub fn table() -> registry::Registry {
    let families = [
        vec![acl::command()],
        admin::commands(),
        bitmaps::commands(),
        client::commands(),
        cluster::commands(),
        vec![copies::command()],
        geo::commands(),
        hashes::commands(),
        hyperloglogs::commands(),
        keys::commands(),
        lists::commands(),
        persistence::commands(),
        sets::commands(),
        pubsub::commands(),
        replication::commands(),
        skew::commands(),
        streams::commands(),
        sorted_sets::commands(),
        scripting::commands(),
        strings::commands(),
        trace::commands(),
        transaction::commands(),
    ];
    registry::Registry::new(families.into_iter().flatten())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    #[test]
    fn the_manual_lists_every_command() {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for command in super::table().all() {
            let mut subcommands: Vec<_> =
                command.subcommands.iter().map(|it| it.short_name()).collect();
            subcommands.sort_unstable();
            let listed = if subcommands.is_empty() {
                String::new()
            } else {
                format!(" ({})", subcommands.join(", "))
            };
            groups
                .entry(command.group.describe().0)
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
}
