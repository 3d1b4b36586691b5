//! The clients' part of INFO.

use std::collections::HashMap;

use super::registry::Clients;
use crate::resp::Info;

impl Clients {
    /// Writes the fields about blocked clients and the keys that they wait for.
    pub fn write_blocking_info(&self, info: &mut Info) {
        let blocked = self.blocked();
        let mut on_nokey_by_key = HashMap::new();
        for request in &blocked {
            for key in request.keys() {
                *on_nokey_by_key.entry(key).or_insert(false) |= request.unblocks_on_nokey();
            }
        }
        let keys_on_nokey = on_nokey_by_key.values().filter(|&&on_nokey| on_nokey).count();
        info.field("blocked_clients", blocked.len() + self.count_waiting());
        info.field("total_blocking_keys", on_nokey_by_key.len());
        info.field("total_blocking_keys_on_nokey", keys_on_nokey);
    }
}
