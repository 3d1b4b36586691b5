//! Carries unfinished slot moves across a failover.
//!
//! The bus says nothing of open (MIGRATING or IMPORTING) slots, so a primary sends them down its
//! replication link. A replica redirects its readers by them, and opens them itself when it is
//! promoted. The other side of each move then continues with the new primary.

use std::collections::BTreeMap;
use std::mem;

use tracing::Level;

use super::Cluster;
use super::names::NodeId;
use super::node::ClusterNode;
use super::ownership::OpenSlot;
use super::slot_move::MoveRecord;
use crate::slot::{Slot, SlotSet};
use crate::util::number::parse_integer;
use crate::util::time::UnixMillis;

/// A primary's unfinished moves. They travel as one word, which `Display` writes and
/// [`UnfinishedMoves::parse`] reads, and which is empty if there are none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UnfinishedMoves {
    pub(super) open: BTreeMap<Slot, OpenSlot>,
    /// The slots that it has imported and still defends, since some peer may not know of the move.
    pub(super) defended: SlotSet,
    /// Its whole-slot moves.
    pub(super) slot_moves: Vec<MoveRecord>,
}

impl UnfinishedMoves {
    /// Returns the number of slots in key-by-key moves.
    pub fn count(&self) -> usize {
        self.open.len()
    }
}

impl Cluster {
    /// Returns this node's unfinished moves, to send to its replicas.
    pub fn unfinished_moves(&self) -> UnfinishedMoves {
        let mut defended = SlotSet::default();
        for against_peer in self.peers().filter_map(|node| node.defended.as_ref()) {
            defended |= against_peer.slots();
        }
        UnfinishedMoves { open: self.open_slots.clone(), defended, slot_moves: self.move_records() }
    }

    /// Returns a value that changes whenever [`Cluster::open_slots`] does, and at other times too.
    pub fn open_slots_revision(&self) -> impl PartialEq + use<> {
        (self.revision, self.checkpoint())
    }

    /// Replaces what a replica knows of its primary's moves.
    pub fn set_primary_open_slots(&mut self, slots: UnfinishedMoves) {
        if self.me().is_replica() && self.primary_open_slots != slots {
            self.apply_move_records(&slots.slot_moves);
            let before = mem::replace(&mut self.primary_open_slots, slots);
            for (&slot, open) in &before.open {
                if self.primary_open_slots.open.get(&slot) == Some(open) {
                    continue;
                }
                self.route_changes.changed.insert(slot);
                if matches!(open, OpenSlot::MigratingTo(_)) && self.shard_slots().contains(slot) {
                    self.closed_slots.insert(slot, self.now);
                }
            }
            for &slot in self.primary_open_slots.open.keys() {
                if !before.open.contains_key(&slot) {
                    self.route_changes.changed.insert(slot);
                }
            }
            self.save_deferred = true;
        }
    }

    /// Returns the node to which a replica redirects a read of a key that it lacks, if its primary
    /// may have moved that key away. The primary stands in for a target whose address we do not
    /// know.
    pub fn primary_migration_target(&self, slot: Slot) -> Option<&ClusterNode> {
        match self.primary_open_slots.open.get(&slot) {
            Some(OpenSlot::MigratingTo(target)) => {
                let target = self.nodes.get(target).filter(|node| !self.has_unknown_address(node));
                target.or(self.my_primary())
            }
            _ if self.closed_slots.contains_key(&slot) => self.my_primary(),
            _ => None,
        }
    }

    /// Returns whether the node is our primary, and has yet to say whether it kept a slot that it
    /// stopped migrating.
    pub(super) fn must_confirm_closed_slots(&self, node: &ClusterNode) -> bool {
        self.me().primary() == Some(node.id)
            && self.closed_slots.keys().any(|&slot| !self.unconfirmed.contains(slot))
    }

    /// Handles the slots that our primary claimed in its answer to a PING sent at `asked_at`.
    ///
    /// The replication link says that a move has ended, but not who has the slot now, and the bus
    /// may be behind it. So the keys count as moved until the primary claims the slot afresh.
    pub(super) fn confirm_closed_slots(&mut self, claimed: &SlotSet, asked_at: UnixMillis) {
        self.closed_slots.retain(|&slot, closed_at| {
            let is_kept = claimed.contains(slot) && asked_at > *closed_at;
            if is_kept {
                self.route_changes.changed.insert(slot);
            }
            !is_kept
        });
    }

    /// Applies a SETSLOT that a Valkey primary has replicated, given the words after SETSLOT.
    /// Returns `None` if they are malformed.
    pub fn apply_primary_setslot(&mut self, words: &[&[u8]]) -> Option<()> {
        let [slot, action, rest @ ..] = words else { return None };
        let slot = Slot::new(parse_integer(slot)?)?;
        let partner = || NodeId::parse(rest.first()?);
        let mut slots = self.primary_open_slots.clone();
        match &action.to_ascii_lowercase()[..] {
            b"migrating" => slots.open.insert(slot, OpenSlot::MigratingTo(partner()?)),
            b"importing" => slots.open.insert(slot, OpenSlot::ImportingFrom(partner()?)),
            b"stable" | b"node" => slots.open.remove(&slot),
            _ => return None,
        };
        self.set_primary_open_slots(slots);
        Some(())
    }

    /// Returns whether our shard may have keys of a slot that it does not own yet.
    pub(super) fn is_importing(&self) -> bool {
        let mut open = self.open_slots.values().chain(self.primary_open_slots.open.values());
        open.any(|open| matches!(open, OpenSlot::ImportingFrom(_))) || self.has_import()
    }

    /// Takes over the unfinished moves of the primary that we have replaced. Our slot map may be
    /// ahead of what that primary last told us, or behind it.
    pub(super) fn resume_primary_moves(&mut self) {
        let UnfinishedMoves { open, defended, slot_moves } =
            mem::take(&mut self.primary_open_slots);
        self.resume_slot_moves(&slot_moves);
        let mut imports = defended;
        for (slot, open) in open {
            let partner = self.nodes.get(&open.partner()).filter(|node| node.is_member());
            let target = partner.map(|node| self.primary_of(node).id);
            match open {
                OpenSlot::ImportingFrom(_) => {
                    imports.insert(slot);
                }
                OpenSlot::MigratingTo(_) => {
                    imports.remove(slot);
                    if self.me().slots.contains(slot) {
                        let target = target.filter(|&id| id != self.my_id);
                        self.set_open(slot, target.map(OpenSlot::MigratingTo));
                    }
                }
            }
        }
        for slot in imports.iter() {
            match self.owner(slot).map(|owner| owner.id) {
                Some(owner) if owner == self.my_id => self.defend_slot(slot),
                Some(_) if self.is_receiving(slot) => {}
                Some(owner) => {
                    self.set_open(slot, Some(OpenSlot::ImportingFrom(owner)));
                    self.resumed_imports.insert(slot);
                }
                None => {}
            }
        }
    }

    /// Finishes each import that we took over in a failover, if its source has given up the slot.
    /// The source gave it to the primary that we replaced, which failed before it could tell us.
    pub(super) fn finish_resumed_imports(&mut self) {
        if self.resumed_imports.is_empty() {
            return;
        }
        for slot in self.resumed_imports.clone().iter() {
            if !matches!(self.open_slots.get(&slot), Some(OpenSlot::ImportingFrom(_))) {
                self.resumed_imports.remove(slot);
            } else if self.unconfirmed.contains(slot) || self.owner(slot).is_none() {
                self.log(Level::INFO, format!("Taking slot {slot}, whose move had ended"));
                self.assign(&slot.into(), Some(self.my_id));
                self.defend_slot(slot);
                self.broadcast_pending = true;
            }
        }
    }

    /// Points our moves with the primary `from` at the replica `to`, which has replaced it.
    pub(super) fn redirect_moves(&mut self, from: NodeId, to: NodeId) {
        for open in self.open_slots.values_mut().chain(self.primary_open_slots.open.values_mut()) {
            let (OpenSlot::MigratingTo(partner) | OpenSlot::ImportingFrom(partner)) = open;
            if *partner == from {
                *partner = to;
            }
        }
        self.redirect_slot_moves(from, to);
        self.reroute_to(to);
    }
}
