//! This node's role: which primary it replicates, and the steps between being a replica and being a
//! primary.
//!
//! A replica owns no slot and has none open. It follows its primary's slots: when the last of them
//! goes to another node, so does the replica, and so does the primary itself.

use std::mem;

use tracing::Level;

use super::Cluster;
use super::admin::AdminError;
use super::names::{Epoch, NodeId, ShardId};
use super::node::{ClusterNode, Role};

/// Whether a new primary is of this node's own shard, in which case this node's data is a past
/// state of that primary's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kinship {
    SameShard,
    OtherShard,
}

impl Cluster {
    /// CLUSTER REPLICATE. `has_keys` tells whether this node holds any key.
    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Result<(), AdminError> {
        let me = self.me();
        let primary = self.find_member(name, AdminError::UnknownNode)?;
        if primary.id == me.id {
            return Err(AdminError::ReplicateMyself);
        }
        if primary.is_replica() {
            return Err(AdminError::ReplicateReplica);
        }
        if !me.is_replica() && (has_keys || me.has_vote()) {
            return Err(AdminError::NotEmpty);
        }
        if me.primary() != Some(primary.id) {
            self.follow(primary.id, self.kinship_with(primary));
        }
        self.is_demoted = false;
        Ok(())
    }

    /// Returns whether this replica was a primary, and has not been told to replicate since.
    pub fn is_demoted(&self) -> bool {
        self.is_demoted
    }

    pub(super) fn my_primary(&self) -> Option<&ClusterNode> {
        self.me().primary().map(|id| &self.nodes[&id])
    }

    pub(super) fn kinship_with(&self, primary: &ClusterNode) -> Kinship {
        if self.me().is_replica() && self.me().shard == primary.shard {
            Kinship::SameShard
        } else {
            Kinship::OtherShard
        }
    }

    /// Takes whatever step toward a change of role the latest input has made possible.
    pub(super) fn review_role(&mut self) {
        self.leave_chain();
        self.review_comeback();
        self.review_manual_failover();
        self.review_election();
        self.adopt_abandoned_imports();
    }

    /// Follows our primary's own primary, if it has one, since a replica feeds no other replica.
    fn leave_chain(&mut self) {
        let Some(primary) = self.my_primary() else { return };
        match primary.primary().map(|id| &self.nodes[&id]) {
            Some(head) if !head.is_replica() => self.follow(head.id, self.kinship_with(head)),
            Some(_) if self.leads_ring() => {
                self.note(Level::WARN, format!("Node {primary} replicates this node in its turn"));
                self.become_primary();
                self.reopen_inherited_slots();
            }
            None if !primary.is_replica() && primary.shard != self.me().shard => {
                self.me_mut().shard = primary.shard;
                self.request_save();
            }
            _ => {}
        }
    }

    /// Returns whether we have the lowest id in a ring of nodes that were told to replicate each
    /// other.
    fn leads_ring(&self) -> bool {
        let chain = std::iter::successors(self.me().primary(), |id| self.nodes[id].primary());
        chain.take(self.nodes.len()).find(|&id| id <= self.my_id) == Some(self.my_id)
    }

    /// Makes this node a replica of `primary`.
    pub(super) fn follow(&mut self, primary: NodeId, kinship: Kinship) {
        self.note(Level::INFO, format!("Now a replica of {}", self.nodes[&primary]));
        self.is_demoted |= !self.me().is_replica();
        if kinship == Kinship::OtherShard {
            self.begin_lineage();
            self.inherited = Default::default();
        } else if !self.me().is_replica() {
            self.inherited = self.open_slots();
        }
        self.assign(&self.me().slots.clone(), None);
        self.route_changes.changed |= &mem::take(&mut self.open_slots).into_keys().collect();
        for node in self.nodes.values_mut() {
            node.handover = None;
        }
        self.change_role(Role::Replica(Some(primary)), self.nodes[&primary].shard);
        self.node_mut(primary).deserves_replica = true;
    }

    /// Takes our primary's place, at an epoch that outranks its own.
    pub(super) fn replace_primary(&mut self, epoch: Epoch) {
        let Some(primary) = self.my_primary() else { return };
        let slots = self.claim_of(primary).slots;
        self.note(Level::WARN, format!("Replacing {primary} as the primary, in epoch {epoch}"));
        self.me_mut().epoch = epoch;
        self.become_primary();
        self.assign(&slots, Some(self.my_id));
        self.reopen_inherited_slots();
    }

    /// Makes this replica the empty primary of a new shard, for CLUSTER RESET.
    pub(super) fn leave_shard(&mut self) {
        self.begin_lineage();
        self.inherited = Default::default();
        let shard = ShardId::random(&mut self.rng);
        self.change_role(Role::Primary, shard);
    }

    fn become_primary(&mut self) {
        self.change_role(Role::Primary, self.me().shard);
    }

    fn change_role(&mut self, role: Role, shard: ShardId) {
        self.reroute_to(self.primary_of(self.me()).id);
        let me = self.me_mut();
        me.role = role;
        me.shard = shard;
        me.last_vote = None;
        self.reroute_to(self.primary_of(self.me()).id);
        self.election = None;
        self.manual = None;
        self.pause = None;
        self.comeback = None;
        self.adoptable = Default::default();
        self.update_my_offset();
        self.has_news = true;
    }

    /// Follows another primary, if we may, now that our shard's last slot has gone to `taker`,
    /// which was not one of its replicas. `is_lookalike` says that `taker` got all its slots from
    /// us in one step, as in a failover.
    pub(super) fn follow_last_slot(&mut self, taker: NodeId, is_lookalike: bool) {
        let successor = self.voters().find(|node| node.shard == self.me().shard);
        // A shard that is importing has keys, and will soon have slots again.
        let may_leave =
            (is_lookalike || self.config.allow_replica_migration) && !self.is_importing();
        let primary = match successor {
            Some(successor) => successor,
            None if may_leave => &self.nodes[&taker],
            None => return,
        };
        self.follow(primary.id, self.kinship_with(primary));
    }
}
