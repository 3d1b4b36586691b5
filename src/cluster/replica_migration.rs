//! Replica migration: a primary that has lost all its replicas (an *orphaned* primary) gets one
//! from the shard that has the most.
//!
//! Each replica decides for itself, by Redis's rule, so at most one moves at a time.

use std::time::Duration;

use super::Cluster;
use super::node::{ClusterNode, Health};
use super::role::ShardRelation;

/// How long a primary must stay orphaned, which gives a failed primary's replicas time to follow
/// its successor.
const GRACE: Duration = Duration::from_secs(5);

impl Cluster {
    /// Moves this replica to an orphaned primary, if it is the one that should go.
    pub(super) fn consider_replica_migration(&mut self) {
        let Some(orphaned_primary) = self.find_orphaned_primary().map(|node| node.id) else {
            self.orphaned_primary = None;
            return;
        };
        match self.orphaned_primary {
            Some((known, since)) if known == orphaned_primary => {
                if self.now - since > GRACE && self.is_first_to_migrate() {
                    self.follow(orphaned_primary, ShardRelation::OtherShard);
                    self.orphaned_primary = None;
                }
            }
            _ => self.orphaned_primary = Some((orphaned_primary, self.now)),
        }
    }

    fn find_orphaned_primary(&self) -> Option<&ClusterNode> {
        if !(self.me().is_replica() && self.config.allow_replica_migration && self.is_up()) {
            return None;
        }
        let mut primaries =
            self.voters().filter(|node| node.may_receive_replica && !node.has_failed());
        primaries.find(|primary| self.replicas_of(primary.id).all(ClusterNode::has_failed))
    }

    /// Returns whether our shard has the most working replicas, more than
    /// `cluster-migration-barrier`, and we have the lowest id among the replicas of such shards.
    fn is_first_to_migrate(&self) -> bool {
        let working = |primary: &ClusterNode| {
            self.replicas_of(primary.id).filter(|node| node.health == Health::Up).count()
        };
        let Some(mine) = self.my_primary().filter(|node| node.health == Health::Up).map(working)
        else {
            return false;
        };
        let goes_before = |node: &ClusterNode| {
            let theirs = working(self.primary_of(node));
            node.health == Health::Up && (theirs > mine || theirs == mine && node.id < self.my_id)
        };
        mine > self.config.migration_barrier
            && !self.peers().filter(|node| node.primary().is_some()).any(goes_before)
    }
}
