//! Data commands, mostly on nodes inside the test's process.
//!
//! `tests/interop/replies/` compares their replies with those of real servers.

mod bitmaps;
mod collections;
mod databases;
mod getlease;
mod hash_deadlines;
mod hashes;
mod import_mode;
mod keys;
mod lists;
mod models;
mod sets;
mod sort_patterns;
mod sorted_sets;
mod stream_extras;
mod streams;
mod strings;
mod transactions;
