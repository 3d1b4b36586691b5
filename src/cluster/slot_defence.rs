//! Keeps a slot that we have just imported from being taken back by an old claim.
//!
//! `SETSLOT NODE` ends a move by giving the target what it believes to be the greatest epoch. But
//! the source may have a greater one that the target has not heard of, or may take one a moment
//! later for reasons of its own, while it still claims the slot. In Redis that claim wins, and the
//! target deletes the only copy of the keys. A delayed message from any earlier owner does the
//! same.
//!
//! So the target *defends* the slot against each peer until that peer has answered a PING sent
//! after the move, without claiming the slot. Until then a claim by that peer, direct or in an
//! UPDATE, makes the target take a greater epoch instead of giving the slot up. At the answer the
//! target also rises above the peer's epoch. Every claim that the peer ever made on the slot is
//! then below ours, however late it arrives.

use super::Cluster;
use super::message::Claim;
use super::names::NodeId;
use super::node::ClusterNode;
use crate::slot::{Slot, SlotSet};

/// The number of answers that still claim a slot, after which we let the epochs decide. Two nodes
/// that were both told to take one slot would otherwise raise their epochs for ever. A real source
/// gives way in the first round that it loses.
const MAX_ROUNDS: u32 = 32;

/// The slots that we defend against one peer.
#[derive(Default)]
pub(super) struct DefendedSlots {
    slots: SlotSet,
    /// The slots that were already defended when the unanswered PING was sent.
    pinged: SlotSet,
    /// The number of answers in which the peer still claimed one of them.
    rounds: u32,
}

impl DefendedSlots {
    pub(super) fn of(slots: SlotSet) -> DefendedSlots {
        DefendedSlots { slots, ..DefendedSlots::default() }
    }

    pub(super) fn slots(&self) -> &SlotSet {
        &self.slots
    }

    /// Records that a PING is being sent, whose answer will cover the current slots.
    pub(super) fn record_ping(&mut self) {
        self.pinged.clone_from(&self.slots);
    }
}

impl ClusterNode {
    /// Stops defending these slots against this node.
    pub(super) fn stop_defending(&mut self, slots: &SlotSet) {
        let Some(defended) = &mut self.defended else { return };
        defended.slots -= slots;
        defended.pinged -= slots;
        if defended.slots.is_empty() {
            self.defended = None;
        }
    }
}

impl Cluster {
    pub(super) fn defend_slot(&mut self, slot: Slot) {
        self.defend_slots(&slot.into());
    }

    /// Returns whether we still defend any of the slots against that peer.
    pub(super) fn defends_against(&self, peer: Option<&ClusterNode>, slots: &SlotSet) -> bool {
        let defended = peer.and_then(|node| node.defended.as_ref());
        defended.is_some_and(|defended| !(&defended.slots & slots).is_empty())
    }

    /// Starts defending the slots against every member outside this shard.
    pub(super) fn defend_slots(&mut self, slots: &SlotSet) {
        // A replica of this shard can claim the slots only by a proper failover.
        let is_own_replica = |node: &ClusterNode| {
            node.is_replica() && self.primary_of(node).shard == self.me().shard
        };
        for id in self.peers_where(|node| node.is_member() && !is_own_replica(node)) {
            let defended = self.node_mut(id).defended.get_or_insert_default();
            defended.slots |= slots;
            defended.rounds = 0;
        }
    }

    /// Stops defending the slots that we have since emptied for another move. There is nothing left
    /// in them to lose, and the claims that now follow may be rightful ones.
    pub(super) fn release_drained_slots(&mut self, has_keys: &dyn Fn(Slot) -> bool) {
        if self.peers().all(|node| node.defended.is_none()) {
            return;
        }
        let open = self.open_slots.keys().copied();
        let drained: SlotSet = open.filter(|&slot| !has_keys(slot)).collect();
        if !drained.is_empty() {
            for node in self.nodes.values_mut() {
                node.stop_defending(&drained);
            }
        }
    }

    /// Handles the claim with which a peer answered our PING. Returns whether the peer gave up a
    /// slot that we defend.
    pub(super) fn settle_defence(&mut self, peer: NodeId, claim: &Claim) -> bool {
        let node = self.node_mut(peer);
        let Some(defended) = &mut node.defended else { return false };
        let released = &defended.pinged - &claim.slots;
        if released != defended.pinged {
            defended.rounds += 1;
        }
        let settled =
            if defended.rounds > MAX_ROUNDS { defended.pinged.clone() } else { released.clone() };
        node.stop_defending(&settled);
        self.save_deferred |= !settled.is_empty();
        !released.is_empty()
    }

    /// Returns whether the claim outranks ours on a slot that we defend against this peer.
    ///
    /// A tie is left to the rule for collisions. Two nodes that swap slots would otherwise rise in
    /// step, and neither would ever see the greater epoch that makes it let go.
    pub(super) fn outranks_defended_slot(&self, peer: NodeId, claim: &Claim) -> bool {
        let overlaps = |defended: &DefendedSlots| !(&defended.slots & &claim.slots).is_empty();
        claim.epoch > self.me().epoch && self.nodes[&peer].defended.as_ref().is_some_and(overlaps)
    }
}
