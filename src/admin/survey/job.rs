//! Whole-slot moves, as a node lists them.

use crate::admin::client::{Client, Reply};
use crate::admin::{Result, slots};
use crate::slot::SlotSet;

/// How many ended moves are searched before all are.
const LATELY_ENDED: usize = 4;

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
    /// The moves under way, unless the node has no whole-slot moves.
    pub async fn fetch_running(client: &mut Client, is_evenkeel: bool) -> Result<Option<Vec<Job>>> {
        let mut list = Job::fetch_recent(client, is_evenkeel, 0).await?;
        if list.is_none() {
            list = Job::read(&client.ask(&Job::listing(is_evenkeel)).await?);
        }
        Ok(list.map(|jobs| jobs.into_iter().filter(Job::is_running).collect()))
    }

    /// The newest move that passes `test`, running or not.
    pub async fn find(
        client: &mut Client,
        is_evenkeel: bool,
        test: impl Fn(&Job) -> bool,
    ) -> Result<Option<Job>> {
        let find = |jobs: Option<Vec<Job>>| jobs?.into_iter().find(&test);
        match find(Job::fetch_recent(client, is_evenkeel, LATELY_ENDED).await?) {
            Some(job) => Ok(Some(job)),
            None => Ok(find(Job::read(&client.call(&Job::listing(is_evenkeel)).await?))),
        }
    }

    /// The whole list can take half a megabyte, which is too much to poll. But Valkey has no other,
    /// and an older Evenkeel refuses the count.
    async fn fetch_recent(
        client: &mut Client,
        is_evenkeel: bool,
        ended: usize,
    ) -> Result<Option<Vec<Job>>> {
        if !is_evenkeel {
            return Ok(None);
        }
        Ok(Job::read(&client.ask(&["SLOTMOVE", "STATUS", &ended.to_string()]).await?))
    }

    /// The command that lists them all, newest first.
    fn listing(is_evenkeel: bool) -> [&'static str; 2] {
        if is_evenkeel { ["SLOTMOVE", "STATUS"] } else { ["CLUSTER", "GETSLOTMIGRATIONS"] }
    }

    fn read(list: &Reply) -> Option<Vec<Job>> {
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
        list.refusal().is_none().then(|| exports.map(read).collect())
    }

    pub fn is_running(&self) -> bool {
        !["success", "failed", "cancelled"].contains(&self.state.as_str())
    }
}
