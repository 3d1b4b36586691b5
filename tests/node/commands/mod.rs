//! Data commands. `tests/interop/replies/` compares their replies with those of real servers.

mod bitmaps;
mod collections;
mod getlease;
mod keys;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;
