//! Records a key's whole value, for a command that a peer might work out differently.

use super::pace::is_slow;
use crate::feed::words;
use crate::rdb;
use crate::store::Db;
use crate::worker::step_aside_if;

/// For a command that has replaced or deleted `key`, and given it no deadline.
pub fn record_outcome(db: &mut Db, key: &[u8]) {
    db.record_each(|db, record| match db.peek(key) {
        None => record(&words!["UNLINK", key]),
        Some(entry) => step_aside_if(is_slow(1, entry.memory_bytes()), || {
            record(&words!["RESTORE", key, "0", rdb::dump(entry).text(), "REPLACE"])
        }),
    });
}
