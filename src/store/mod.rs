//! The keyspace: 16,384 hash slots, each behind its own lock. A slot has a key table for each
//! database that has keys in it (`tables`), and its guard has one database selected.
//!
//! A command runs on the thread that read it, in these steps:
//!
//! 1. It locks its slot and gets a [`SlotGuard`] (`guard`). Whether this node may serve the slot is
//!    read under that lock (`route`, `state`).
//! 2. It reads keys through the guard, and changes them only through the guard's write API
//!    (`write`, `flush`).
//! 3. Its changes are propagated as commands (`propagate`).
//! 4. Before the unlock, blocked clients are served (`waiters`), and those commands are committed
//!    to the feed that replicas and the AOF read (`feed`).
//!
//! Only the holder of the node's one multi-slot lock may wait for a slot while it holds another, so
//! nothing can deadlock (`locks`). The store knows nothing of replies or the network.
//!
//! The other modules each add one feature to [`Store`] and [`SlotGuard`]:
//!
//! | Subject | Modules |
//! |---|---|
//! | Waiting | `slot_lock`, `contention`, `key_locks`, `draft`, `wait_queues` |
//! | Sizes and memory | `counters`, `big_keys`, `expiry`, `fields`, `eviction`, `defrag`, `formats` |
//! | What clients ask for | `watch`, `tracking`, `event`, `changed_fields`, `refills`, `undo` |
//! | Slot moves | `migration_buffer`, `migration_throttle`, `open_slots`, `in_doubt`, `discard`, `peer_imports` |
//! | Copies of hot keys | `copies`, `lease` |

mod big_keys;
mod changed_fields;
mod contention;
mod copies;
mod counters;
mod defrag;
mod discard;
mod draft;
mod event;
mod eviction;
mod expiry;
mod feed;
mod fields;
mod flush;
mod formats;
mod guard;
mod import_mode;
mod in_doubt;
mod info;
mod key_locks;
mod key_map;
pub mod lease;
mod locks;
mod migration_buffer;
mod migration_throttle;
mod open_slots;
mod peer_imports;
mod prefetch;
mod propagate;
mod refills;
mod route;
mod side_tables;
mod slot_lock;
mod slots;
mod state;
mod tables;
#[cfg(test)]
mod tests;
mod tracking;
mod undo;
mod wait_queues;
mod waiters;
mod watch;
mod write;

pub use self::big_keys::{BigKeyName, BigKeySearch, MAX_NAME_BYTES};
pub use self::changed_fields::ChangedFields;
pub use self::contention::{Contention, LockBusy, LockHolder};
pub use self::copies::CopyHolder;
pub use self::counters::Totals;
pub use self::event::{Event, EventClass};
pub use self::eviction::{EvictionConfig, KeyDistribution, Reservation};
pub use self::feed::{
    BacklogCursor, FeedMemory, FeedSummary, OffsetReader, ReplId, ReplOffset, ReplPosition,
    StoredOffset,
};
pub use self::formats::FormatCounts;
pub use self::guard::{Lookups, SlotGuard, WrongType};
pub use self::import_mode::ImportSource;
pub use self::in_doubt::{ConnectionClosed, InDoubtCause, InDoubtKeys, UnansweredMigrate};
pub use self::key_locks::KeyLock;
pub use self::locks::Locks;
pub use self::migration_buffer::MigrationBuffer;
pub use self::migration_throttle::{Pace, WriteVolume};
pub use self::prefetch::{PrefetchHints, PrefetchIntent};
pub use self::route::Route;
pub use self::slots::Store;
pub use self::state::NodeState;
pub use self::tables::SlotTables;
pub use self::tracking::{Author, ClientCache};
pub use self::wait_queues::{Ticket, Version, WaitQueues};
pub use self::waiters::{Offer, Waiter};
pub use self::watch::Watch;
pub use self::write::Expiry;
