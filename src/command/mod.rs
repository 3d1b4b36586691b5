//! Commands: one table, one dispatcher, and handlers by family. Knows nothing of sockets.
//!
//! Handlers are synchronous and check everything before their first change.

mod admin;
mod admission;
mod bitmaps;
mod blocking;
mod client;
mod cluster;
mod context;
mod dispatch;
mod elements;
mod error;
mod geo;
mod hashes;
mod hyperloglogs;
mod keys;
mod lists;
mod parse;
mod pubsub;
mod registry;
mod route;
mod scan;
mod scripting;
mod server;
mod session;
mod sets;
mod sorted_sets;
mod spec;
mod stats;
mod streams;
mod strings;
mod trace;
mod transaction;

pub use cluster::{Arrival, SharedCluster};
pub use dispatch::{Flow, run_requests};
pub use pubsub::relay;
pub use server::{Courier, Delivery, Server, Shipment, Target};
pub use session::Session;
pub use stats::Counter;

pub fn table() -> registry::Registry {
    let families = [
        admin::commands(),
        bitmaps::commands(),
        client::commands(),
        cluster::commands(),
        geo::commands(),
        hashes::commands(),
        hyperloglogs::commands(),
        keys::commands(),
        lists::commands(),
        sets::commands(),
        pubsub::commands(),
        streams::commands(),
        sorted_sets::commands(),
        scripting::commands(),
        strings::commands(),
        trace::commands(),
        transaction::commands(),
    ];
    registry::Registry::new(families.into_iter().flatten())
}
