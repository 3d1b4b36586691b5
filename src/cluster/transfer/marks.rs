//! The record of a whole-slot move that `nodes.conf` and the replicas keep, and how a node resumes
//! the move from it after a restart or a promotion. A record is written as:
//!
//! ```text
//! mark:id:partner:first-last+first-last
//! ```

use std::fmt;

use super::{Stage, TransferId};
use crate::cluster::Cluster;
use crate::cluster::names::NodeId;
use crate::slot::SlotSet;

/// The record of one whole-slot move.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Marked {
    pub mark: Mark,
    id: TransferId,
    pub(super) partner: NodeId,
    pub(super) slots: SlotSet,
}

/// The part of a move's [`Stage`] that must survive a restart or a failover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Offered,
    Given,
    Partial,
    Taking,
    Taken,
}

impl Mark {
    const NAMES: [(Mark, &str); 5] = [
        (Mark::Offered, "offered"),
        (Mark::Given, "given"),
        (Mark::Partial, "partial"),
        (Mark::Taking, "taking"),
        (Mark::Taken, "taken"),
    ];

    fn of(stage: &Stage) -> Option<Mark> {
        match stage {
            Stage::Announcing | Stage::Announced | Stage::Offered | Stage::InDoubt => {
                Some(Mark::Offered)
            }
            Stage::Given => Some(Mark::Given),
            Stage::Receiving | Stage::Flushing | Stage::Dropping(_) | Stage::Revoking(_) => {
                Some(Mark::Partial)
            }
            Stage::Taking => Some(Mark::Taking),
            Stage::Taken | Stage::Kept => Some(Mark::Taken),
            _ => None,
        }
    }

    /// Returns the stage's mark, if a restart needs it. `Given` is not needed, since the slot map
    /// shows it.
    pub(super) fn saved(stage: &Stage) -> Option<Mark> {
        Mark::of(stage).filter(|&mark| mark != Mark::Given)
    }

    pub fn is_import(self) -> bool {
        !matches!(self, Mark::Offered | Mark::Given)
    }
}

impl Cluster {
    /// Returns the records of the moves that are under way.
    pub(in crate::cluster) fn marked_transfers(&self) -> Vec<Marked> {
        let marked = self.transfers.live.iter().filter_map(|transfer| {
            Some(Marked {
                mark: Mark::of(&transfer.stage)?,
                id: transfer.id,
                partner: transfer.partner,
                slots: transfer.slots.clone(),
            })
        });
        marked.collect()
    }

    /// Updates a replica's slot map from its primary's new records.
    pub(in crate::cluster) fn follow_marks(&mut self, marked: &[Marked]) {
        for Marked { slots, .. } in self.inherited.transfers.iter().chain(marked) {
            self.route_changes.changed |= slots;
        }
        // The primary is about to forget these moves, and the bus may not have told us their
        // outcome yet.
        let primary = self.primary_of(self.me()).id;
        for record in marked {
            match record.mark {
                _ if self.inherited.transfers.contains(record) => {}
                Mark::Taken if primary != self.my_id => self.assign(&record.slots, Some(primary)),
                Mark::Given => {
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
    pub(in crate::cluster) fn resume_transfers(&mut self, marked: &[Marked]) {
        for (index, Marked { mark, id, partner, slots }) in marked.iter().cloned().enumerate() {
            // The records are in the order in which their moves began.
            let mut later_exports =
                marked[index..].iter().filter(|record| !record.mark.is_import());
            let is_offered_since = later_exports.any(|record| !(&record.slots & &slots).is_empty());
            self.route_changes.changed |= &slots;
            let stage = match mark {
                Mark::Offered => Stage::InDoubt,
                Mark::Given => continue,
                Mark::Partial => Stage::Revoking("the target has restarted or was replaced".into()),
                _ if is_offered_since => continue,
                _ if (&slots - &self.me().slots).is_empty() => {
                    self.begin_handovers(&slots);
                    Stage::Taken
                }
                // Before that mark, the third shard may just be an earlier owner.
                Mark::Taken if self.has_moved_on(&slots, partner) => continue,
                _ => Stage::Taking,
            };
            self.add_transfer(id, partner, slots, stage);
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

impl Marked {
    pub fn parse(text: &str) -> Option<Marked> {
        let [mark, id, partner, slots] = text.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Marked {
            mark: Mark::NAMES.iter().find(|(_, name)| *name == mark)?.0,
            id: TransferId::parse(id.as_bytes())?,
            partner: NodeId::parse(partner.as_bytes())?,
            slots: SlotSet::parse(slots, '+')?,
        })
    }
}

impl fmt::Display for Marked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Marked { mark, id, partner, slots } = self;
        write!(f, "{}:{id}:{partner}:{}", Mark::NAMES[*mark as usize].1, slots.spell('+'))
    }
}
