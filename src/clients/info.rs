//! The clients' part of INFO.

use super::registry::Clients;
use crate::resp::Info;

impl Clients {
    /// Writes the number of blocked clients.
    pub fn write_blocking_info(&self, info: &mut Info) {
        info.field("blocked_clients", self.count_blocked());
    }
}
