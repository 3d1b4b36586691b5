//! The source's steps in a whole-slot move.

use super::{Stage, Transfer, TransferId, Verdict};
use crate::cluster::names::NodeId;
use crate::cluster::node::Health;
use crate::cluster::ownership::OpenSlot;
use crate::cluster::{AdminError, Cluster};
use crate::slot::SlotSet;

impl Cluster {
    /// CLUSTER MIGRATESLOTS: begins one move for each set of slots and id of a target. If any is
    /// refused, none begins.
    pub fn begin_exports(
        &mut self,
        orders: Vec<(SlotSet, &[u8])>,
    ) -> Result<Vec<TransferId>, AdminError> {
        if self.me().is_replica() {
            return Err(AdminError::TransferOnReplica);
        }
        let mut named = SlotSet::default();
        let mut checked = Vec::new();
        for (slots, name) in orders {
            if !(&named & &slots).is_empty() {
                return Err(AdminError::TransfersOverlap);
            }
            named |= &slots;
            checked.push((self.check_export(&slots, name)?, slots));
        }
        let mut ids = Vec::new();
        for (target, slots) in checked {
            let id = TransferId(NodeId::random(&mut self.rng));
            self.add_transfer(id, target, slots, Stage::Connecting);
            ids.push(id);
        }
        Ok(ids)
    }

    /// Lets the targets of these exports, which have just begun, evict keys to make room.
    pub fn allow_eviction(&mut self, ids: &[TransferId]) {
        for transfer in self.transfers.live.iter_mut().filter(|transfer| ids.contains(&transfer.id))
        {
            transfer.may_evict = true;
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
        if let Some((slot, _)) = self.first_in_transfer(slots) {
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
    pub fn cancel_exports(&mut self, is_selected: impl Fn(TransferId) -> bool) -> bool {
        let early = self.transfers.live.iter().filter(|export| export.stage.is_before_offer());
        let ids: Vec<_> = early.map(|transfer| transfer.id).filter(|&id| is_selected(id)).collect();
        for &id in &ids {
            self.enter(id, Stage::Cancelled);
        }
        !ids.is_empty()
    }

    /// Records that the target has accepted the move.
    pub fn start_sending(&mut self, id: TransferId) {
        self.step(id, Stage::Connecting, Stage::Sending);
    }

    /// Records that the target has nearly all the data, so that the offer can be prepared.
    pub fn announce_offer(&mut self, id: TransferId) {
        self.step(id, Stage::Sending, Stage::Settling);
    }

    /// Stops serving the slots, and returns whether the offer may be sent. No command may be
    /// running on them.
    pub fn make_offer(&mut self, id: TransferId) -> bool {
        self.step(id, Stage::Announced, Stage::Offered)
    }

    /// Applies the target's decision: gives it the slots, or serves them again.
    pub fn hear_verdict(&mut self, id: TransferId, verdict: Verdict) {
        let Some(transfer) =
            self.transfer(id).filter(|transfer| transfer.stage.withholds()).cloned()
        else {
            return;
        };
        match (verdict, self.partner_of(&transfer).map(|node| node.id)) {
            (Verdict::Taken, Some(target)) => {
                let slots = &transfer.slots & &self.me().slots;
                self.assign(&slots, Some(target));
                self.unconfirmed |= &slots;
                self.route_changes.lost |= &slots;
                self.has_news = true;
                self.enter(id, Stage::Given);
                if !self.me().has_vote() {
                    self.follow_last_slot(target, false);
                }
            }
            _ => self.enter(id, Stage::Failed("the target has dropped what it was sent".into())),
        }
    }

    /// Advances or fails an export after changes to the slot map, the members and this node's role.
    pub(super) fn review_export(&mut self, transfer: &Transfer) {
        let partner = self.partner_of(transfer).filter(|node| node.id != self.my_id);
        let is_theirs = partner.is_some_and(|node| (&transfer.slots - &node.slots).is_empty());
        let mine = &transfer.slots & &self.me().slots;
        let why = match &transfer.stage {
            // Its replicas have left with it.
            Stage::Given if self.me().is_replica() => {
                return self.enter(transfer.id, Stage::Succeeded);
            }
            Stage::Given => return,
            Stage::Offered | Stage::InDoubt if is_theirs => {
                let next = if self.me().is_replica() { Stage::Succeeded } else { Stage::Given };
                return self.enter(transfer.id, next);
            }
            Stage::Offered | Stage::InDoubt if self.me().is_replica() => {
                "this node has become a replica, and its successor will learn the outcome"
            }
            _ if self.me().is_replica() => "this node has become a replica",
            _ if partner.is_none() => "the target has left the cluster",
            Stage::Offered | Stage::InDoubt if !mine.is_empty() => return,
            _ if mine != transfer.slots => "the slots have another owner",
            _ if partner.is_some_and(|node| node.has_failed()) => "the target has failed",
            Stage::Settling if !self.is_still_held(transfer) => {
                for node in self.nodes.values_mut() {
                    node.end_handover(&transfer.slots);
                }
                return self.enter(transfer.id, Stage::Announcing);
            }
            _ => return,
        };
        self.enter(transfer.id, Stage::Failed(why.into()));
    }

    /// Returns whether we still defend the slots after the move that brought them here. That must
    /// end before the target makes its own claim. A peer that does not answer is not waited for.
    fn is_still_held(&self, transfer: &Transfer) -> bool {
        let mut awaited =
            self.peers().filter(|node| node.health == Health::Up || node.id == transfer.partner);
        awaited.any(|peer| self.holds_against(Some(peer), &transfer.slots))
    }
}
