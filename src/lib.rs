//! Evenkeel, a Redis Cluster-compatible sharded server.
//!
//! This library exists for the `evenkeel` binary, its tests and its benchmarks. The public interface
//! is the protocol, the command line and the files; `docs/architecture.md` maps the code.

#![cfg_attr(any(test, feature = "workbench"), allow(clippy::len_without_is_empty))]

#[doc(hidden)]
pub mod admin;
#[doc(hidden)]
pub mod allocator;
mod arrival;
mod balancer;
mod borrower;
mod cluster;
mod command;
mod compactor;
#[doc(hidden)]
pub mod config;
mod entrance;
mod feed;
mod glob;
mod huge_pages;
mod latency;
mod lease;
mod migration;
#[doc(hidden)]
pub mod node;
mod number;
mod open_files;
mod persistence;
mod pieces;
mod prefetch;
#[doc(hidden)]
pub mod process_title;
mod rdb;
mod reaper;
mod replication;
mod resp;
mod room;
mod runtime;
mod script;
mod skew;
mod slot;
mod store;
mod text;
mod throttle;
mod time;
mod tls;
mod value;
mod wire;
#[doc(hidden)]
pub mod words;
#[cfg(any(test, feature = "workbench"))]
#[doc(hidden)]
pub mod workbench;
mod worker;

/// The version of Redis whose behaviour this is. Tools choose their commands by it.
const REDIS_VERSION: &str = "7.2.4";
