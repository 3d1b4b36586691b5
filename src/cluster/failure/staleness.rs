//! Keeps a replica that was marked as failed from starting an election until it has caught up
//! again.
//!
//! A move of slots does not wait for a replica that has failed. If that replica were then elected,
//! the shard would lose keys of any age, and not only the latest writes.
//!
//! The replica cannot see its own failure, so each node that clears the failure first sends it a
//! FAIL about itself, and no node votes for it before that. The replica then pings its primary, and
//! has caught up once it reaches the offset in the answer.

use crate::cluster::Cluster;
use crate::cluster::desired_role::DataState;
use crate::cluster::links::LinkId;
use crate::cluster::message::Body;
use crate::cluster::names::NodeId;
use crate::cluster::node::{ClusterNode, Health};
use crate::util::time::UnixMillis;

#[derive(Default)]
pub(super) struct Staleness {
    /// When this node last heard that it had been declared failed.
    told_at: Option<UnixMillis>,
    /// The latest time at which this node is known to have had all of its primary's data.
    in_sync_at: UnixMillis,
    /// The offset that this node must reach to have caught up.
    target: Option<Target>,
}

/// The offset with which the primary answered a PING.
#[derive(Clone, Copy)]
struct Target {
    primary: NodeId,
    offset: u64,
    asked_at: UnixMillis,
}

impl Cluster {
    /// Returns whether this node was declared failed, and has not caught up with its primary since.
    pub(in crate::cluster) fn is_stale(&self) -> bool {
        self.was_failed_since(self.state.staleness.in_sync_at)
    }

    /// Returns whether this node was marked as failed after `time`. A failure takes a node timeout
    /// of silence, so a FAIL that comes sooner is about an earlier one.
    fn was_failed_since(&self, time: UnixMillis) -> bool {
        let told_at = self.state.staleness.told_at;
        told_at.is_some_and(|told_at| told_at - time > self.config.node_timeout)
    }

    /// Sends an Evenkeel node a FAIL about itself, if its shard may have gone on without it.
    /// Returns whether it did.
    pub(in crate::cluster) fn send_fail_to_failed_node(
        &mut self,
        id: NodeId,
        link: LinkId,
    ) -> bool {
        let node = &self.nodes[&id];
        let must_tell = node.serves_copies && !node.is_voter() && self.may_have_missed_writes(node);
        if must_tell {
            self.send(link, Body::Fail(id));
        }
        must_tell
    }

    /// Returns whether the node has failed and its primary may have taken writes since. It has
    /// missed nothing if that primary has been silent since before the failure.
    fn may_have_missed_writes(&self, node: &ClusterNode) -> bool {
        let Health::Failed(failed_at) = node.health else { return false };
        let silent_since =
            node.primary().and_then(|primary| self.nodes[&primary].pong_awaited_since);
        silent_since.is_none_or(|since| since > failed_at)
    }

    /// Handles a FAIL about this node, by asking our primary for its offset.
    pub(super) fn handle_own_fail(&mut self) {
        self.state.staleness.told_at = Some(self.now);
        if let Some(primary) = self.me().primary() {
            self.ping(primary);
        }
    }

    /// Records the offset in an answer to our PING, if it comes from our primary.
    pub(super) fn record_primary_offset(&mut self, id: NodeId, link: LinkId) {
        if self.me().primary() != Some(id) {
            return;
        }
        let asked_at = self.links[&link].ping_sent_at;
        let offset = self.nodes[&id].replication_offset;
        self.state.staleness.target = Some(Target { primary: id, offset, asked_at });
        // The answer may have waited in the socket while this process was stalled.
        if self.was_failed_since(asked_at) {
            self.ping(id);
        }
    }

    /// Records that this node has caught up, once it reaches the offset that its primary gave.
    pub(in crate::cluster) fn update_staleness(&mut self) {
        if let Some(target) = self.state.staleness.target
            && self.me().primary() == Some(target.primary)
            && self.data_status.data == DataState::LinkUp
            && self.data_status.offset >= target.offset
        {
            self.state.staleness.in_sync_at = target.asked_at;
        }
    }
}
