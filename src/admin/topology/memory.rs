//! A node's `maxmemory`, and how near it is to that.

use crate::admin::Result;
use crate::admin::connection::{Connection, field};

/// A node's `maxmemory`, its `maxmemory-policy` and its memory in use.
#[derive(Clone)]
pub struct MemoryLimit {
    pub max_bytes: u64,
    /// The memory that counts against the limit.
    pub used_bytes: u64,
    pub policy: String,
}

impl MemoryLimit {
    /// Reads it from INFO. Returns `None` for a node without a limit.
    pub fn of(info: &str) -> Option<MemoryLimit> {
        let number = |name| field(info, name)?.parse::<u64>().ok();
        let max_bytes = number("maxmemory").filter(|&bytes| bytes > 0)?;
        let uncounted = number("mem_not_counted_for_evict").unwrap_or(0);
        Some(MemoryLimit {
            max_bytes,
            used_bytes: number("used_memory")?.saturating_sub(uncounted),
            policy: field(info, "maxmemory_policy")?.into(),
        })
    }

    pub async fn fetch(connection: &mut Connection) -> Result<Option<MemoryLimit>> {
        Ok(MemoryLimit::of(&connection.call(&["INFO", "memory"]).await?.text()))
    }

    pub fn free_bytes(&self) -> u64 {
        self.max_bytes.saturating_sub(self.used_bytes)
    }

    pub fn evicts(&self) -> bool {
        self.policy != "noeviction"
    }

    /// Returns whether the policy also evicts keys without a TTL.
    pub fn evicts_any_key(&self) -> bool {
        self.policy.starts_with("allkeys-")
    }
}
