//! The interface between the cluster state machine and replication.
//!
//! The state machine decides who replicates whom, and publishes that as a [`DesiredRole`].
//! Replication carries it out, and reports back a [`DataStatus`].

use std::mem;

use super::Cluster;
use super::names::{Host, NodeId};
use crate::util::time::UnixMillis;

/// The state of this node's data, as replication reports it to the state machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DataStatus {
    /// The replication offset.
    pub offset: u64,
    /// Whether writes advance the offset. Until a primary has had a replica, they may not.
    pub tracks_offset: bool,
    pub data: DataState,
    /// The [`DesiredRole::data_generation`] that the data belongs to.
    pub data_generation: u64,
    /// Confirms [`DesiredRole::stop_writes`]: `offset` will not advance.
    pub writes_stopped: bool,
}

/// Where this node's data came from, and how current it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DataState {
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
    AppendOnlyFile,
    /// The link to the primary is up.
    LinkUp,
    /// The link was lost, or the node stopped being a primary, at this time. The time is from the
    /// state machine's own clock, which never steps.
    LinkDown(UnixMillis),
    /// The sync has stopped at something that this node cannot use, while the primary went on.
    SyncStopped,
}

/// The role that the state machine wants replication to take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DesiredRole {
    /// The node to replicate, or `None` if this node is a primary.
    pub primary: Option<Primary>,
    /// A number that starts at 0, and rises when the node joins another shard or is reset as a
    /// replica. Data of an older generation must not be used.
    pub data_generation: u64,
    /// Whether writes must stop, because a manual failover is under way or leases from before a
    /// restart may still be running.
    pub stop_writes: bool,
    /// Whether replicas may sync from this node. It is false until a restarted primary knows that
    /// no replica is ahead of it.
    pub may_feed_replicas: bool,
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
    pub fn desired_role(&self) -> DesiredRole {
        let primary = self.me().is_replica().then(|| {
            let node = self.primary_of(self.me());
            let is_found = node.is_address_confirmed && node.id != self.my_id;
            let host = if is_found { node.address.ip.clone() } else { None };
            Primary { id: node.id, host, port: self.replication_port_of(node) }
        });
        DesiredRole {
            primary,
            data_generation: self.data_generation,
            stop_writes: self.write_pause.is_some() || self.may_have_unexpired_leases(),
            may_feed_replicas: self.restart_guard.is_none(),
        }
    }

    /// Records the state of the data. A report about an older generation counts as having no data.
    pub fn report_data_status(&mut self, data_status: DataStatus) {
        let data_status = if data_status.data_generation == self.data_generation {
            data_status
        } else {
            self.empty_data_status()
        };
        let before = mem::replace(&mut self.data_status, data_status);
        // Other nodes rank replicas by their offsets, and list only those that have one.
        self.broadcast_pending |= before.data != data_status.data;
        self.update_my_offset();
        if data_status.writes_stopped && data_status != before {
            self.announce_pause();
        }
        self.update_role();
    }

    /// Returns whether this node is a replica whose data has come from its primary.
    pub fn has_synced(&self) -> bool {
        let is_from_primary = matches!(
            self.data_status.data,
            DataState::LinkUp | DataState::LinkDown(_) | DataState::SyncStopped
        );
        self.me().is_replica() && is_from_primary
    }

    /// Records how far a replica that [has synced](Self::has_synced) has come since its last report.
    pub fn set_replica_offset(&mut self, offset: u64) {
        self.data_status.offset = offset;
        self.update_my_offset();
    }

    /// Returns whether this node is a replica that has none of its primary's data yet.
    pub fn is_unsynced(&self) -> bool {
        self.me().is_replica() && self.data_status.data == DataState::Empty
    }

    /// Starts a new generation of data, after which what the node holds counts as no data.
    pub(super) fn start_data_generation(&mut self) {
        self.data_generation += 1;
        self.data_status = self.empty_data_status();
    }

    fn empty_data_status(&self) -> DataStatus {
        DataStatus {
            data: DataState::Empty,
            data_generation: self.data_generation,
            ..DataStatus::default()
        }
    }

    /// Sets the offset that this node announces. On the bus, a replica at offset 0 is one that has
    /// no data.
    pub(super) fn update_my_offset(&mut self) {
        let DataStatus { offset, data, .. } = self.data_status;
        let announced = if !self.me().is_replica() {
            offset
        } else if matches!(data, DataState::Loading | DataState::Empty) {
            0
        } else {
            offset.max(1)
        };
        self.me_mut().replication_offset = announced;
    }
}
