//! Evenkeel, a Redis Cluster-compatible sharded server.
//!
//! This library exists for the `evenkeel` binary, its tests and its benchmarks. The public interface
//! is the protocol, the command line and the files; `docs/architecture.md` maps the code.

#![cfg_attr(any(test, feature = "workbench"), allow(clippy::len_without_is_empty))]

mod acl;
#[doc(hidden)]
pub mod admin;
mod clients;
mod cluster;
mod commands;
#[doc(hidden)]
pub mod config;
mod dispatch;
mod eviction;
mod memory;
mod migration;
mod net;
mod node;
mod observe;
mod persistence;
mod pubsub;
mod rdb;
mod replication;
mod resp;
mod scripting;
#[doc(hidden)]
pub mod server;
mod skew;
mod slot;
mod store;
mod util;
mod value;
#[cfg(any(test, feature = "workbench"))]
#[doc(hidden)]
pub mod workbench;

#[doc(hidden)]
pub use self::memory::allocator;
#[doc(hidden)]
pub use self::util::{process_title, quoting};

/// The version of Redis that a node reports. Clients choose their commands by it, and redis-py and
/// Jedis cache only from 7.4 on.
const REDIS_VERSION: &str = "7.4.0";
