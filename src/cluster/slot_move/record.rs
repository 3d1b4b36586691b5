//! The record of a whole-slot move that `nodes.conf` and the replicas keep, and how a node resumes
//! the move from it after a restart or a promotion. A record is written as:
//!
//! ```text
//! mark:id:partner:first-last+first-last
//! ```

use std::fmt;

use super::SlotMoveId;
use super::stage::MoveStage;
use crate::cluster::Cluster;
use crate::cluster::names::NodeId;
use crate::slot::SlotSet;

/// The record of one whole-slot move.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MoveRecord {
    pub mark: MoveMark,
    id: SlotMoveId,
    pub(super) partner: NodeId,
    pub(super) slots: SlotSet,
}

/// The part of a move's [`MoveStage`] that must survive a restart or a failover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveMark {
    Offered,
    Given,
    Partial,
    Taking,
    Taken,
}

impl MoveMark {
    const NAMES: [(MoveMark, &str); 5] = [
        (MoveMark::Offered, "offered"),
        (MoveMark::Given, "given"),
        (MoveMark::Partial, "partial"),
        (MoveMark::Taking, "taking"),
        (MoveMark::Taken, "taken"),
    ];

    fn of(stage: &MoveStage) -> Option<MoveMark> {
        match stage {
            MoveStage::Announcing
            | MoveStage::Announced
            | MoveStage::Offered
            | MoveStage::InDoubt => Some(MoveMark::Offered),
            MoveStage::Given => Some(MoveMark::Given),
            MoveStage::Receiving
            | MoveStage::Flushing
            | MoveStage::Dropping(_)
            | MoveStage::Revoking(_) => Some(MoveMark::Partial),
            MoveStage::Taking => Some(MoveMark::Taking),
            MoveStage::Taken | MoveStage::Kept => Some(MoveMark::Taken),
            _ => None,
        }
    }

    /// Returns the stage's mark, if a restart needs it. `Given` is not needed, since the slot map
    /// shows it.
    pub(super) fn saved(stage: &MoveStage) -> Option<MoveMark> {
        MoveMark::of(stage).filter(|&mark| mark != MoveMark::Given)
    }

    pub fn is_import(self) -> bool {
        !matches!(self, MoveMark::Offered | MoveMark::Given)
    }
}

impl Cluster {
    /// Returns the records of the moves that are under way.
    pub(in crate::cluster) fn move_records(&self) -> Vec<MoveRecord> {
        let records = self.slot_moves.active.iter().filter_map(|slot_move| {
            Some(MoveRecord {
                mark: MoveMark::of(&slot_move.stage)?,
                id: slot_move.id,
                partner: slot_move.partner,
                slots: slot_move.slots.clone(),
            })
        });
        records.collect()
    }

    /// Updates a replica's slot map from its primary's new records.
    pub(in crate::cluster) fn apply_move_records(&mut self, records: &[MoveRecord]) {
        for MoveRecord { slots, .. } in self.primary_open_slots.slot_moves.iter().chain(records) {
            self.route_changes.changed |= slots;
        }
        // The primary is about to forget these moves, and the bus may not have told us their
        // outcome yet.
        let primary = self.primary_of(self.me()).id;
        for record in records {
            match record.mark {
                _ if self.primary_open_slots.slot_moves.contains(record) => {}
                MoveMark::Taken if primary != self.my_id => {
                    self.assign(&record.slots, Some(primary))
                }
                MoveMark::Given => {
                    let slots = &record.slots & &self.nodes[&primary].slots;
                    let owner =
                        self.nodes.get(&record.partner).map(|node| self.primary_of(node).id);
                    self.assign(&slots, owner.filter(|&id| id != primary));
                    self.unconfirmed |= &slots;
                }
                _ => {}
            }
        }
    }

    /// Resumes the recorded moves, on a primary that has restarted or has replaced the one that
    /// recorded them.
    pub(in crate::cluster) fn resume_slot_moves(&mut self, records: &[MoveRecord]) {
        for (index, MoveRecord { mark, id, partner, slots }) in records.iter().cloned().enumerate()
        {
            // The records are in the order in which their moves began.
            let mut later_exports =
                records[index..].iter().filter(|record| !record.mark.is_import());
            let is_offered_since = later_exports.any(|record| !(&record.slots & &slots).is_empty());
            self.route_changes.changed |= &slots;
            let stage = match mark {
                MoveMark::Offered => MoveStage::InDoubt,
                MoveMark::Given => continue,
                MoveMark::Partial => {
                    MoveStage::Revoking("the target has restarted or was replaced".into())
                }
                _ if is_offered_since => continue,
                _ if (&slots - &self.me().slots).is_empty() => {
                    self.defend_slots(&slots);
                    MoveStage::Taken
                }
                // Before that mark, the third shard may just be an earlier owner.
                MoveMark::Taken if self.has_moved_on(&slots, partner) => continue,
                _ => MoveStage::Taking,
            };
            self.add_slot_move(id, partner, slots, stage);
        }
    }

    /// Returns whether a third shard claims any of the slots, which shows a record to be out of
    /// date.
    fn has_moved_on(&self, slots: &SlotSet, source: NodeId) -> bool {
        let source = self.nodes.get(&source).map(|node| self.primary_of(node).shard);
        let mut others = self
            .voters()
            .filter(|node| node.shard != self.me().shard && Some(node.shard) != source);
        others.any(|node| !(&self.claim_of(node).slots & slots).is_empty())
    }
}

impl MoveRecord {
    pub fn parse(text: &str) -> Option<MoveRecord> {
        let [mark, id, partner, slots] = text.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(MoveRecord {
            mark: MoveMark::NAMES.iter().find(|(_, name)| *name == mark)?.0,
            id: SlotMoveId::parse(id.as_bytes())?,
            partner: NodeId::parse(partner.as_bytes())?,
            slots: SlotSet::parse(slots, '+')?,
        })
    }
}

impl fmt::Display for MoveRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let MoveRecord { mark, id, partner, slots } = self;
        write!(
            f,
            "{}:{id}:{partner}:{}",
            MoveMark::NAMES[*mark as usize].1,
            slots.format_ranges('+')
        )
    }
}
