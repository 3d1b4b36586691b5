//! The rules for leases on copies of hot keys. They use no IO, clocks or locks, so that the
//! simulation runs them too.
//!
//! A *holder* serves a copy of a key under a lease from the key's *owner*. The holder counts the
//! term from before it asked and the owner from when it granted, so the lease always ends first for
//! the holder. Until it has ended or been given back, the owner does not change the key.
//!
//! ```text
//! holder     asks ->                 reads ...                stops reading, confirms ->
//! owner         grants a term, value ->        a write recalls ->                     writes
//! ```
//!
//! `cluster::leader_lease` makes sure that no other node writes the key meanwhile.

mod cache;
mod name;
mod table;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::cache::{CopyCache, CopyLookup, LeaseReply, LeaseRequest};
pub use self::name::{original_of, tags_for};
pub use self::table::{LeaseGrant, LeaseHolder, LeaseTable, Version};

/// The longest term of a lease, and so the longest that a silent holder delays a write.
pub const MAX_LEASE_TERM: Duration = Duration::from_millis(250);

/// How long both sides remember a value that nobody asks for.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns the part of a span on another machine's clock that is sure to last as long on this
/// one's.
pub fn allow_for_drift(span: Duration) -> Duration {
    span - span / 16
}
