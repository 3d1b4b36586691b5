//! The keys: 16,384 small databases, each behind its own lock.
//!
//! Data changes only through [`SlotGuard`], the write door. Whether the node may serve a slot is read under
//! the slot's lock. Only the holder of the node's one token may wait for a slot while it holds
//! another, so nothing can deadlock. Knows nothing of replies or the network.

mod big_keys;
mod contention;
mod copies;
mod defrag;
mod doubt;
mod event;
mod eviction;
mod expiry;
mod feed;
mod guard;
mod info;
mod interests;
pub mod lease;
mod locks;
mod loss;
mod migration_buffer;
mod open_slots;
mod prefetch;
mod propagate;
mod refills;
mod route;
mod sizes;
mod slots;
mod state;
mod tally;
#[cfg(test)]
mod tests;
mod tracking;
mod undo;
mod waiters;
mod write;

pub use self::big_keys::MAX_NAME_BYTES;
pub use self::copies::Lessee;
pub use self::eviction::{Census, LANES, lane};
pub use self::feed::{
    Cursor, OffsetReader, ReplId, ReplOffset, ReplPosition, StoredOffset, Summary,
};
pub use self::guard::{SlotGuard, WrongType};
pub use self::migration_buffer::MigrationBuffer;
pub use self::prefetch::{Hints, Intent};
pub use self::slots::{CacheLine, Store};
pub use self::state::NodeState;
pub use self::write::Expiry;
pub use contention::{Busy, Holder, TIMEOUT};
pub use doubt::{Cause, Closed, Doubt, Unanswered};
pub use event::{Event, EventClass};
pub use eviction::Limit;
pub use interests::{Offer, Waiter, Watch};
pub use locks::Locks;
pub use route::Route;
pub use sizes::Search;
pub use tally::Totals;
pub use tracking::{Author, Cache};
