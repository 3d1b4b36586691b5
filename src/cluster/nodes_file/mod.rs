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
pub use self::parse::Saved;

use super::message::Flags;

/// The flags' names, in the order in which a line lists them.
const FLAG_NAMES: [(Flags, &str); 8] = [
    (Flags::MYSELF, "myself"),
    (Flags::PRIMARY, "master"),
    (Flags::REPLICA, "slave"),
    (Flags::SUSPECTED, "fail?"),
    (Flags::FAILED, "fail"),
    (Flags::HANDSHAKE, "handshake"),
    (Flags::NO_ADDRESS, "noaddr"),
    (Flags::NO_FAILOVER, "nofailover"),
];
