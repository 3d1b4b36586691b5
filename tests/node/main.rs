//! Tests of real Evenkeel processes that need nothing but Rust.

#[path = "../support/mod.rs"]
mod support;

mod append_only;
mod bits;
mod blocking;
mod caching;
mod cluster_bus;
mod cluster_commands;
mod collections;
mod command_line;
mod connections;
mod copies;
mod copies_history;
mod crashes;
mod create;
mod failover;
mod feed;
mod huge;
mod keys;
mod levelling;
mod managing;
mod memory;
mod moving;
mod new_addresses;
mod pausing;
mod pieces;
mod pubsub;
mod refills;
mod replication;
mod restarts;
mod sandbox;
mod scripts;
mod skew;
mod snapshots;
mod sorted_sets;
mod splitting;
mod start_up;
mod streams;
mod strings;
mod tracing;
mod transactions;
mod up;
mod whole_slots;
mod whole_slots_killed;
mod whole_slots_written;
