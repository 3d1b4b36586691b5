//! Lua scripts and functions.

mod locking;
mod sandbox;
