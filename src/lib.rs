//! Evenkeel, a Redis Cluster-compatible sharded server.
//!
//! This library exists for the `evenkeel` binary, its tests and its benchmarks. The public interface
//! is the protocol, the command line and the files; `docs/architecture.md` maps the code.

#[doc(hidden)]
pub mod admin;
mod cluster;
#[doc(hidden)]
pub mod config;
mod glob;
mod number;
mod slot;
mod time;
#[doc(hidden)]
pub mod words;
