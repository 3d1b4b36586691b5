//! Replication's parts of INFO and of the metrics.

use std::time::Instant;

use super::Replication;
use super::state::{LinkState, Replica, SyncStage};
use crate::cluster::{Host, Primary};
use crate::config::Settings;
use crate::observe::metrics::MetricsPage;
use crate::resp::Info;
use crate::store::{FeedSummary, ReplId};

impl Replication {
    /// Writes INFO's section Replication.
    pub fn write_info(&self, info: &mut Info, settings: &Settings) {
        let primary = self.cluster.desired_role().borrow().primary.clone();
        let FeedSummary { end, previous, backlog_start } = self.store.feed.summary();
        match primary {
            Some(primary) => self.describe_link(info, &primary, end.offset.0),
            None => info.field("role", "master"),
        }
        let good_replicas = self.good_replicas(settings);
        let replicas = self.replicas.borrow();
        info.field("connected_slaves", replicas.len());
        if let Some(count) = good_replicas {
            info.field("min_slaves_good_slaves", count);
        }
        for (number, replica) in replicas.values().enumerate() {
            let (state, lag) = match replica.stage {
                SyncStage::AwaitingSnapshot => ("wait_bgsave", 0),
                SyncStage::Receiving => ("send_bulk", 0),
                SyncStage::Online => ("online", replica.last_heard.elapsed().as_secs()),
            };
            let Replica { host, port, applied: offset, .. } = replica;
            let line = format!("ip={host},port={port},state={state},offset={offset},lag={lag}");
            info.field(&format!("slave{number}"), line);
        }
        info.field("master_failover_state", "no-failover");
        info.field("master_replid", end.replid);
        info.field("master_replid2", previous.map_or(ReplId::NONE, |previous| previous.replid));
        info.field("master_repl_offset", end.offset);
        // Redis numbers the bytes from 1.
        info.field(
            "second_repl_offset",
            previous.map_or(-1, |previous| i128::from(previous.offset.0) + 1),
        );
        info.field("repl_backlog_active", u8::from(backlog_start.is_some()));
        info.field("repl_backlog_size", settings.repl_backlog_size);
        info.field("repl_backlog_first_byte_offset", backlog_start.map_or(0, |start| start.0 + 1));
        info.field("repl_backlog_histlen", backlog_start.map_or(0, |start| end.offset.0 - start.0));
    }

    /// Writes the fields that only a replica has.
    fn describe_link(&self, info: &mut Info, primary: &Primary, offset: u64) {
        let link = self.link.lock().clone();
        let seconds_since = |at: Option<Instant>| at.map_or(-1, |at| at.elapsed().as_secs() as i64);
        let is_up = link.state == LinkState::Up;
        info.field("role", "slave");
        info.field("master_host", primary.host.as_ref().map_or("?", Host::as_str));
        info.field("master_port", primary.port);
        info.field("master_link_status", if is_up { "up" } else { "down" });
        info.field(
            "master_last_io_seconds_ago",
            if is_up { seconds_since(link.last_heard) } else { -1 },
        );
        info.field(
            "master_sync_in_progress",
            u8::from(matches!(link.state, LinkState::Syncing { .. })),
        );
        info.field("slave_read_repl_offset", offset);
        info.field("slave_repl_offset", offset);
        if let LinkState::Syncing { read_bytes, total_bytes } = link.state {
            info.field("master_sync_total_bytes", total_bytes.map_or(-1, i128::from));
            info.field("master_sync_read_bytes", read_bytes);
            info.field("master_sync_last_io_seconds_ago", seconds_since(link.last_heard));
        }
        if !is_up {
            info.field("master_link_down_since_seconds", seconds_since(link.down_since));
        }
        if let Some(error) = &link.last_error {
            info.field("master_link_error", error);
        }
        info.field("slave_read_only", 1);
        info.field("replica_announced", 1);
    }

    /// Writes the metrics of the shard and its replicas.
    pub fn write_metrics(&self, page: &mut MetricsPage) {
        let slots = self.cluster.view().shard_slots().len();
        page.single("shard_slots", "Slots of this node, or of its primary.", slots);
        page.single("replica", "Whether this is a replica.", u8::from(self.cluster.is_replica()));
        let end = self.store.feed.repl_offset();
        let replicas = self.replicas.borrow().clone();
        let online = replicas.values().filter(|replica| replica.is_online());
        let bytes = online.clone().map(|replica| end.0.saturating_sub(replica.applied.0)).max();
        let silence = online.clone().map(|replica| replica.last_heard.elapsed().as_secs()).max();
        page.single("replicas_online", "Replicas that follow the stream.", online.count());
        let help = "The most that such a replica has yet to confirm.";
        page.single("replica_lag_bytes", help, bytes.unwrap_or(0));
        let help = "The longest that such a replica has been silent.";
        page.single("replica_silence_seconds", help, silence.unwrap_or(0));
    }
}
