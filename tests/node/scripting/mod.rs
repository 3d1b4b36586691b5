//! Lua scripts and functions.

mod cache;
mod locking;
mod sandbox;
