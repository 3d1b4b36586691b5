//! What a request meets while the node is loading, paused, a replica, or unable to keep writes safe.

use crate::resp::{Error, Flags, Result, WaitReason};
use crate::store::{NodeState, Store};

/// For a request with `flags`. When several errors apply, the order is Redis's.
#[inline]
pub fn check(store: &Store, flags: Flags) -> Result {
    match store.state() {
        holds if holds.is_empty() || flags.contains(Flags::IN_SCRIPT) => Ok(()),
        holds => check_each(store, holds, flags),
    }
}

pub fn check_disk(store: &Store) -> Result {
    let text = match store.state() {
        holds if holds.contains(NodeState::SAVE_FAILING) => {
            "Redis is configured to save RDB snapshots, but it's currently unable to persist to \
             disk. Commands that may modify the data set are disabled, because this instance is \
             configured to report errors during writes if RDB snapshotting fails \
             (stop-writes-on-bgsave-error option). Please check the Redis logs for details about \
             the RDB error."
        }
        holds if holds.contains(NodeState::AOF_FAILING) => *store.aof_refusal.lock(),
        _ => return Ok(()),
    };
    Err(Error::Held("MISCONF", text))
}

fn check_each(store: &Store, holds: NodeState, flags: Flags) -> Result {
    let (writes, has) = (flags.contains(Flags::WRITE), |hold| holds.contains(hold));
    if writes && has(NodeState::REPLICA) {
        return Err(Error::Held("READONLY", "You can't write against a read only replica."));
    }
    if writes {
        check_disk(store)?;
    }
    if writes && has(NodeState::TOO_FEW_REPLICAS) {
        return Err(Error::Held("NOREPLICAS", "Not enough good replicas to write."));
    }
    if has(NodeState::STALE) && !flags.contains(Flags::STALE) {
        let text = "Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
        return Err(Error::Held("MASTERDOWN", text));
    }
    if has(NodeState::LOADING) && !flags.contains(Flags::LOADING) {
        return Err(Error::Held("LOADING", "Redis is loading the dataset in memory"));
    }
    let may_write = flags.intersects(Flags::WRITE | Flags::MAY_WRITE) && !has(NodeState::REPLICA);
    if has(NodeState::ALL_PAUSED) || (may_write && holds.intersects(NodeState::PAUSES)) {
        return Err(Error::Wait(WaitReason::Pause));
    }
    if may_write && has(NodeState::FOLLOWING) {
        return Err(Error::Wait(WaitReason::RoleChange));
    }
    // A script that only reads must not wait for a disk that is full.
    if may_write && has(NodeState::DISK_BEHIND) && !has(NodeState::AOF_FAILING) {
        return Err(Error::Wait(WaitReason::Disk));
    }
    Ok(())
}
