//! The source's steps in a whole-slot move.

use super::stage::{MoveOutcome, MoveStage};
use super::{SlotMove, SlotMoveId};
use crate::cluster::Cluster;
use crate::cluster::admin::AdminError;
use crate::cluster::names::NodeId;
use crate::cluster::node::Health;
use crate::cluster::ownership::OpenSlot;
use crate::slot::SlotSet;

impl Cluster {
    /// CLUSTER MIGRATESLOTS: begins one move for each set of slots and id of a target. If any is
    /// refused, none begins.
    pub fn begin_exports(
        &mut self,
        orders: Vec<(SlotSet, &[u8])>,
    ) -> Result<Vec<SlotMoveId>, AdminError> {
        if self.me().is_replica() {
            return Err(AdminError::MoveOnReplica);
        }
        let mut named = SlotSet::default();
        let mut checked = Vec::new();
        for (slots, name) in orders {
            if !(&named & &slots).is_empty() {
                return Err(AdminError::MovesOverlap);
            }
            named |= &slots;
            checked.push((self.check_export(&slots, name)?, slots));
        }
        let mut ids = Vec::new();
        for (target, slots) in checked {
            let id = SlotMoveId(NodeId::random(&mut self.rng));
            self.add_slot_move(id, target, slots, MoveStage::Connecting);
            ids.push(id);
        }
        Ok(ids)
    }

    /// Lets the targets of these exports, which have just begun, evict keys to make room.
    pub fn allow_eviction(&mut self, ids: &[SlotMoveId]) {
        for slot_move in
            self.slot_moves.active.iter_mut().filter(|slot_move| ids.contains(&slot_move.id))
        {
            slot_move.may_evict = true;
        }
    }

    /// Checks that the slots can move to the named node, and returns its id.
    fn check_export(&self, slots: &SlotSet, name: &[u8]) -> Result<NodeId, AdminError> {
        if !(slots - &self.me().slots).is_empty() {
            let owners = self.voters().filter(|node| !(slots & &node.slots).is_empty()).count();
            return Err(if owners > 1 {
                AdminError::SlotsSpanShards
            } else {
                AdminError::SlotsNotMine
            });
        }
        if let Some((slot, _)) = self.first_in_slot_move(slots) {
            return Err(AdminError::AlreadyMigrating(slot));
        }
        let is_open = |slot| matches!(self.open_slots.get(&slot), Some(OpenSlot::MigratingTo(_)));
        if slots.iter().any(is_open) {
            return Err(AdminError::MigratingByHand);
        }
        if name.len() != NodeId::LEN {
            return Err(AdminError::InvalidNodeName(String::from_utf8_lossy(name).into()));
        }
        match self.find_member(name, AdminError::UnknownNodeName)? {
            target if target.id == self.my_id => Err(AdminError::TargetIsMyself),
            target if target.is_replica() => Err(AdminError::TargetIsReplica),
            target if target.has_failed() => Err(AdminError::TargetHasFailed),
            target => Ok(target.id),
        }
    }

    /// Cancels the selected exports that have not been offered yet, and returns whether there were
    /// any.
    pub fn cancel_exports(&mut self, is_selected: impl Fn(SlotMoveId) -> bool) -> bool {
        let early = self.slot_moves.active.iter().filter(|export| export.stage.is_before_offer());
        let ids: Vec<_> =
            early.map(|slot_move| slot_move.id).filter(|&id| is_selected(id)).collect();
        for &id in &ids {
            self.enter_stage(id, MoveStage::Cancelled);
        }
        !ids.is_empty()
    }

    /// Records that the target has accepted the move.
    pub fn start_sending(&mut self, id: SlotMoveId) {
        self.advance_stage(id, MoveStage::Connecting, MoveStage::Sending);
    }

    /// Records that the target has nearly all the data, so that the offer can be prepared.
    pub fn announce_offer(&mut self, id: SlotMoveId) {
        self.advance_stage(id, MoveStage::Sending, MoveStage::Settling);
    }

    /// Stops serving the slots, and returns whether the offer may be sent. No command may be
    /// running on them.
    pub fn make_offer(&mut self, id: SlotMoveId) -> bool {
        self.advance_stage(id, MoveStage::Announced, MoveStage::Offered)
    }

    /// Applies the target's decision: gives it the slots, or serves them again.
    pub fn handle_move_outcome(&mut self, id: SlotMoveId, outcome: MoveOutcome) {
        let Some(slot_move) =
            self.slot_move(id).filter(|slot_move| slot_move.stage.awaits_outcome())
        else {
            return;
        };
        match (outcome, self.partner_of(&slot_move).map(|node| node.id)) {
            (MoveOutcome::Taken, Some(target)) => {
                let slots = &slot_move.slots & &self.me().slots;
                self.assign(&slots, Some(target));
                self.unconfirmed |= &slots;
                self.route_changes.lost |= &slots;
                self.broadcast_pending = true;
                self.enter_stage(id, MoveStage::Given);
                if !self.me().is_voter() {
                    self.follow_last_slot(target, false);
                }
            }
            _ => self.enter_stage(
                id,
                MoveStage::Failed("the target has dropped what it was sent".into()),
            ),
        }
    }

    /// Advances or fails an export after changes to the slot map, the members and this node's role.
    pub(super) fn update_export(&mut self, slot_move: &SlotMove) {
        let partner = self.partner_of(slot_move).filter(|node| node.id != self.my_id);
        let is_theirs = partner.is_some_and(|node| (&slot_move.slots - &node.slots).is_empty());
        let mine = &slot_move.slots & &self.me().slots;
        let why = match &slot_move.stage {
            // Its replicas have left with it.
            MoveStage::Given if self.me().is_replica() => {
                return self.enter_stage(slot_move.id, MoveStage::Succeeded);
            }
            MoveStage::Given => return,
            MoveStage::Offered | MoveStage::InDoubt if is_theirs => {
                let next =
                    if self.me().is_replica() { MoveStage::Succeeded } else { MoveStage::Given };
                return self.enter_stage(slot_move.id, next);
            }
            MoveStage::Offered | MoveStage::InDoubt if self.me().is_replica() => {
                "this node has become a replica, and its successor will learn the outcome"
            }
            _ if self.me().is_replica() => "this node has become a replica",
            _ if partner.is_none() => "the target has left the cluster",
            MoveStage::Offered | MoveStage::InDoubt if !mine.is_empty() => return,
            _ if mine != slot_move.slots => "the slots have another owner",
            _ if partner.is_some_and(|node| node.has_failed()) => "the target has failed",
            MoveStage::Settling if !self.is_still_defended(slot_move) => {
                for node in self.nodes.values_mut() {
                    node.stop_defending(&slot_move.slots);
                }
                return self.enter_stage(slot_move.id, MoveStage::Announcing);
            }
            _ => return,
        };
        self.enter_stage(slot_move.id, MoveStage::Failed(why.into()));
    }

    /// Returns whether we still defend the slots after the move that brought them here. That must
    /// end before the target makes its own claim. A peer that does not answer is not waited for.
    fn is_still_defended(&self, slot_move: &SlotMove) -> bool {
        let mut awaited =
            self.peers().filter(|node| node.health == Health::Up || node.id == slot_move.partner);
        awaited.any(|peer| self.defends_against(Some(peer), &slot_move.slots))
    }
}
