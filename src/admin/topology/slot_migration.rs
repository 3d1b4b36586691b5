//! Whole-slot moves, as their source lists them.

use crate::admin::connection::Connection;
use crate::admin::{Result, slots};
use crate::net::RespValue;
use crate::slot::SlotSet;

/// How many of the latest ended moves are searched before the whole list is.
const RECENTLY_ENDED: &str = "4";
/// Valkey's only way to list moves, which always gives them all.
const VALKEY_LISTING: [&str; 2] = ["CLUSTER", "GETSLOTMIGRATIONS"];

/// A move of whole slots away from the node that lists it.
#[derive(Clone)]
pub struct SlotMigration {
    pub name: String,
    /// The id of the node that gets the slots.
    pub target: String,
    pub slots: SlotSet,
    pub state: String,
    pub message: String,
    /// How much has been sent. Only Evenkeel reports this.
    pub progress: Option<ByteProgress>,
    /// For how long the slots' clients had to wait. Only Evenkeel reports this.
    pub pause_microseconds: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct ByteProgress {
    pub moved: u64,
    pub total: u64,
}

impl SlotMigration {
    /// Returns the moves under way, or `None` if the server has no whole-slot moves.
    pub async fn fetch_running(
        connection: &mut Connection,
        is_evenkeel: bool,
    ) -> Result<Option<Vec<SlotMigration>>> {
        let command: &[&str] =
            if is_evenkeel { &["SLOTMOVE", "STATUS", "0"] } else { &VALKEY_LISTING };
        let list = connection.try_call(command).await?;
        if list.error().is_some() {
            return Ok(None);
        }
        Ok(Some(SlotMigration::exports_in(&list).filter(SlotMigration::is_running).collect()))
    }

    /// Returns the newest move that passes `test`, running or not.
    pub async fn find(
        connection: &mut Connection,
        is_evenkeel: bool,
        test: impl Fn(&SlotMigration) -> bool,
    ) -> Result<Option<SlotMigration>> {
        // The whole list can take half a megabyte, which is too much to poll.
        if is_evenkeel {
            let recent = connection.try_call(&["SLOTMOVE", "STATUS", RECENTLY_ENDED]).await?;
            if let Some(found) = SlotMigration::exports_in(&recent).find(&test) {
                return Ok(Some(found));
            }
        }
        let command = if is_evenkeel { ["SLOTMOVE", "STATUS"] } else { VALKEY_LISTING };
        let all = connection.call(&command).await?;
        Ok(SlotMigration::exports_in(&all).find(&test))
    }

    /// Reads the moves away from a node from its list, which has the newest first.
    fn exports_in(list: &RespValue) -> impl Iterator<Item = SlotMigration> {
        list.items()
            .iter()
            .filter(|entry| entry.get("operation").text() == "EXPORT")
            .map(SlotMigration::parse)
    }

    fn parse(entry: &RespValue) -> SlotMigration {
        let ranges = entry.get("slot_ranges").text().trim().replace(' ', ",");
        let progress = match (entry.get("moved_bytes").number(), entry.get("total_bytes").number())
        {
            (Some(moved), Some(total)) => Some(ByteProgress { moved, total }),
            _ => None,
        };
        SlotMigration {
            name: entry.get("name").text(),
            target: entry.get("target_node").text(),
            slots: slots::parse(&ranges).unwrap_or_default(),
            state: entry.get("state").text(),
            message: entry.get("message").text(),
            progress,
            pause_microseconds: entry.get("pause_microseconds").number(),
        }
    }

    pub fn is_running(&self) -> bool {
        !["success", "failed", "cancelled"].contains(&self.state.as_str())
    }
}
