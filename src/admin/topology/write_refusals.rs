//! Why a primary refuses writes, found without trying one.

use super::MemoryLimit;
use crate::admin::Result;
use crate::admin::connection::{Connection, field};
use crate::admin::databases::databases_in;

/// A reason why a primary refuses writes.
#[derive(Clone)]
pub enum WriteRefusal {
    SnapshotFails,
    AppendOnlyFileFails,
    TooFewReplicas { good: u64, wanted: u64 },
    OutOfMemory(MemoryLimit),
}

impl WriteRefusal {
    /// Finds every reason, starting from the node's INFO. A setting is asked for only if INFO gives
    /// cause.
    pub async fn find_all(connection: &mut Connection, info: &str) -> Result<Vec<WriteRefusal>> {
        let says = |name, value| field(info, name) == Some(value);
        let mut refusals = Vec::new();
        if says("rdb_last_bgsave_status", "err") {
            // Where CONFIG is disabled, the defaults are assumed, and with them writes stop.
            let goes_on = connection.setting("stop-writes-on-bgsave-error").await?.as_deref()
                == Some("no")
                || connection.setting("save").await?.as_deref() == Some("");
            if !goes_on {
                refusals.push(WriteRefusal::SnapshotFails);
            }
        }
        if says("aof_enabled", "1") && says("aof_last_write_status", "err") {
            refusals.push(WriteRefusal::AppendOnlyFileFails);
        }
        // The field is there only while `min-replicas-to-write` is in force.
        if let Some(good) = field(info, "min_slaves_good_slaves").and_then(|it| it.parse().ok()) {
            let wanted = connection.setting("min-replicas-to-write").await?;
            let wanted = wanted.and_then(|it| it.parse().ok()).unwrap_or(1);
            if good < wanted {
                refusals.push(WriteRefusal::TooFewReplicas { good, wanted });
            }
        }
        if let Some(limit) = MemoryLimit::of(info)
            && limit.used_bytes > limit.max_bytes
            && !has_keys_to_evict(&limit, info)
        {
            refusals.push(WriteRefusal::OutOfMemory(limit));
        }
        Ok(refusals)
    }
}

fn has_keys_to_evict(limit: &MemoryLimit, info: &str) -> bool {
    databases_in(info)
        .any(|database| limit.evicts_any_key() || (limit.evicts() && database.expiring > 0))
}
