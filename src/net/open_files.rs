//! The limit on open files, of which each connection takes one.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Kept for the node's files and for its links to other nodes, so that clients cannot make a save fail.
const RESERVED: u64 = 256;
const RESERVED_PER_WORKER: u64 = 5;

/// The usual soft limit is a mere 1,024.
pub fn raise_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(10_240).max(limit.current.unwrap_or(0));
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit }) {
        tracing::warn!("Cannot raise the limit on open files to {wanted}: {error}");
    }
}

pub fn room_for_clients(workers: usize) -> usize {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let reserved = (RESERVED + RESERVED_PER_WORKER * workers as u64).min(limit / 4 * 3);
    (limit - reserved).try_into().unwrap_or(usize::MAX)
}
