//! Evenkeel, a Redis Cluster-compatible sharded server.
//!
//! This library exists for the `evenkeel` binary, its tests and its benchmarks. The public interface
//! is the protocol, the command line and the files; `docs/architecture.md` maps the code.

#![cfg_attr(any(test, feature = "workbench"), allow(clippy::len_without_is_empty))]

#[doc(hidden)]
pub mod admin;
mod balancer;
mod borrower;
mod cluster;
mod command;
#[doc(hidden)]
pub mod config;
mod latency;
mod memory;
mod migration;
mod net;
#[doc(hidden)]
pub mod node;
mod persistence;
mod rdb;
mod replication;
mod resp;
mod scripting;
mod skew;
mod slot;
mod store;
mod util;
mod value;
mod wire;
#[cfg(any(test, feature = "workbench"))]
#[doc(hidden)]
pub mod workbench;

#[doc(hidden)]
pub use self::memory::allocator;
#[doc(hidden)]
pub use self::util::{process_title, quoting as words};

/// The version of Redis whose behaviour this is. Tools choose their commands by it.
const REDIS_VERSION: &str = "7.2.4";
