//! Tests of real Evenkeel processes that need nothing but Rust.

#[path = "../support/mod.rs"]
mod support;

mod command_line;
