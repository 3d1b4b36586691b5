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
    Complete,
    Taken,
}

impl Mark {
    const NAMES: [(Mark, &str); 5] = [
        (Mark::Offered, "offered"),
        (Mark::Given, "given"),
        (Mark::Partial, "partial"),
        (Mark::Complete, "complete"),
        (Mark::Taken, "taken"),
    ];

    fn of(stage: &Stage) -> Option<Mark> {
        match stage {
            Stage::Announcing | Stage::Announced | Stage::Offered | Stage::InDoubt => {
                Some(Mark::Offered)
            }
            Stage::Given => Some(Mark::Given),
            Stage::Receiving | Stage::Flushing | Stage::Dropping(_) => Some(Mark::Partial),
            Stage::Complete | Stage::Inherited => Some(Mark::Complete),
            Stage::Taking | Stage::Taken => Some(Mark::Taken),
            _ => None,
        }
    }

    /// All that a restart makes of a stage's mark.
    pub(super) fn saved(stage: &Stage) -> Option<Mark> {
        Mark::of(stage).and_then(Mark::after_restart)
    }

    /// The files may lack data that the node had. What it gave away is in its slot map.
    fn after_restart(self) -> Option<Mark> {
        match self {
            Mark::Given => None,
            Mark::Complete => Some(Mark::Partial),
            mark => Some(mark),
        }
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
        for Marked { partner, slots, .. } in marked.iter().filter(|it| it.mark == Mark::Given) {
            let slots = slots & &self.primary_of(self.me()).slots;
            let owner = self.nodes.get(partner).map(|node| self.primary_of(node).id);
            self.assign(&slots, owner.filter(|&id| id != self.primary_of(self.me()).id));
            self.unconfirmed |= &slots;
        }
    }

    /// Takes up the marks that `nodes.conf` held.
    pub(in crate::cluster) fn restore_transfers(&mut self, mut marked: Vec<Marked>) {
        marked.retain_mut(|it| it.mark.after_restart().inspect(|&mark| it.mark = mark).is_some());
        match self.me().is_replica() {
            true => self.inherited.transfers = marked,
            false => self.resume_transfers(marked),
        }
    }

    /// For a node that has just become the primary that they were made by.
    pub(in crate::cluster) fn resume_transfers(&mut self, marked: Vec<Marked>) {
        for Marked { mark, id, partner, slots } in marked {
            self.route_changes.changed |= &slots;
            let stage = match mark {
                Mark::Offered => Stage::InDoubt,
                Mark::Given => continue,
                Mark::Partial => Stage::Dropping("the target has restarted or was replaced".into()),
                Mark::Complete | Mark::Taken => Stage::Inherited,
            };
            self.add_transfer(id, partner, slots, stage);
            if mark == Mark::Taken {
                self.take(id);
            }
        }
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
