//! Tests of real Evenkeel processes that need nothing but Rust.

#[path = "../support/mod.rs"]
mod support;

mod cluster_bus;
mod cluster_commands;
mod command_line;
mod create;
mod start_up;
mod up;
mod connections;
mod keys;
mod moving;
mod strings;
mod transactions;
