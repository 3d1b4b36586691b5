//! What a request meets while the node is loading, paused, a replica, or unable to keep writes safe.

use super::error::{Error, Result};
use super::spec::Flags;
use crate::store::{Holds, Store};

/// For a request with `flags`. When several errors apply, the order is Redis's.
#[inline]
pub fn check(store: &Store, flags: Flags) -> Result {
    match store.holds() {
        holds if holds.is_empty() || flags.contains(Flags::UNDER_WAY) => Ok(()),
        holds => check_each(holds, flags),
    }
}

fn check_each(holds: Holds, flags: Flags) -> Result {
    let (writes, has) = (flags.contains(Flags::WRITE), |hold| holds.contains(hold));
    if writes && has(Holds::REPLICA) {
        return Err(Error::Held("READONLY", "You can't write against a read only replica."));
    }
    if writes && has(Holds::TOO_FEW_REPLICAS) {
        return Err(Error::Held("NOREPLICAS", "Not enough good replicas to write."));
    }
    if has(Holds::STALE) && !flags.contains(Flags::STALE) {
        let text = "Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
        return Err(Error::Held("MASTERDOWN", text));
    }
    if has(Holds::LOADING) && !flags.contains(Flags::LOADING) {
        return Err(Error::Held("LOADING", "Redis is loading the dataset in memory"));
    }
    let may_write = flags.intersects(Flags::WRITE | Flags::MAY_WRITE) && !has(Holds::REPLICA);
    let waits =
        has(Holds::ALL_PAUSED) || (may_write && holds.intersects(Holds::STILL - Holds::LOADING));
    if waits { Err(Error::Busy) } else { Ok(()) }
}
