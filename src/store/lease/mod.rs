//! The rules of hot-key copies, without IO, clocks or locks, so that the simulation runs them too.
//!
//! A *borrower* shows a copy of a key under a lease from the key's owner, the *lender*. The borrower
//! counts the term from before it asked and the lender from when it granted, so the lease always
//! ends first for the borrower. Until it has ended or been returned, the lender changes nothing.
//!
//! ```text
//! borrower   asks ->                 reads ...                stops reading, returns ->
//! lender        grants a term, value ->        a write recalls ->                     writes
//! ```
//!
//! That no other node writes meanwhile is the business of `cluster::tenure`.

mod ledger;
mod name;
mod shelf;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::ledger::{Borrower, Grant, Ledger, Version};
pub use self::name::{original_of, tags_for};
pub use self::shelf::{Answer, Ask, Look, Shelf};

/// The longest term, and so the longest that a silent borrower holds up a write.
pub const TERM: Duration = Duration::from_millis(250);

/// How long both sides remember a value that nobody asks for.
const MEMORY: Duration = Duration::from_secs(10);

/// The part of a span on another machine's clock that is sure to last as long on this one's.
pub fn allow_for_drift(span: Duration) -> Duration {
    span - span / 16
}
