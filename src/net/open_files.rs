//! The limit on open files, of which each connection takes one.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The descriptors that are kept for the node's files and its links to other nodes, so that clients
/// cannot make a save fail.
const RESERVED: u64 = 256;
const RESERVED_PER_WORKER: u64 = 5;

/// Raises the soft limit on open files, which is usually only 1,024, to the hard limit.
pub fn raise_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(10_240).max(limit.current.unwrap_or(0));
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit }) {
        tracing::warn!("Cannot raise the limit on open files to {wanted}: {error}");
    }
}

/// Returns how many clients the limit on open files allows, which bounds `maxclients`.
pub fn room_for_clients(workers: usize) -> usize {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let reserved = (RESERVED + RESERVED_PER_WORKER * workers as u64).min(limit / 4 * 3);
    (limit - reserved).try_into().unwrap_or(usize::MAX)
}
