//! Read-only queries of this node's view: routes, shards and CLUSTER INFO.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::RangeInclusive;

use super::Cluster;
use super::links::BusLink;
use super::message::MessageType;
use super::names::{Host, NodeId};
use super::node::{ClusterNode, Health};
use super::ownership::OpenSlot;
use crate::slot::{Slot, SlotSet};

/// Where a slot's keys are served.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    Unassigned,
    Owned,
    /// The slot is ours, but requests must wait while its handover is being decided.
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
        let Some(owner) = self.owner(slot).filter(|owner| !self.has_unknown_address(owner)) else {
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

    /// Returns whether a primary has a reason to hold keys of the slot, even if its owner has not
    /// been found.
    pub fn may_hold_keys(&self, slot: Slot) -> bool {
        self.me().slots.contains(slot)
            || self.open_slots.contains_key(&slot)
            || self.is_receiving(slot)
    }

    pub fn owner(&self, slot: Slot) -> Option<&ClusterNode> {
        self.nodes.values().find(|node| node.slots.contains(slot))
    }

    /// Returns every range of slots with its owner, in slot order, leaving out owners that clients
    /// cannot reach.
    pub fn slot_ranges(&self) -> Vec<(RangeInclusive<Slot>, &ClusterNode)> {
        let owners = self.voters().filter(|node| !self.has_unknown_address(node));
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

    /// Returns the primaries that have not failed, with or without slots, in order of their ids.
    pub fn working_primaries(&self) -> impl Iterator<Item = &ClusterNode> {
        self.nodes
            .values()
            .filter(|node| node.is_member() && !node.is_replica() && !node.has_failed())
    }

    /// Returns the slots of this node, or of its primary if it is a replica.
    pub fn shard_slots(&self) -> &SlotSet {
        &self.primary_of(self.me()).slots
    }

    /// Returns the reason why this is a bad time to move slots, if there is one. A failed node that
    /// has no slots is none.
    pub fn obstacle_to_moves(&self) -> Option<String> {
        let is_unreachable = |node: &&ClusterNode| {
            node.health == Health::Suspected || (node.has_failed() && node.is_voter())
        };
        if let Some(node) = self.nodes.values().find(is_unreachable) {
            return Some(format!("{node} does not answer"));
        }
        if let Some(slot) = self.open_slots.keys().next() {
            return Some(format!("slot {slot} is open"));
        }
        if !self.is_up() {
            return Some("the cluster is down".into());
        }
        None
    }

    /// Returns the addresses of the replicas that could take over from this node, the most advanced
    /// first.
    pub fn failover_candidates(&self) -> Vec<(Host, u16)> {
        if !self.me().is_voter() {
            return Vec::new();
        }
        let is_able = |node: &&ClusterNode| {
            node.health == Health::Up && !node.no_failover && node.is_address_confirmed
        };
        let mut replicas: Vec<_> = self.replicas_of(self.my_id).filter(is_able).collect();
        replicas.sort_by_key(|node| std::cmp::Reverse(node.replication_offset));
        replicas
            .iter()
            .filter_map(|node| Some((node.address.ip.clone()?, node.address.port)))
            .collect()
    }

    /// Returns the node's primary, or the node itself if it has none that we know.
    pub(super) fn primary_of<'a>(&'a self, node: &'a ClusterNode) -> &'a ClusterNode {
        node.primary().map_or(node, |primary| &self.nodes[&primary])
    }

    /// Returns the nodes of each shard, starting with the one that has its slots.
    pub fn shards(&self) -> Vec<Vec<&ClusterNode>> {
        let owners: BTreeMap<_, _> = self.voters().map(|node| (node.shard, node)).collect();
        let mut shards = BTreeMap::new();
        for node in self.nodes.values().filter(|node| node.is_member()) {
            let primary = self.primary_of(node);
            // A primary that was replaced stays with its shard while it is away.
            let head = match owners.get(&primary.shard) {
                Some(&successor) if !primary.is_voter() => successor,
                _ => primary,
            };
            let shard = shards.entry(head.id).or_insert_with(|| vec![head]);
            if node.id != head.id {
                shard.push(node);
            }
        }
        let mut shards: Vec<_> = shards.into_values().collect();
        shards.sort_by_key(|shard| (!shard[0].is_voter(), shard[0].slots.iter().next()));
        shards
    }

    /// Returns the links to and from known nodes.
    pub fn links(&self) -> impl Iterator<Item = (NodeId, &BusLink)> {
        let links = |node: &ClusterNode| [node.outbound, node.inbound].into_iter().flatten();
        self.peers().flat_map(move |node| links(node).map(|link| (node.id, &self.links[&link])))
    }

    /// Returns the text of `CLUSTER INFO`.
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
        for (way, counts) in
            [("sent", &self.bus_stats.sent), ("received", &self.bus_stats.received)]
        {
            for (kind, count) in
                MessageType::NAMES.iter().zip(counts).filter(|(_, count)| **count > 0)
            {
                field(&format!("cluster_stats_messages_{kind}_{way}"), count);
            }
            field(&format!("cluster_stats_messages_{way}"), &counts.iter().sum::<u64>());
        }
        field("total_cluster_links_buffer_limit_exceeded", &self.bus_stats.overflowed_links);
        text
    }
}
