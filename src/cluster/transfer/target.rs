//! The target's steps in a whole-slot move.

use super::{Stage, Transfer, TransferId, Verdict};
use crate::cluster::names::NodeId;
use crate::cluster::{AdminError, Cluster};
use crate::slot::SlotSet;

impl Cluster {
    /// Accepts a source's request to move these slots here, or refuses it.
    pub fn begin_import(
        &mut self,
        id: TransferId,
        source: &[u8],
        slots: SlotSet,
    ) -> Result<(), AdminError> {
        if self.me().is_replica() {
            return Err(AdminError::TargetIsReplica);
        }
        if self.comeback.is_some() {
            return Err(AdminError::StillStarting);
        }
        let source = self.find_member(source, AdminError::UnknownPartner)?.id;
        if let Some(slot) = (&slots & &self.me().slots).iter().next() {
            return Err(AdminError::AlreadyOwner(slot));
        }
        if slots.iter().any(|slot| self.open_slots.contains_key(&slot)) {
            return Err(AdminError::ImportingByHand);
        }
        if source == self.my_id || self.transfer(id).is_some() {
            return Err(AdminError::RepeatedTransfer);
        }
        // A source that begins anew has given up on its earlier attempts.
        while let Some((slot, earlier)) = self.first_in_transfer(&slots) {
            let is_stale = earlier.stage == Stage::Receiving;
            if !is_stale || self.partner_of(earlier).is_none_or(|node| node.id != source) {
                return Err(AdminError::AlreadyImporting(slot));
            }
            self.enter(earlier.id, Stage::Dropping("the source has begun anew".into()));
        }
        self.add_transfer(id, source, slots, Stage::Receiving);
        Ok(())
    }

    /// Records that the offer has arrived, and so has all the data.
    pub fn complete_import(&mut self, id: TransferId) {
        self.step(id, Stage::Receiving, Stage::Flushing);
    }

    /// Fails the imports that are under way, because the keys that they brought are being deleted.
    pub fn spoil_imports(&mut self, why: &str) {
        for transfer in self.transfers.live.clone() {
            self.step(transfer.id, Stage::Taking, Stage::Revoking(why.into()));
            if !transfer.is_export {
                self.abandon_transfer(transfer.id, why.into());
            }
        }
    }

    /// Returns the outcome of a move for a source that is in doubt. With `None`, the source asks
    /// again.
    pub fn hear_question(
        &mut self,
        id: TransferId,
        asker: NodeId,
        slots: &SlotSet,
    ) -> Option<Verdict> {
        if self.me().is_replica() || self.comeback.is_some() {
            return None;
        }
        self.step(id, Stage::Receiving, Stage::Dropping("the source has lost track of it".into()));
        let owns = |id| self.nodes.get(&id).is_some_and(|node| (slots - &node.slots).is_empty());
        match self.stage(id) {
            Some(stage) if !stage.has_ended() => stage.verdict(),
            // A finished move may date from an earlier time as primary, so only the slot map
            // counts.
            _ if owns(self.my_id) => Some(Verdict::Taken),
            // The asker may know only of an earlier attempt.
            _ if slots.iter().any(|slot| self.is_receiving(slot)) => None,
            _ => owns(asker).then_some(Verdict::Dropped),
        }
    }

    /// Takes ownership of the slots, now that the decision to do so is durable.
    pub(super) fn take(&mut self, transfer: &Transfer) {
        self.assign(&transfer.slots, Some(self.my_id));
        self.bump_epoch();
        self.begin_handovers(&transfer.slots);
        self.enter(transfer.id, Stage::Taken);
        self.has_news = true;
    }

    /// Finishes or fails an import after changes to the slot map, the members and this node's role.
    pub(super) fn review_import(&mut self, transfer: &Transfer) {
        let slots = &transfer.slots;
        let source = self.partner_of(transfer);
        let mine = slots & &self.me().slots;
        let next = match &transfer.stage {
            Stage::Taken | Stage::Kept if mine != *slots => Stage::Succeeded,
            Stage::Kept if !self.holds_against(source, slots) => Stage::Succeeded,
            // Its successor decides, and its stream brings or removes the keys.
            _ if self.me().is_replica() => Stage::Failed("this node has become a replica".into()),
            Stage::Receiving if !mine.is_empty() => {
                Stage::Dropping("this node owns the slots already".into())
            }
            Stage::Receiving if source.is_none_or(|node| node.has_failed()) => {
                Stage::Dropping("the source has failed or left".into())
            }
            _ => return,
        };
        self.enter(transfer.id, next);
    }
}
