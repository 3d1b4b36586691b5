//! The node's clients. Each connection has a [`Session`], which only it uses, and a [`Client`],
//! which other connections can inspect, kill and post [`Mail`] to. Together they are Redis's
//! `client` struct.
//!
//! This module does not read or write sockets, and does not know how commands run.

mod blocking;
mod chunked_restore;
mod client;
mod executor;
mod idle_timer;
mod info;
mod kind;
mod limits;
mod mailbox;
mod maxclients;
mod memory;
mod monitors;
mod output;
mod pause;
mod registry;
mod session;
mod shutdown;
mod slow_pool;
mod subscriptions;
mod tracker;
mod tracking;
mod transaction;
mod views;
mod wait;
mod writes;

pub use self::blocking::{BlockSpec, Blocked, BlockedRequest};
pub use self::chunked_restore::{CHUNKED_RESTORE_VERSION, ChunkedRestore, MAX_CHUNKED_RESTORES};
pub use self::client::{Client, ClientId};
pub use self::executor::{Executor, NewExecutor, REPLAY_LIMITS, ReplayError};
pub use self::kind::{ClientKind, FollowedKey, ImportRequest, SyncCommand, SyncRequest};
pub use self::limits::SWEEP_INTERVAL;
pub use self::mailbox::Mail;
pub use self::maxclients::{ClientPermit, fit_maxclients};
pub use self::memory::ClientMemory;
pub use self::monitors::Monitors;
pub use self::pause::Pause;
pub use self::registry::Clients;
pub use self::session::{Modes, ReplyMode, Session};
pub use self::shutdown::{ShutdownRequest, ShutdownRequests};
pub use self::slow_pool::{
    Permit, SPARE_THREADS_PER_WORKER, SlowPool, check_scratch_fits, is_enough,
};
pub use self::subscriptions::ChannelKind;
pub use self::tracker::Tracker;
pub use self::tracking::{Caching, Tracking, TrackingMode};
pub use self::transaction::Transaction;
pub use self::views::ViewSource;
pub use self::wait::Wait;
