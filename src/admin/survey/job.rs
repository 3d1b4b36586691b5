//! Whole-slot moves, as a node lists them.

use crate::admin::client::{Client, Reply};
use crate::admin::{Result, slots};
use crate::slot::SlotSet;

/// A move away from the node that lists it.
#[derive(Clone)]
pub struct Job {
    pub name: String,
    pub target: String,
    pub slots: SlotSet,
    pub state: String,
    pub message: String,
    /// Moved and in all. Only Evenkeel tells this, and the pause.
    pub bytes: Option<(u64, u64)>,
    pub pause_microseconds: Option<u64>,
}

impl Job {
    /// The command that lists them, newest first.
    pub fn listing(is_evenkeel: bool) -> [&'static str; 2] {
        if is_evenkeel { ["SLOTMOVE", "STATUS"] } else { ["CLUSTER", "GETSLOTMIGRATIONS"] }
    }

    pub async fn fetch(client: &mut Client, is_evenkeel: bool) -> Result<Vec<Job>> {
        Ok(Job::read(&client.call(&Job::listing(is_evenkeel)).await?))
    }

    pub fn read(list: &Reply) -> Vec<Job> {
        let exports = list.items().into_iter().filter(|it| it.get("operation").text() == "EXPORT");
        let read = |map: Reply| Job {
            name: map.get("name").text(),
            target: map.get("target_node").text(),
            slots: slots::parse(&map.get("slot_ranges").text().trim().replace(' ', ","))
                .unwrap_or_default(),
            state: map.get("state").text(),
            message: map.get("message").text(),
            bytes: map.get("moved_bytes").number().zip(map.get("total_bytes").number()),
            pause_microseconds: map.get("pause_microseconds").number(),
        };
        exports.map(read).collect()
    }

    pub fn is_running(&self) -> bool {
        !["success", "failed", "cancelled"].contains(&self.state.as_str())
    }
}
