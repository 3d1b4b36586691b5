//! What a primary's replicas, and its own `nodes.conf`, keep of a transfer, and what a node makes of
//! that when it is promoted or restarts.
//!
//! ```text
//! mark:id:partner:first-last+first-last
//! ```

use std::fmt;

use super::{Stage, TransferId};
use crate::cluster::Cluster;
use crate::cluster::names::NodeId;
use crate::slot::SlotSet;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Marked {
    pub mark: Mark,
    id: TransferId,
    pub(super) partner: NodeId,
    pub(super) slots: SlotSet,
}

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

    /// A stage's mark, if a restart needs it. What was given away is in the slot map.
    pub(super) fn saved(stage: &Stage) -> Option<Mark> {
        Mark::of(stage).filter(|&mark| mark != Mark::Given)
    }

    pub fn is_import(self) -> bool {
        !matches!(self, Mark::Offered | Mark::Given)
    }
}

impl Cluster {
    pub(in crate::cluster) fn marked_transfers(&self) -> Vec<Marked> {
        let marked = self.transfers.live.iter().filter_map(|it| {
            Some(Marked {
                mark: Mark::of(&it.stage)?,
                id: it.id,
                partner: it.partner,
                slots: it.slots.clone(),
            })
        });
        marked.collect()
    }

    /// A replica hears that its primary's transfers are now `marked`.
    pub(in crate::cluster) fn follow_marks(&mut self, marked: &[Marked]) {
        for Marked { slots, .. } in self.inherited.transfers.iter().chain(marked) {
            self.route_changes.changed |= slots;
        }
        // The primary is about to forget these, and the bus may not have told us yet.
        let primary = self.primary_of(self.me()).id;
        for it in marked {
            match it.mark {
                _ if self.inherited.transfers.contains(it) => {}
                Mark::Taken if primary != self.my_id => self.assign(&it.slots, Some(primary)),
                Mark::Given => {
                    let slots = &it.slots & &self.nodes[&primary].slots;
                    let owner = self.nodes.get(&it.partner).map(|node| self.primary_of(node).id);
                    self.assign(&slots, owner.filter(|&id| id != primary));
                    self.unconfirmed |= &slots;
                }
                _ => {}
            }
        }
    }

    /// For a primary that has restarted with these marks, or has replaced the one that made them.
    pub(in crate::cluster) fn resume_transfers(&mut self, marked: &[Marked]) {
        for (place, Marked { mark, id, partner, slots }) in marked.iter().cloned().enumerate() {
            // Marks are in the order of their moves.
            let mut later_exports = marked[place..].iter().filter(|it| !it.mark.is_import());
            let is_offered_since = later_exports.any(|it| !(&it.slots & &slots).is_empty());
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

    /// Whether a third shard claims any of the slots, which shows a mark to be out of date.
    fn has_moved_on(&self, slots: &SlotSet, source: NodeId) -> bool {
        let source = self.nodes.get(&source).map(|node| self.primary_of(node).shard);
        let mut others =
            self.voters().filter(|it| it.shard != self.me().shard && Some(it.shard) != source);
        others.any(|it| !(&self.claim_of(it).slots & slots).is_empty())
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
