//! Questions about the cluster, answered from this node's view.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::RangeInclusive;

use super::Cluster;
use super::links::Link;
use super::message::Kind;
use super::names::{Host, NodeId};
use super::node::{ClusterNode, Health};
use super::ownership::OpenSlot;
use crate::slot::{Slot, SlotSet};

/// Where a slot's keys are served.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    Unassigned,
    Owned,
    /// Its hand-over is being decided.
    Withheld,
    Migrating {
        to: &'a ClusterNode,
    },
    Importing {
        owner: &'a ClusterNode,
    },
    /// The owner is this node's primary.
    Replicated {
        owner: &'a ClusterNode,
    },
    Elsewhere {
        owner: &'a ClusterNode,
    },
}

impl Cluster {
    pub fn route(&self, slot: Slot) -> Route<'_> {
        let Some(owner) = self.owner(slot).filter(|owner| !self.is_lost(owner)) else {
            return Route::Unassigned;
        };
        match self.open_slots.get(&slot) {
            _ if owner.id == self.my_id && self.is_withheld(slot) => Route::Withheld,
            Some(OpenSlot::MigratingTo(target)) => Route::Migrating { to: &self.nodes[target] },
            Some(OpenSlot::ImportingFrom(_)) => Route::Importing { owner },
            None if owner.id == self.my_id => Route::Owned,
            None if self.me().primary() == Some(owner.id) => Route::Replicated { owner },
            None => Route::Elsewhere { owner },
        }
    }

    pub fn has_owner(&self, slot: Slot) -> bool {
        self.owner(slot).is_some()
    }

    /// Whether a primary has a reason to hold keys of the slot, even if its owner has not been found.
    pub fn may_hold_keys(&self, slot: Slot) -> bool {
        self.me().slots.contains(slot)
            || self.open_slots.contains_key(&slot)
            || self.is_receiving(slot)
    }

    pub fn owner(&self, slot: Slot) -> Option<&ClusterNode> {
        self.nodes.values().find(|node| node.slots.contains(slot))
    }

    /// Every run of slots with its owner, in slot order, unless clients cannot reach that.
    pub fn slot_ranges(&self) -> Vec<(RangeInclusive<Slot>, &ClusterNode)> {
        let owners = self.voters().filter(|node| !self.is_lost(node));
        let runs = owners.flat_map(|node| node.slots.ranges().map(move |run| (run, node)));
        let mut runs: Vec<_> = runs.collect();
        runs.sort_by_key(|(run, _)| *run.start());
        runs
    }

    pub fn node(&self, id: NodeId) -> Option<&ClusterNode> {
        self.nodes.get(&id)
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &ClusterNode> {
        self.nodes.values().filter(move |node| node.primary() == Some(primary))
    }

    /// The primaries that have not failed, with or without slots, in order of their ids.
    pub fn working_primaries(&self) -> impl Iterator<Item = &ClusterNode> {
        self.nodes.values().filter(|it| it.is_member() && !it.is_replica() && !it.has_failed())
    }

    /// Those of this node, or of its primary.
    pub fn shard_slots(&self) -> &SlotSet {
        &self.primary_of(self.me()).slots
    }

    /// What makes this a bad time to move slots. A failed node without any does not.
    pub fn trouble(&self) -> Option<String> {
        let is_ailing = |it: &&ClusterNode| {
            it.health == Health::Suspected || (it.has_failed() && it.has_vote())
        };
        let ailing = self.nodes.values().find(is_ailing).map(|it| format!("{it} does not answer"));
        let open = || self.open_slots.keys().next().map(|slot| format!("slot {slot} is open"));
        ailing.or_else(open).or_else(|| (!self.is_up()).then(|| "the cluster is down".into()))
    }

    /// Where the replicas are that could take over from this node, the most advanced first.
    pub fn heirs(&self) -> Vec<(Host, u16)> {
        let is_able = |node: &&ClusterNode| node.health == Health::Up && !node.never_fails_over;
        let mut heirs: Vec<_> = self.replicas_of(self.my_id).filter(is_able).collect();
        heirs.retain(|node| node.is_located && self.me().has_vote());
        heirs.sort_by_key(|node| std::cmp::Reverse(node.replication_offset));
        heirs
            .iter()
            .filter_map(|node| Some((node.address.ip.clone()?, node.address.port)))
            .collect()
    }

    /// The node's primary, or the node itself if it has none that we know.
    pub(super) fn primary_of<'a>(&'a self, node: &'a ClusterNode) -> &'a ClusterNode {
        node.primary().map_or(node, |primary| &self.nodes[&primary])
    }

    /// The nodes of each shard, starting with the one that has its slots.
    pub fn shards(&self) -> Vec<Vec<&ClusterNode>> {
        let owners: BTreeMap<_, _> = self.voters().map(|node| (node.shard, node)).collect();
        let mut shards = BTreeMap::new();
        for node in self.nodes.values().filter(|node| node.is_member()) {
            let primary = self.primary_of(node);
            // A primary that was replaced stays with its shard while it is away.
            let successor = owners.get(&primary.shard).filter(|_| !primary.has_vote());
            let head = successor.copied().unwrap_or(primary);
            let shard = shards.entry(head.id).or_insert_with(|| vec![head]);
            if node.id != head.id {
                shard.push(node);
            }
        }
        let mut shards: Vec<_> = shards.into_values().collect();
        shards.sort_by_key(|shard| (!shard[0].has_vote(), shard[0].slots.iter().next()));
        shards
    }

    /// The links to and from known nodes.
    pub fn links(&self) -> impl Iterator<Item = (NodeId, &Link)> {
        let links = |node: &ClusterNode| [node.outbound, node.inbound].into_iter().flatten();
        self.peers().flat_map(move |node| links(node).map(|link| (node.id, &self.links[&link])))
    }

    /// The text of `CLUSTER INFO`.
    pub fn info(&self) -> String {
        let slots = |test: fn(&ClusterNode) -> bool| -> usize {
            self.voters().filter(|node| test(node)).map(|node| node.slots.len()).sum()
        };
        let mut text = String::new();
        let mut field = |name: &str, value: &dyn std::fmt::Display| {
            let _ = write!(text, "{name}:{value}\r\n");
        };
        field("cluster_state", &if self.is_up() { "ok" } else { "fail" });
        field("cluster_slots_assigned", &slots(|_| true));
        field("cluster_slots_ok", &slots(|node| node.health == Health::Up));
        field("cluster_slots_pfail", &slots(|node| node.health == Health::Suspected));
        field("cluster_slots_fail", &slots(ClusterNode::has_failed));
        field("cluster_known_nodes", &self.nodes.len());
        field("cluster_size", &self.voters().count());
        field("cluster_current_epoch", &self.current_epoch);
        field("cluster_my_epoch", &self.primary_of(self.me()).epoch);
        for (way, counts) in [("sent", &self.traffic.sent), ("received", &self.traffic.received)] {
            for (kind, count) in Kind::NAMES.iter().zip(counts).filter(|(_, count)| **count > 0) {
                field(&format!("cluster_stats_messages_{kind}_{way}"), count);
            }
            field(&format!("cluster_stats_messages_{way}"), &counts.iter().sum::<u64>());
        }
        field("total_cluster_links_buffer_limit_exceeded", &self.traffic.overflowed_links);
        text
    }
}
