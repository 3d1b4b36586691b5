//! The text of `nodes.conf` and of `CLUSTER NODES`, which share a line for each node:
//!
//! ```text
//! id ip:port@bus-port[,hostname[,field=value...]] flags primary ping pong epoch link slots...
//! ```
//!
//! Only the file has the `field=value` part, and it ends in a line of `vars`. Redis refuses an
//! unknown field but skips an unknown variable, so what only we keep goes among the variables.

mod line;
mod parse;
mod render;
#[cfg(test)]
mod tests;

pub use self::line::NodeLine;
pub use self::parse::SavedState;

use super::message::NodeFlags;

/// The flags' names, in the order in which a line lists them.
const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::PRIMARY, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];
