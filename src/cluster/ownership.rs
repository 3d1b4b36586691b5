//! The slot map, and the config epochs that settle rival claims on it.
//!
//! A claim wins a slot that has no owner, or whose owner has a lower epoch, or whose owner no
//! longer claims it. That last slot stays mapped meanwhile, so that clients see no gap, but is
//! *unconfirmed*. We never vouch for it in an UPDATE: pairing a node's new epoch with a slot that
//! it gave away would make the real owner drop its keys.

use tracing::Level;

use super::Cluster;
use super::links::LinkId;
use super::message::{Body, Claim, Header};
use super::names::{Epoch, NodeId};
use super::node::{ClusterNode, Role};
use super::role::ShardRelation;
use crate::slot::SlotSet;

/// A slot in a key-by-key move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OpenSlot {
    /// MIGRATING, which is always a slot of ours.
    MigratingTo(NodeId),
    /// IMPORTING, which is never a slot of ours.
    ImportingFrom(NodeId),
}

impl OpenSlot {
    /// Returns the node at the other end of the move.
    pub(super) fn partner(self) -> NodeId {
        let (OpenSlot::MigratingTo(id) | OpenSlot::ImportingFrom(id)) = self;
        id
    }
}

impl Cluster {
    /// Applies the role and the claim that a heartbeat's header gives for its sender.
    pub(super) fn handle_role_and_claim(
        &mut self,
        link: LinkId,
        header: &Header,
        ping_epoch: Option<Epoch>,
    ) {
        let Header { sender, claim, .. } = header;
        let node = &self.nodes[sender];
        // A lower epoch marks a message that was overtaken, unless we asked for it after learning
        // the higher one: then the node has really gone back, say to an older `nodes.conf`.
        // Any promotion comes with a greater epoch than the replica last gave.
        let is_old = claim.epoch < node.epoch || claim.epoch == node.epoch && node.is_replica();
        let is_overtaken = is_old && ping_epoch != Some(node.epoch);
        // A replica gives its primary's epoch, which may well be below the one it had itself,
        // unless that primary is its own successor.
        let primary = header.primary.and_then(|id| self.nodes.get(&id));
        let names_its_shard =
            primary.is_some_and(|peer| peer.shard == node.shard) && !node.is_replica();
        if is_overtaken && (header.primary.is_none() || node.is_voter() || names_its_shard) {
            return;
        }
        let has_released =
            ping_epoch.is_some() && !self.may_be_replaced() && self.settle_defence(*sender, claim);
        match header.primary {
            Some(primary) => {
                self.handle_replica_role(*sender, primary, claim);
                // It would make that claim its own if it were promoted.
                if self.outranks_defended_slot(*sender, claim) {
                    self.bump_epoch_above(claim.epoch);
                }
            }
            None => {
                self.handle_claim(*sender, claim);
                // An epoch collision: of two primaries with one epoch, the one with the lower id
                // takes a new one.
                let collides = claim.epoch == self.me().epoch && self.my_id < *sender;
                if has_released || collides || self.outranks_defended_slot(*sender, claim) {
                    self.bump_epoch_above(claim.epoch);
                }
            }
        }
        self.correct_stale_claim(link, header);
    }

    /// Handles an UPDATE, in which a third node tells us of the owner's claim.
    pub(super) fn handle_update(&mut self, owner: NodeId, claim: &Claim) {
        if owner == self.my_id || !self.nodes.get(&owner).is_some_and(ClusterNode::is_member) {
            return;
        }
        if claim.epoch > self.nodes[&owner].epoch {
            self.handle_claim(owner, claim);
        }
        if self.outranks_defended_slot(owner, claim) {
            self.bump_epoch_above(claim.epoch);
        }
    }

    /// Applies a claim and, if it turns this node into a replica, tells the peers who replaced it.
    fn handle_claim(&mut self, claimant: NodeId, claim: &Claim) {
        let former_header = if self.me().is_voter() { Some(self.header()) } else { None };
        self.apply_claim(claimant, claim);
        if let Some(header) = former_header
            && self.me().is_replica()
        {
            self.introduce_successor(claimant, &header);
        }
    }

    /// Sends an UPDATE about our successor on every link, ahead of our next heartbeat.
    ///
    /// Redis 7.0 unmaps the slots of a node that turns replica, and is down until it hears of their
    /// new owner. The UPDATE goes under our former header: a replica's gives the successor's epoch,
    /// which Redis would take for ours, and then the successor would not outrank us.
    fn introduce_successor(&mut self, successor: NodeId, former: &Header) {
        let update = Body::Update(successor, self.claim_of(&self.nodes[&successor]));
        let others = self.peers().filter(|peer| peer.is_member() && peer.id != successor);
        for link in
            others.flat_map(|peer| [peer.outbound, peer.inbound]).flatten().collect::<Vec<_>>()
        {
            self.send_as(former, link, update.clone());
        }
    }

    /// Gives the claimant the slots that it wins, and follows it if it has replaced our shard's
    /// primary.
    fn apply_claim(&mut self, claimant: NodeId, claim: &Claim) {
        let node = &self.nodes[&claimant];
        let former_primary = if claim.epoch > node.epoch { node.primary() } else { None };
        self.set_role(claimant, Role::Primary);
        let mut won = self.slots_won(claimant, claim);
        // A primary may take a new epoch just as its replica is elected in that very one.
        if let Some(primary) = former_primary.map(|id| &self.nodes[&id])
            && primary.epoch == claim.epoch
        {
            won |= &(&primary.slots & &claim.slots);
        }
        let replaced = former_primary.filter(|&id| self.is_replaced(id, claim, &won));
        let our_primary = self.primary_of(self.me());
        let our_primary_id = our_primary.id;
        let taken = &won & &our_primary.slots;
        if let Some(replaced) = replaced {
            self.redirect_moves(replaced, claimant);
        } else if let Some(primary) = former_primary.map(|id| &self.nodes[&id])
            && !primary.is_voter()
            && claim.epoch > primary.epoch
        {
            // We may have missed the failure of a target that has no slots yet.
            self.redirect_slot_moves(primary.id, claimant);
        }
        if replaced == Some(our_primary_id) && self.is_left_with_nothing(&won) {
            self.follow(claimant, ShardRelation::SameShard);
            return self.assign(&won, Some(claimant));
        }
        // The end of a move is routine, and a rebalance has thousands, so it is no cause for a
        // warning.
        let is_open = |slot| {
            self.open_slots.contains_key(&slot)
                || self.primary_open_slots.open.contains_key(&slot)
                || self.is_offering(slot)
        };
        let is_expected = taken.iter().all(is_open);
        if our_primary_id == self.my_id && !taken.is_empty() {
            let level = if is_expected { Level::DEBUG } else { Level::WARN };
            self.log(level, format!("Node {} took over slots {taken:?}", self.nodes[&claimant]));
            self.route_changes.lost |= &taken;
        }
        self.assign(&won, Some(claimant));
        if !taken.is_empty() && !self.nodes[&our_primary_id].is_voter() {
            self.follow_last_slot(claimant, !is_expected && taken == claim.slots);
        }
    }

    /// Returns whether a replica that has turned primary did so in its primary's place, and not by
    /// a reset.
    fn is_replaced(&self, primary: NodeId, claim: &Claim, won: &SlotSet) -> bool {
        let node = &self.nodes[&primary];
        let expects_failover = node.has_failed()
            || primary == self.my_id && (self.write_pause.is_some() || self.is_importing());
        if node.is_voter() {
            !(won & &node.slots).is_empty()
        } else {
            expects_failover && claim.epoch > node.epoch && !node.is_replica()
        }
    }

    /// Returns whether a successor that wins these slots leaves our shard's primary none of its
    /// own. The successor also takes over the slots that were still being defended.
    fn is_left_with_nothing(&self, won: &SlotSet) -> bool {
        let rest = &self.claim_of(self.primary_of(self.me())).slots - won;
        self.me().is_replica() || (&rest - &self.unfinished_moves().defended).is_empty()
    }

    /// Records the claim's epoch and what it leaves out, and returns the slots that it gains.
    fn slots_won(&mut self, claimant: NodeId, claim: &Claim) -> SlotSet {
        self.observe_epoch(claim.epoch);
        if self.nodes[&claimant].epoch != claim.epoch {
            self.node_mut(claimant).epoch = claim.epoch;
            self.request_save();
        }
        let node = &self.nodes[&claimant];
        if node.slots == claim.slots && self.unconfirmed.is_empty() {
            return SlotSet::default();
        }
        self.unconfirmed |= &node.slots;
        self.unconfirmed -= &(&node.slots & &claim.slots);

        let mut won = &claim.slots - &node.slots;
        if won.is_empty() {
            return won;
        }
        for rival in self.voters().filter(|rival| rival.epoch >= claim.epoch) {
            won -= &(&rival.slots - &self.unconfirmed);
        }
        if let Some(defended) = &node.defended {
            won -= defended.slots();
        }
        won
    }

    /// Records that the node `id` is a replica of `primary`, and takes away any slots that it had.
    fn handle_replica_role(&mut self, id: NodeId, primary: NodeId, claim: &Claim) {
        let is_known =
            primary != id && self.nodes.get(&primary).is_some_and(ClusterNode::is_member);
        if self.nodes[&id].role == Role::Primary {
            // Its successor's own claim may be a moment behind. Until then the slots go there on
            // this node's word, since slots without an owner would take the cluster down.
            if is_known && primary != self.my_id && self.nodes[&primary].primary() == Some(id) {
                let slots = &self.nodes[&id].slots & &claim.slots;
                self.handle_update(primary, &Claim { epoch: claim.epoch, slots });
                self.set_role(primary, Role::Primary);
                self.redirect_moves(id, primary);
            }
            if is_known && primary != self.my_id && self.nodes[&primary].role == Role::Primary {
                let passed_on = &self.nodes[&id].slots & &claim.slots;
                self.assign(&passed_on, Some(primary));
                self.unconfirmed |= &passed_on;
            }
            self.assign(&self.nodes[&id].slots.clone(), None);
        }
        self.set_role(id, Role::Replica(is_known.then_some(primary)));
        let node = self.node_mut(id);
        node.epoch = node.epoch.max(claim.epoch);
        if primary == self.my_id {
            // It will claim our slots only by a proper failover.
            self.node_mut(id).defended = None;
        }
    }

    fn set_role(&mut self, id: NodeId, role: Role) {
        let node = &self.nodes[&id];
        if node.role != role {
            // A promoted replica stays in the shard that it served.
            let shard = self.primary_of(node).shard;
            let node = self.node_mut(id);
            node.role = role;
            node.shard = shard;
            node.last_vote = None;
            node.requested_votes_at = None;
            node.promises.voted_for_at = None;
            self.node_mut(self.primary_of(&self.nodes[&id]).id).may_receive_replica = true;
            self.request_save();
        }
    }

    /// Sends an UPDATE about one owner that outranks the sender's claim. If there are more, the
    /// sender's next heartbeat brings the next.
    fn correct_stale_claim(&mut self, link: LinkId, header: &Header) {
        let claimant = self.primary_of(&self.nodes[&header.sender]);
        if claimant.slots != header.claim.slots {
            let slots = &header.claim.slots - &claimant.slots;
            self.send_update(link, &Claim { epoch: header.claim.epoch, slots });
        }
    }

    pub(super) fn send_update(&mut self, link: LinkId, stale: &Claim) {
        if let Some(owner) = self.outranking_owner(stale) {
            self.send(link, Body::Update(owner.id, self.claim_of(owner)));
        }
    }

    /// Returns a node that owns one of the claimed slots at a greater epoch.
    pub(super) fn outranking_owner(&self, claim: &Claim) -> Option<&ClusterNode> {
        let disputed = &claim.slots - &self.unconfirmed;
        self.voters().find(|peer| peer.epoch > claim.epoch && !(&peer.slots & &disputed).is_empty())
    }

    /// Returns a primary's claim, without the slots that are unconfirmed.
    pub(super) fn claim_of(&self, primary: &ClusterNode) -> Claim {
        Claim { epoch: primary.epoch, slots: &primary.slots - &self.unconfirmed }
    }

    /// Gives the slots to `owner`, or leaves them unassigned. All changes of owner go through here.
    pub(super) fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        if slots.is_empty() {
            return;
        }
        let is_mine = owner == Some(self.my_id);
        if is_mine || !(slots & &self.me().slots).is_empty() {
            self.request_save();
        } else {
            // After a restart we would learn again what others own, so this save holds up no
            // message.
            self.save_deferred = true;
        }
        let has_replicas = self.nodes.values().any(ClusterNode::is_replica);
        for node in self.nodes.values_mut() {
            if Some(node.id) == owner {
                node.may_receive_replica |= has_replicas && node.slots.is_empty();
                node.slots |= slots;
            } else {
                node.slots -= slots;
            }
            if !is_mine {
                node.stop_defending(slots);
            }
        }
        self.open_slots.retain(|&slot, open| {
            !slots.contains(slot) || is_mine == matches!(open, OpenSlot::MigratingTo(_))
        });
        self.closed_slots.retain(|&slot, _| !slots.contains(slot));
        self.unconfirmed -= slots;
        self.route_changes.changed |= slots;
    }

    /// Unassigns a node's slots, and closes the moves to and from it.
    pub(super) fn unassign_slots_of(&mut self, id: NodeId) {
        self.reroute_to(id);
        self.open_slots.retain(|_, open| open.partner() != id);
        self.assign(&self.nodes[&id].slots.clone(), None);
    }

    /// Records that the route of every slot that leads to this node has changed.
    pub(super) fn reroute_to(&mut self, id: NodeId) {
        self.route_changes.changed |= &self.nodes[&id].slots;
        let open = self.open_slots.iter().chain(&self.primary_open_slots.open);
        for (&slot, _) in open.filter(|(_, open)| open.partner() == id) {
            self.route_changes.changed.insert(slot);
        }
        self.request_save();
    }

    /// Keeps the current epoch at or above every epoch that we know of.
    pub(super) fn observe_epoch(&mut self, epoch: Epoch) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.request_save();
        }
    }

    /// Makes our config epoch greater than `rival`, by taking a new one without a vote. Returns
    /// whether that was needed, and possible.
    pub(super) fn bump_epoch_above(&mut self, rival: Epoch) -> bool {
        let Some(next) = self.current_epoch.next() else { return false };
        if self.me().epoch > rival || self.me().is_replica() || self.may_be_replaced() {
            return false;
        }
        self.observe_epoch(next);
        self.me_mut().epoch = next;
        self.log(Level::DEBUG, format!("The config epoch is now {next}"));
        self.broadcast_pending = true;
        true
    }
}
