//! Lua 5.1: the interpreter, its sandbox and libraries, and the scripts and functions that a node
//! keeps. Knows nothing of commands, keys or locks: a script reaches those through a [`Host`].

mod api;
mod arguments;
mod budget;
mod cache;
mod catalog;
mod convert;
mod engine;
mod header;
mod host;
mod interpreter;
mod library;
mod libs;
mod registry;
mod running;
mod sandbox;
mod scripts;
mod vm;

pub use self::budget::Reservation;
pub use self::cache::{CacheMark, Digest, Origin, Script};
pub use self::catalog::{Catalog, RestorePolicy};
pub use self::engine::Invocation;
pub use self::header::{CommandNeeds, Needs, ScriptFlags, read_script};
pub use self::host::Host;
pub use self::library::Library;
pub use self::running::{Fate, LongRun};
pub use self::scripts::Scripts;

/// The target of the events that `redis.log` writes.
pub const LOG_TARGET: &str = "script";
