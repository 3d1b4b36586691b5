//! Refuses or delays a request while the node is loading, paused, a replica, or unable to persist
//! or replicate writes.

use crate::resp::{Error, Flags, Result, WaitReason};
use crate::store::{NodeState, Store};

const SAVE_FAILING: &str = "Redis is configured to save RDB snapshots, but it's currently unable \
    to persist to disk. Commands that may modify the data set are disabled, because this instance \
    is configured to report errors during writes if RDB snapshotting fails \
    (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB \
    error.";

/// Checks whether a request with `flags` may run in the node's current state. When several errors
/// apply, it returns the one that Redis would.
#[inline]
pub fn check(store: &Store, flags: Flags) -> Result {
    let state = store.state();
    if state.is_empty() || flags.contains(Flags::IN_SCRIPT) {
        return Ok(());
    }
    check_each(store, state, flags)
}

/// Returns the MISCONF error if snapshots or the append-only file cannot be written.
pub fn check_disk(store: &Store) -> Result {
    let state = store.state();
    if state.contains(NodeState::SAVE_FAILING) {
        return Err(Error::Unavailable("MISCONF", SAVE_FAILING));
    }
    if state.contains(NodeState::AOF_FAILING) {
        return Err(Error::Unavailable("MISCONF", *store.aof_refusal.lock()));
    }
    Ok(())
}

fn check_each(store: &Store, state: NodeState, flags: Flags) -> Result {
    let writes = flags.contains(Flags::WRITE);
    let has = |condition| state.contains(condition);
    if writes && has(NodeState::REPLICA) {
        return Err(Error::Unavailable("READONLY", "You can't write against a read only replica."));
    }
    if writes {
        check_disk(store)?;
    }
    if writes && has(NodeState::TOO_FEW_REPLICAS) {
        return Err(Error::Unavailable("NOREPLICAS", "Not enough good replicas to write."));
    }
    if has(NodeState::STALE) && !flags.contains(Flags::STALE) {
        let text = "Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
        return Err(Error::Unavailable("MASTERDOWN", text));
    }
    if has(NodeState::LOADING) && !flags.contains(Flags::LOADING) {
        return Err(Error::Unavailable("LOADING", "Redis is loading the dataset in memory"));
    }
    let may_write = flags.intersects(Flags::WRITE | Flags::MAY_WRITE) && !has(NodeState::REPLICA);
    if has(NodeState::ALL_PAUSED) || (may_write && state.intersects(NodeState::PAUSES)) {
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
