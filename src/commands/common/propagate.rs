//! Propagates a key's whole value, for a command whose result could differ on a replica.

use crate::rdb;
use crate::resp::cmd;
use crate::store::SlotGuard;

/// Propagates RESTORE of the value at `key`, or UNLINK if there is none, in place of the running
/// command. That command must have replaced or deleted the key, and given it no deadline.
pub fn propagate_value(db: &mut SlotGuard, key: &[u8]) {
    db.propagate_each(|db, emit| match db.peek(key) {
        None => emit(&cmd!["UNLINK", key]),
        Some(entry) => emit(&cmd!["RESTORE", key, "0", rdb::dump(entry).as_paged(), "REPLACE"]),
    });
}
