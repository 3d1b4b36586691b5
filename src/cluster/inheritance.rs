//! Carries the moves of slots across a failover.
//!
//! The bus says nothing of open slots, so a primary sends them down its replication link. A replica
//! redirects its readers by them, and opens them when it is promoted. The other side of each move
//! then turns to it.

use std::collections::BTreeMap;
use std::mem;

use tracing::Level;

use super::Cluster;
use super::names::NodeId;
use super::node::ClusterNode;
use super::ownership::OpenSlot;
use super::transfer::Marked;
use crate::slot::{Slot, SlotSet};
use crate::util::number::parse_integer;
use crate::util::time::UnixMillis;

/// A primary's unfinished moves. They travel as one word, which `Display` writes and
/// [`OpenSlots::parse`] reads, and which is empty if there are none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OpenSlots {
    pub(super) open: BTreeMap<Slot, OpenSlot>,
    /// Imports that it has ended, though some peer may not know.
    pub(super) taken: SlotSet,
    pub(super) transfers: Vec<Marked>,
}

impl OpenSlots {
    /// Without the slots of whole-slot moves.
    pub fn count(&self) -> usize {
        self.open.len()
    }
}

impl Cluster {
    pub fn open_slots(&self) -> OpenSlots {
        let mut taken = SlotSet::default();
        for handover in self.peers().filter_map(|node| node.handover.as_ref()) {
            taken |= handover.slots();
        }
        OpenSlots { open: self.open_slots.clone(), taken, transfers: self.marked_transfers() }
    }

    /// Changes whenever [`Cluster::open_slots`] does, and at other times too.
    pub fn open_slots_revision(&self) -> impl PartialEq + use<> {
        (self.revision, self.checkpoint())
    }

    /// Replaces what a replica knows of its primary's moves.
    pub fn inherit_open_slots(&mut self, slots: OpenSlots) {
        if self.me().is_replica() && self.inherited != slots {
            self.follow_marks(&slots.transfers);
            let before = mem::replace(&mut self.inherited, slots);
            for (&slot, open) in &before.open {
                if self.inherited.open.get(&slot) == Some(open) {
                    continue;
                }
                self.route_changes.changed.insert(slot);
                if matches!(open, OpenSlot::MigratingTo(_)) && self.shard_slots().contains(slot) {
                    self.closed_slots.insert(slot, self.now);
                }
            }
            for &slot in self.inherited.open.keys() {
                if !before.open.contains_key(&slot) {
                    self.route_changes.changed.insert(slot);
                }
            }
            self.file_lags = true;
        }
    }

    /// The node that a replica sends a reader to for a key that it lacks, if its primary may have
    /// moved that key away. The primary stands in for a target that we cannot name.
    pub fn inherited_target(&self, slot: Slot) -> Option<&ClusterNode> {
        match self.inherited.open.get(&slot) {
            Some(OpenSlot::MigratingTo(target)) => {
                let target = self.nodes.get(target).filter(|node| !self.is_lost(node));
                target.or(self.my_primary())
            }
            _ if self.closed_slots.contains_key(&slot) => self.my_primary(),
            _ => None,
        }
    }

    /// Whether the node is our primary, and has yet to say whether it kept a slot that it closed.
    pub(super) fn owes_word_on_closed_slots(&self, node: &ClusterNode) -> bool {
        self.me().primary() == Some(node.id)
            && self.closed_slots.keys().any(|&slot| !self.unconfirmed.contains(slot))
    }

    /// Takes in the slots that our primary claimed in its answer to a PING sent at `asked_at`.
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

    /// The same from the words after SETSLOT, as a Valkey primary sends them. `None` if they are bad.
    pub fn inherit_setslot(&mut self, words: &[&[u8]]) -> Option<()> {
        let [slot, action, rest @ ..] = words else { return None };
        let slot = Slot::new(parse_integer(slot)?)?;
        let partner = || NodeId::parse(rest.first()?);
        let mut slots = self.inherited.clone();
        match &action.to_ascii_lowercase()[..] {
            b"migrating" => slots.open.insert(slot, OpenSlot::MigratingTo(partner()?)),
            b"importing" => slots.open.insert(slot, OpenSlot::ImportingFrom(partner()?)),
            b"stable" | b"node" => slots.open.remove(&slot),
            _ => return None,
        };
        self.inherit_open_slots(slots);
        Some(())
    }

    /// Whether our shard may have keys of a slot that it does not own yet.
    pub(super) fn is_importing(&self) -> bool {
        let mut open = self.open_slots.values().chain(self.inherited.open.values());
        open.any(|open| matches!(open, OpenSlot::ImportingFrom(_))) || self.has_import()
    }

    /// Our slot map may be ahead of what we inherited, or behind it.
    pub(super) fn reopen_inherited_slots(&mut self) {
        let OpenSlots { open, taken, transfers } = mem::take(&mut self.inherited);
        self.resume_transfers(&transfers);
        let mut imports = taken;
        for (slot, open) in open {
            let partner = self.nodes.get(&open.partner()).filter(|node| node.is_member());
            let target = partner.map(|node| self.primary_of(node).id);
            match open {
                OpenSlot::ImportingFrom(_) => drop(imports.insert(slot)),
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
                Some(owner) if owner == self.my_id => self.begin_handover(slot),
                Some(_) if self.is_receiving(slot) => {}
                Some(owner) => {
                    self.set_open(slot, Some(OpenSlot::ImportingFrom(owner)));
                    self.adoptable.insert(slot);
                }
                None => {}
            }
        }
    }

    /// Ends an inherited import whose source has let go of the slot: it gave it to the node that we
    /// replaced, which did not live to tell us.
    pub(super) fn adopt_abandoned_imports(&mut self) {
        if self.adoptable.is_empty() {
            return;
        }
        for slot in self.adoptable.clone().iter() {
            if !matches!(self.open_slots.get(&slot), Some(OpenSlot::ImportingFrom(_))) {
                self.adoptable.remove(slot);
            } else if self.unconfirmed.contains(slot) || self.owner(slot).is_none() {
                self.note(Level::INFO, format!("Taking slot {slot}, whose move had ended"));
                self.assign(&slot.into(), Some(self.my_id));
                self.begin_handover(slot);
                self.has_news = true;
            }
        }
    }

    /// Turns our moves with a primary to the replica that has replaced it.
    pub(super) fn redirect_moves(&mut self, from: NodeId, to: NodeId) {
        for open in self.open_slots.values_mut().chain(self.inherited.open.values_mut()) {
            let (OpenSlot::MigratingTo(partner) | OpenSlot::ImportingFrom(partner)) = open;
            if *partner == from {
                *partner = to;
            }
        }
        self.redirect_transfers(from, to);
        self.reroute_to(to);
    }
}
