//! The interface between the cluster state machine and replication.
//!
//! The state machine decides who replicates whom, and publishes that as a [`DesiredRole`].
//! Replication carries it out, and reports back a [`Progress`].

use std::mem;

use super::Cluster;
use super::names::{Host, NodeId};
use crate::util::time::UnixMillis;

/// The state of this node's data, as replication reports it to the state machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The replication offset.
    pub offset: u64,
    /// Whether writes advance the offset. Until a primary has had a replica, they may not.
    pub is_counted: bool,
    pub data: Data,
    /// The [`DesiredRole::lineage`] that the data belongs to.
    pub lineage: u64,
    /// Confirms [`DesiredRole::stop_writes`]: `offset` will not advance.
    pub writes_stopped: bool,
}

/// Where this node's data came from, and how current it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Data {
    /// The node is loading its files, or a full sync.
    #[default]
    Loading,
    /// The node started without files, or joined another shard, and has not synced since.
    Empty,
    /// The node started from a snapshot, or an append-only file that ends at the offset, and has
    /// not synced since.
    Snapshot,
    /// The node started from an append-only file that does not tell its offset, and has not synced
    /// since.
    Logged,
    /// The link to the primary is up.
    Following,
    /// The link was lost, or the node stopped being a primary, at this time. The time is from the
    /// state machine's own clock, which never steps.
    CutOff(UnixMillis),
    /// The sync has stopped at something that this node cannot use, while the primary went on.
    Stuck,
}

/// The role that the state machine wants replication to take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DesiredRole {
    /// The node to replicate, or `None` if this node is a primary.
    pub primary: Option<Primary>,
    /// A number that starts at 0, and rises when the node joins another shard or is reset as a
    /// replica. Data of an older generation must not be used.
    pub lineage: u64,
    /// Whether writes must stop, because a manual failover is under way or leases from before a
    /// restart may still be running.
    pub stop_writes: bool,
    /// Whether replicas may sync from this node. It is false until a restarted primary knows that
    /// no replica is ahead of it.
    pub may_feed: bool,
}

/// The node that a replica should replicate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    /// The primary's id, or this node's own if it has forgotten which node it replicated.
    pub id: NodeId,
    /// The primary's host, once the bus has found it there. Another node may have taken its saved
    /// address.
    pub host: Option<Host>,
    pub port: u16,
}

impl Cluster {
    /// Returns the role that replication should take now.
    pub fn duty(&self) -> DesiredRole {
        let primary = self.me().is_replica().then(|| {
            let node = self.primary_of(self.me());
            let is_found = node.is_located && node.id != self.my_id;
            let host = if is_found { node.address.ip.clone() } else { None };
            Primary { id: node.id, host, port: self.replication_port_of(node) }
        });
        DesiredRole {
            primary,
            lineage: self.lineage,
            stop_writes: self.pause.is_some() || self.may_have_lent(),
            may_feed: self.comeback.is_none(),
        }
    }

    /// Records the state of the data. A report about an older generation counts as having no data.
    pub fn report(&mut self, progress: Progress) {
        let progress = if progress.lineage == self.lineage { progress } else { self.no_progress() };
        let before = mem::replace(&mut self.progress, progress);
        // Other nodes rank replicas by their offsets, and list only those that have one.
        self.has_news |= before.data != progress.data;
        self.update_my_offset();
        if progress.writes_stopped && progress != before {
            self.announce_pause();
        }
        self.review_role();
    }

    /// Returns whether this node is a replica that has none of its primary's data yet.
    pub fn is_unsynced(&self) -> bool {
        self.me().is_replica() && self.progress.data == Data::Empty
    }

    /// Starts a new generation of data, after which what the node holds counts as no data.
    pub(super) fn begin_lineage(&mut self) {
        self.lineage += 1;
        self.progress = self.no_progress();
    }

    fn no_progress(&self) -> Progress {
        Progress { data: Data::Empty, lineage: self.lineage, ..Progress::default() }
    }

    /// Sets the offset that this node announces. On the bus, a replica at offset 0 is one that has
    /// no data.
    pub(super) fn update_my_offset(&mut self) {
        let Progress { offset, data, .. } = self.progress;
        let announced = if !self.me().is_replica() {
            offset
        } else if matches!(data, Data::Loading | Data::Empty) {
            0
        } else {
            offset.max(1)
        };
        self.me_mut().replication_offset = announced;
    }
}
