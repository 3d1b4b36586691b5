//! The target's steps in a whole-slot move.

use super::stage::{MoveOutcome, MoveStage};
use super::{SlotMove, SlotMoveId};
use crate::cluster::Cluster;
use crate::cluster::admin::AdminError;
use crate::cluster::names::NodeId;
use crate::slot::SlotSet;

impl Cluster {
    /// Accepts a source's request to move these slots here, or refuses it.
    pub fn begin_import(
        &mut self,
        id: SlotMoveId,
        source: &[u8],
        slots: SlotSet,
    ) -> Result<(), AdminError> {
        if self.me().is_replica() {
            return Err(AdminError::TargetIsReplica);
        }
        if self.restart_guard.is_some() {
            return Err(AdminError::StillStarting);
        }
        let source = self.find_member(source, AdminError::UnknownPartner)?.id;
        if let Some(slot) = (&slots & &self.me().slots).iter().next() {
            return Err(AdminError::AlreadyOwner(slot));
        }
        if slots.iter().any(|slot| self.open_slots.contains_key(&slot)) {
            return Err(AdminError::ImportingByHand);
        }
        if source == self.my_id || self.slot_move(id).is_some() {
            return Err(AdminError::RepeatedMove);
        }
        // A source that begins anew has given up on its earlier attempts.
        while let Some((slot, earlier)) = self.first_in_slot_move(&slots) {
            let is_stale = earlier.stage == MoveStage::Receiving;
            if !is_stale || self.partner_of(earlier).is_none_or(|node| node.id != source) {
                return Err(AdminError::AlreadyImporting(slot));
            }
            self.enter_stage(earlier.id, MoveStage::Dropping("the source has begun anew".into()));
        }
        self.add_slot_move(id, source, slots, MoveStage::Receiving);
        Ok(())
    }

    /// Records that the offer has arrived, and so has all the data.
    pub fn complete_import(&mut self, id: SlotMoveId) {
        self.advance_stage(id, MoveStage::Receiving, MoveStage::Flushing);
    }

    /// Fails the imports that are under way, because the keys that they brought are being deleted.
    pub fn abort_imports(&mut self, why: &str) {
        for slot_move in self.slot_moves.active.clone() {
            self.advance_stage(slot_move.id, MoveStage::Taking, MoveStage::Revoking(why.into()));
            if !slot_move.is_export {
                self.abandon_slot_move(slot_move.id, why.into());
            }
        }
    }

    /// Returns the outcome of a move for a source that is in doubt. With `None`, the source asks
    /// again.
    pub fn answer_outcome_query(
        &mut self,
        id: SlotMoveId,
        asker: NodeId,
        slots: &SlotSet,
    ) -> Option<MoveOutcome> {
        if self.me().is_replica() || self.restart_guard.is_some() {
            return None;
        }
        let dropping = MoveStage::Dropping("the source has lost track of it".into());
        self.advance_stage(id, MoveStage::Receiving, dropping);
        let owns = |id| self.nodes.get(&id).is_some_and(|node| (slots - &node.slots).is_empty());
        match self.stage_of(id) {
            Some(stage) if !stage.has_ended() => stage.outcome(),
            // A finished move may date from an earlier time as primary, so only the slot map
            // counts.
            _ if owns(self.my_id) => Some(MoveOutcome::Taken),
            // The asker may know only of an earlier attempt.
            _ if slots.iter().any(|slot| self.is_receiving(slot)) => None,
            _ => owns(asker).then_some(MoveOutcome::Dropped),
        }
    }

    /// Takes ownership of the slots, now that the decision to do so is durable.
    pub(super) fn take_ownership(&mut self, slot_move: &SlotMove) {
        self.assign(&slot_move.slots, Some(self.my_id));
        self.bump_epoch();
        self.defend_slots(&slot_move.slots);
        self.enter_stage(slot_move.id, MoveStage::Taken);
        self.broadcast_pending = true;
    }

    /// Finishes or fails an import after changes to the slot map, the members and this node's role.
    pub(super) fn update_import(&mut self, slot_move: &SlotMove) {
        let slots = &slot_move.slots;
        let source = self.partner_of(slot_move);
        let mine = slots & &self.me().slots;
        let next = match &slot_move.stage {
            MoveStage::Taken | MoveStage::Kept if mine != *slots => MoveStage::Succeeded,
            MoveStage::Kept if !self.defends_against(source, slots) => MoveStage::Succeeded,
            // Its successor decides, and its stream brings or removes the keys.
            _ if self.me().is_replica() => {
                MoveStage::Failed("this node has become a replica".into())
            }
            MoveStage::Receiving if !mine.is_empty() => {
                MoveStage::Dropping("this node owns the slots already".into())
            }
            MoveStage::Receiving if source.is_none_or(|node| node.has_failed()) => {
                MoveStage::Dropping("the source has failed or left".into())
            }
            _ => return,
        };
        self.enter_stage(slot_move.id, next);
    }
}
