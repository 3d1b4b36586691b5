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
pub(super) enum ShardRelation {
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
        if !me.is_replica() && (has_keys || me.is_voter()) {
            return Err(AdminError::NotEmpty);
        }
        if me.primary() != Some(primary.id) {
            self.follow(primary.id, self.relation_to(primary));
        }
        self.is_demoted = false;
        Ok(())
    }

    /// CLUSTER REPLICATE NO ONE. Returns whether this node was a replica.
    pub fn stop_replicating(&mut self) -> bool {
        if !self.me().is_replica() {
            return false;
        }
        self.log(Level::INFO, "Now an empty primary, as CLUSTER REPLICATE NO ONE asked".into());
        self.leave_shard();
        true
    }

    /// Returns whether this replica was a primary, and has not been told to replicate since.
    pub fn is_demoted(&self) -> bool {
        self.is_demoted
    }

    pub(super) fn my_primary(&self) -> Option<&ClusterNode> {
        self.me().primary().map(|id| &self.nodes[&id])
    }

    pub(super) fn relation_to(&self, primary: &ClusterNode) -> ShardRelation {
        if self.me().is_replica() && self.me().shard == primary.shard {
            ShardRelation::SameShard
        } else {
            ShardRelation::OtherShard
        }
    }

    /// Takes whatever step toward a change of role the latest input has made possible.
    pub(super) fn update_role(&mut self) {
        self.leave_chain();
        self.update_restart_guard();
        self.update_manual_failover();
        self.update_election();
        self.finish_resumed_imports();
    }

    /// Follows our primary's own primary, if it has one, since a replica feeds no other replica.
    fn leave_chain(&mut self) {
        let Some(primary) = self.my_primary() else { return };
        match primary.primary().map(|id| &self.nodes[&id]) {
            Some(head) if !head.is_replica() => self.follow(head.id, self.relation_to(head)),
            Some(_) if self.leads_ring() => {
                self.log(Level::WARN, format!("Node {primary} replicates this node in its turn"));
                self.become_primary();
                self.resume_primary_moves();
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
    pub(super) fn follow(&mut self, primary: NodeId, relation: ShardRelation) {
        self.log(Level::INFO, format!("Now a replica of {}", self.nodes[&primary]));
        self.is_demoted |= !self.me().is_replica();
        if relation == ShardRelation::OtherShard {
            self.start_data_generation();
            self.primary_open_slots = Default::default();
        } else if !self.me().is_replica() {
            self.primary_open_slots = self.unfinished_moves();
        }
        self.assign(&self.me().slots.clone(), None);
        self.route_changes.changed |= &mem::take(&mut self.open_slots).into_keys().collect();
        for node in self.nodes.values_mut() {
            node.defended = None;
        }
        self.change_role(Role::Replica(Some(primary)), self.nodes[&primary].shard);
        self.node_mut(primary).may_receive_replica = true;
    }

    /// Takes our primary's place, at an epoch that outranks its own.
    pub(super) fn replace_primary(&mut self, epoch: Epoch) {
        let Some(primary) = self.my_primary() else { return };
        let slots = self.claim_of(primary).slots;
        self.log(Level::WARN, format!("Replacing {primary} as the primary, in epoch {epoch}"));
        self.me_mut().epoch = epoch;
        self.become_primary();
        self.assign(&slots, Some(self.my_id));
        self.resume_primary_moves();
    }

    /// Makes this replica the empty primary of a new shard.
    pub(super) fn leave_shard(&mut self) {
        self.start_data_generation();
        self.primary_open_slots = Default::default();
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
        self.manual_failover = None;
        self.write_pause = None;
        self.restart_guard = None;
        self.resumed_imports = Default::default();
        self.update_my_offset();
        self.broadcast_pending = true;
    }

    /// Follows another primary, if we may, now that our shard's last slot has gone to `taker`,
    /// which was not one of its replicas. `looks_like_failover` says that `taker` got all its slots
    /// from us in one step, as in a failover.
    pub(super) fn follow_last_slot(&mut self, taker: NodeId, looks_like_failover: bool) {
        let successor = self.voters().find(|node| node.shard == self.me().shard);
        // A shard that is importing has keys, and will soon have slots again.
        let may_leave =
            (looks_like_failover || self.config.allow_replica_migration) && !self.is_importing();
        let primary = match successor {
            Some(successor) => successor,
            None if may_leave => &self.nodes[&taker],
            None => return,
        };
        self.follow(primary.id, self.relation_to(primary));
    }
}
