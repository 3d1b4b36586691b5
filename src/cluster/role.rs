//! Whom this node replicates, and the steps between being a replica and being a primary.
//!
//! A replica owns no slot and has none open. It follows its primary's slots: when the last of them
//! goes to another node, so does the replica, and so does the primary itself.

use std::mem;

use tracing::Level;

use super::Cluster;
use super::admin::AdminError;
use super::names::{Epoch, NodeId, ShardId};
use super::node::{ClusterNode, Role};

/// Whether this node's data is a past state of its new primary's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kinship {
    SameShard,
    OtherShard,
}

impl Cluster {
    /// CLUSTER REPLICATE. `has_keys` tells whether this node holds any.
    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Result<(), AdminError> {
        let (me, primary) = (self.me(), self.find_member(name, AdminError::UnknownNode)?);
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

    /// Whether this replica was a primary, and has not been told to replicate since.
    pub fn is_demoted(&self) -> bool {
        self.is_demoted
    }

    pub(super) fn my_primary(&self) -> Option<&ClusterNode> {
        self.me().primary().map(|id| &self.nodes[&id])
    }

    pub(super) fn kinship_with(&self, primary: &ClusterNode) -> Kinship {
        match self.me().is_replica() && self.me().shard == primary.shard {
            true => Kinship::SameShard,
            false => Kinship::OtherShard,
        }
    }

    /// Takes whatever step the latest input has made possible.
    pub(super) fn review_role(&mut self) {
        self.leave_chain();
        self.review_comeback();
        self.review_manual_failover();
        self.review_election();
        self.adopt_abandoned_imports();
    }

    /// A replica feeds no other.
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

    /// Whether we have the lowest id in a ring of nodes that were told to replicate each other.
    fn leads_ring(&self) -> bool {
        let chain = std::iter::successors(self.me().primary(), |id| self.nodes[id].primary());
        chain.take(self.nodes.len()).find(|&id| id <= self.my_id) == Some(self.my_id)
    }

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
        self.nodes.values_mut().for_each(|node| node.handover = None);
        self.change_role(Role::Replica(Some(primary)), self.nodes[&primary].shard);
        self.node_mut(primary).deserves_replica = true;
    }

    /// Takes our primary's place, at an epoch that outranks its own.
    pub(super) fn replace_primary(&mut self, epoch: Epoch) {
        let Some(primary) = self.my_primary() else { return };
        let (slots, text) = (self.claim_of(primary).slots, format!("Replacing {primary}"));
        self.note(Level::WARN, format!("{text} as the primary, in epoch {epoch}"));
        self.me_mut().epoch = epoch;
        self.become_primary();
        self.assign(&slots, Some(self.my_id));
        self.reopen_inherited_slots();
    }

    /// For CLUSTER RESET.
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
        (me.role, me.shard, me.last_vote) = (role, shard, None);
        self.reroute_to(self.primary_of(self.me()).id);
        (self.election, self.manual, self.pause, self.comeback) = (None, None, None, None);
        self.adoptable = Default::default();
        self.update_my_offset();
        self.has_news = true;
    }

    /// Our shard's last slot has gone to a node that was not one of its replicas. `is_lookalike`
    /// says that it took all that it has from us in one step, as a successor would.
    pub(super) fn follow_last_slot(&mut self, taker: NodeId, is_lookalike: bool) {
        let heir = self.voters().find(|node| node.shard == self.me().shard);
        // A shard that is importing has keys, and will soon have slots again.
        let may_leave =
            (is_lookalike || self.config.allow_replica_migration) && !self.is_importing();
        if let Some(primary) = heir.or(may_leave.then(|| &self.nodes[&taker])) {
            self.follow(primary.id, self.kinship_with(primary));
        }
    }
}
