//! The keys: 16,384 small databases, each behind its own lock.
//!
//! Data changes only through [`Db`], the write door. Whether the node may serve a slot is read under
//! the slot's lock. Only the holder of the node's one token may wait for a slot while it holds
//! another, so nothing can deadlock. Knows nothing of replies or the network.

mod contention;
mod copies;
mod db;
mod defrag;
mod door;
mod doubt;
mod event;
mod eviction;
mod expiry;
mod holds;
mod interests;
mod locks;
mod loss;
mod recording;
mod refills;
mod route;
mod scouting;
mod shelf;
mod sizes;
mod tally;
mod tap;
#[cfg(test)]
mod tests;
mod tracking;
mod undo;
mod waiters;

pub use contention::{Busy, Holder, PATIENCE, ScriptKind};
pub use copies::Lessee;
pub use db::{Db, WrongType};
pub use door::Expiry;
pub use doubt::{Cause, Closed, Doubt, Unanswered};
pub use event::{Event, EventClass};
pub use eviction::{Limit, Room};
pub use holds::Holds;
pub use interests::{Offer, Waiter, Watch};
pub use locks::Locks;
pub use route::Route;
pub use scouting::{Hints, Intent};
pub use shelf::Store;
pub use sizes::Search;
pub use tally::Totals;
pub use tap::Tap;
pub use tracking::{Author, Cache};
