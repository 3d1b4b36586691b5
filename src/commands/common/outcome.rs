//! Records a key's whole value, for a command that a peer might work out differently.

use crate::dispatch::is_slow;
use crate::rdb;
use crate::resp::cmd;
use crate::store::SlotGuard;
use crate::util::worker::block_in_place_if;

/// For a command that has replaced or deleted `key`, and given it no deadline.
pub fn propagate_outcome(db: &mut SlotGuard, key: &[u8]) {
    db.propagate_each(|db, record| match db.peek(key) {
        None => record(&cmd!["UNLINK", key]),
        Some(entry) => block_in_place_if(is_slow(1, entry.memory_bytes()), || {
            record(&cmd!["RESTORE", key, "0", rdb::dump(entry).as_paged(), "REPLACE"])
        }),
    });
}
