//! The target's steps.

use super::{Stage, Transfer, TransferId, Verdict};
use crate::cluster::names::NodeId;
use crate::cluster::{AdminError, Cluster};
use crate::slot::SlotSet;

impl Cluster {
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
            let is_stale = matches!(earlier.stage, Stage::Receiving | Stage::Inherited);
            if !is_stale || self.partner_of(earlier).is_none_or(|node| node.id != source) {
                return Err(AdminError::AlreadyImporting(slot));
            }
            self.enter(earlier.id, Stage::Dropping("the source has begun anew".into()));
        }
        self.add_transfer(id, source, slots, Stage::Receiving);
        Ok(())
    }

    /// The offer has come, behind all the data.
    pub fn complete_import(&mut self, id: TransferId) {
        self.step(id, Stage::Receiving, Stage::Flushing);
    }

    /// The keys that they have brought are being deleted.
    pub fn spoil_imports(&mut self, why: &str) {
        for transfer in
            self.transfers.live.clone().iter().filter(|it| it.stage.is_undecided_import())
        {
            self.enter(transfer.id, Stage::Dropping(why.into()));
        }
    }

    /// What the source may be told now, if anything.
    pub fn verdict(&self, id: TransferId) -> Option<Verdict> {
        match self.stage(id).filter(|_| !self.me().is_replica())? {
            Stage::Taken | Stage::Succeeded => Some(Verdict::Taken),
            Stage::Failed(_) => Some(Verdict::Dropped),
            _ => None,
        }
    }

    /// A source in doubt asks, and will ask again unless it gets a verdict.
    pub fn hear_question(
        &mut self,
        id: TransferId,
        asker: NodeId,
        slots: &SlotSet,
    ) -> Option<Verdict> {
        if self.me().is_replica() || self.comeback.is_some() {
            return None;
        }
        let owns = |node| self.nodes.get(&node).is_some_and(|it| (slots - &it.slots).is_empty());
        match self.stage(id) {
            Some(Stage::Receiving) => {
                self.enter(id, Stage::Dropping("the source has lost track of it".into()))
            }
            Some(Stage::Inherited) => self.take(id),
            Some(stage) if !stage.has_ended() => {}
            // The past may be that of an earlier term as primary, so only the map counts.
            _ if owns(self.my_id) => return Some(Verdict::Taken),
            _ => return owns(asker).then_some(Verdict::Dropped),
        }
        self.verdict(id)
    }

    /// The decision.
    pub(super) fn take(&mut self, id: TransferId) {
        let Some(slots) = self.transfer(id).map(|transfer| transfer.slots.clone()) else { return };
        self.enter(id, Stage::Taking);
        self.assign(&slots, Some(self.my_id));
        self.bump_epoch();
        self.begin_handovers(&slots);
        self.has_news = true;
    }

    pub(super) fn review_import(&mut self, transfer: &Transfer) {
        let (id, slots, source) = (transfer.id, &transfer.slots, self.partner_of(transfer));
        let is_mine = !(slots & &self.me().slots).is_empty();
        let is_claimed = self.voters().any(|it| !(&self.claim_of(it).slots & slots).is_empty());
        let next = match &transfer.stage {
            Stage::Taken if self.me().is_replica() || !self.holds_against(source, slots) => {
                Stage::Succeeded
            }
            // Its successor decides, and its stream brings or removes the keys.
            _ if self.me().is_replica() => Stage::Failed("this node has become a replica".into()),
            // The source has let go, so the node that we replaced had taken them.
            Stage::Inherited if is_mine || !is_claimed => return self.take(id),
            Stage::Receiving if is_mine => {
                Stage::Dropping("this node owns the slots already".into())
            }
            Stage::Receiving if source.is_none_or(|node| node.has_failed()) => {
                Stage::Dropping("the source has failed or left".into())
            }
            _ => return,
        };
        self.enter(id, next);
    }
}
