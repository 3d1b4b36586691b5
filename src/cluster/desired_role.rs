//! What the machine and the data side tell each other. The machine decides who replicates whom; the
//! data side makes it so, and reports how far it has got.

use std::mem;

use super::Cluster;
use super::names::{Host, NodeId};
use crate::util::time::UnixMillis;

/// What the data side tells the machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub offset: u64,
    /// Whether writes move the offset. Until a primary has had a replica, they may not.
    pub is_counted: bool,
    pub data: Data,
    /// The [`DesiredRole::lineage`] that the data belongs to.
    pub lineage: u64,
    /// Answers [`DesiredRole::stop_writes`]: `offset` will not move.
    pub writes_stopped: bool,
}

/// Where the keys came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Data {
    /// Files, or a full sync, are being read.
    #[default]
    Loading,
    /// The node started without files, or joined another shard, and has not synced since.
    Empty,
    /// It started from a snapshot or an append-only file that ends at the offset, and has not synced since.
    Snapshot,
    /// It started from an append-only file that does not tell its offset, and has not synced since.
    Logged,
    /// The link to the primary is up.
    Following,
    /// The link was lost at this time of the machine's own clock, which never steps, or the node
    /// stopped being a primary then.
    CutOff(UnixMillis),
    /// The sync has stopped at something that this node cannot use, while the primary went on.
    Stuck,
}

/// What the machine wants of the data side.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DesiredRole {
    /// `None` if this node is a primary.
    pub primary: Option<Primary>,
    /// Starts at 0, and rises when the node joins another shard or is reset as a replica. Data of
    /// an older lineage counts for nothing.
    pub lineage: u64,
    /// A manual failover is under way, or leases from before a restart may still be running.
    pub stop_writes: bool,
    /// False until a restarted primary knows that no replica is ahead of it.
    pub may_feed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    /// This node's own id if it has forgotten which node it replicated.
    pub id: NodeId,
    /// Absent until the bus has found the node there: another may have taken its saved address.
    pub host: Option<Host>,
    pub port: u16,
}

impl Cluster {
    pub fn duty(&self) -> DesiredRole {
        let primary = self.me().is_replica().then(|| {
            let node = self.primary_of(self.me());
            let is_found = node.is_located && node.id != self.my_id;
            let host = node.address.ip.clone().filter(|_| is_found);
            Primary { id: node.id, host, port: self.replication_port_of(node) }
        });
        DesiredRole {
            primary,
            lineage: self.lineage,
            stop_writes: self.pause.is_some() || self.may_have_lent(),
            may_feed: self.comeback.is_none(),
        }
    }

    pub fn report(&mut self, progress: Progress) {
        let progress = match progress.lineage == self.lineage {
            true => progress,
            false => self.no_progress(),
        };
        let before = mem::replace(&mut self.progress, progress);
        // The others rank replicas by their offsets, and list those that have one.
        self.has_news |= before.data != progress.data;
        self.update_my_offset();
        if progress.writes_stopped && progress != before {
            self.announce_pause();
        }
        self.review_role();
    }

    /// Whether this node is a replica that has none of its primary's data yet.
    pub fn is_unsynced(&self) -> bool {
        self.me().is_replica() && self.progress.data == Data::Empty
    }

    /// Disowns the data.
    pub(super) fn begin_lineage(&mut self) {
        self.lineage += 1;
        self.progress = self.no_progress();
    }

    fn no_progress(&self) -> Progress {
        Progress { data: Data::Empty, lineage: self.lineage, ..Progress::default() }
    }

    /// On the bus, a replica at offset 0 is one that has no data.
    pub(super) fn update_my_offset(&mut self) {
        let Progress { offset, data, .. } = self.progress;
        self.me_mut().replication_offset = match data {
            _ if !self.me().is_replica() => offset,
            Data::Loading | Data::Empty => 0,
            _ => offset.max(1),
        };
    }
}
