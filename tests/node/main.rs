//! Tests of real Evenkeel nodes that need nothing but Rust. The folders are those of `src/`.

#[path = "../support/mod.rs"]
mod support;

mod acl;
mod admin;
mod clients;
mod cluster;
mod code_map;
mod commands;
mod config;
mod dispatch;
mod eviction;
mod manual;
mod migration;
mod net;
mod observe;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod server;
mod skew;

/// Nodes that run in this process use the binary's allocator.
#[global_allocator]
static ALLOCATOR: evenkeel::allocator::Allocator = evenkeel::allocator::Allocator;
