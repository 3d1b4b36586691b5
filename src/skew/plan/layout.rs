//! The planner's input: who owns which slot, what each slot weighs, and how much each node should
//! have.

use super::Move;
use crate::config::Goal;
use crate::slot::{Slot, SlotSet};

/// The fraction by which a node may be above its target and still count as balanced.
const TOLERANCE: f64 = 0.04;
/// A node may be this many times the tolerance below its target, since a node with little hurts
/// nobody.
pub(super) const LOW_TOLERANCE_FACTOR: f64 = 2.5;
/// The least that the average node must have for an imbalance to be told from chance.
const MIN_BYTES: f64 = 65_536.0;
const MIN_REQUESTS: f64 = 400.0;

/// The primaries of a cluster and their slots.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub members: Vec<Member>,
    /// The slots, in order.
    pub owned_slots: Vec<OwnedSlot>,
    /// The time over which the loads were measured.
    pub load_seconds: f64,
}

/// A primary.
#[derive(Clone, Debug)]
pub struct Member {
    /// The node's share is in proportion to this. With 0, it gives up all its slots.
    pub weight: f64,
    /// The most bytes that its slots may take.
    pub capacity: u64,
    /// The slots that it must not be given.
    pub excluded_slots: SlotSet,
}

/// One slot, with its owner and what it weighs.
#[derive(Clone, Copy, Debug)]
pub struct OwnedSlot {
    pub slot: Slot,
    /// The owner's index in [`Layout::members`].
    pub owner: usize,
    pub bytes: u64,
    pub load: f64,
    /// An earlier measurement of the load. Slots are chosen by this one and counted by the other,
    /// or the choice would favour those whose load was overestimated, and too little would move.
    pub earlier_load: f64,
}

/// A quantity that can be balanced between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Dimension {
    Load,
    Memory,
    Slots,
}

impl Layout {
    /// Returns the dimensions that the goal asks to balance, leaving out those with too little to
    /// measure.
    pub fn dimensions(&self, goal: Goal) -> Vec<Dimension> {
        let has_load = self.mean(Dimension::Load) * self.load_seconds >= MIN_REQUESTS;
        let mean_bytes = self.mean(Dimension::Memory);
        let has_memory = mean_bytes >= MIN_BYTES;
        let dimensions = match goal {
            Goal::Memory if mean_bytes >= 1.0 => vec![Dimension::Memory],
            Goal::Load if has_load => vec![Dimension::Load],
            Goal::Memory | Goal::Load => Vec::new(),
            Goal::Both if has_load && has_memory => vec![Dimension::Load, Dimension::Memory],
            Goal::Both if has_load => vec![Dimension::Load],
            Goal::Both if has_memory => vec![Dimension::Memory],
            Goal::Both | Goal::Slots => vec![Dimension::Slots],
        };
        // A node of no weight must be drained even so.
        let must_drain = dimensions.is_empty() && self.stranded() > 0;
        if must_drain { self.dimensions(Goal::Both) } else { dimensions }
    }

    /// Returns how much each node has.
    pub fn totals(&self, dimension: Dimension) -> Vec<f64> {
        let mut totals = vec![0.0; self.members.len()];
        for owned in &self.owned_slots {
            totals[owned.owner] += owned.amount(dimension);
        }
        totals
    }

    pub fn mean(&self, dimension: Dimension) -> f64 {
        self.owned_slots.iter().map(|owned| owned.amount(dimension)).sum::<f64>()
            / self.members.len() as f64
    }

    /// Returns each node's part of the whole, by weight.
    pub fn shares(&self, dimension: Dimension) -> Vec<f64> {
        let weights: f64 = self.members.iter().map(|member| member.weight).sum();
        let whole = self.mean(dimension) * self.members.len() as f64;
        self.members.iter().map(|member| whole * member.weight / weights).collect()
    }

    /// Returns the greatest ratio of a node's total to its share, among those that have a share.
    pub fn peak(&self, dimension: Dimension) -> f64 {
        let pairs = self.totals(dimension).into_iter().zip(self.shares(dimension));
        pairs
            .filter(|(_, share)| *share > 0.0)
            .map(|(total, share)| total / share)
            .fold(0.0, f64::max)
    }

    /// Returns the fraction by which a node may exceed its target. Sampled load cannot be balanced
    /// more finely than it is known.
    pub fn tolerance(&self, dimension: Dimension) -> f64 {
        match dimension {
            Dimension::Load => {
                TOLERANCE.max(3.0 / (self.mean(dimension) * self.load_seconds).sqrt())
            }
            _ => TOLERANCE,
        }
    }

    /// Returns the layout that these moves would lead to.
    pub fn after(&self, moves: &[Move]) -> Layout {
        let mut owners = vec![None; Slot::COUNT];
        let mut after = self.clone();
        for Move { slots, to, .. } in moves {
            for slot in slots.iter() {
                owners[slot.index()] = Some(*to);
            }
        }
        for owned in &mut after.owned_slots {
            owned.owner = owners[owned.slot.index()].unwrap_or(owned.owner);
        }
        after
    }

    /// Returns how much each node should have: its share, as nearly as slots allow. A node whose
    /// heaviest slot exceeds its share should have only that, one that is short of room only what
    /// fits, and the others share the rest. The level is found by bisection.
    pub fn targets(&self, dimension: Dimension) -> Vec<f64> {
        let mut heaviest = vec![0.0f64; self.members.len()];
        for owned in self.owned_slots.iter().filter(|owned| self.members[owned.owner].weight > 0.0)
        {
            heaviest[owned.owner] = heaviest[owned.owner].max(owned.amount(dimension));
        }
        let at = |level: f64| {
            self.members.iter().zip(&heaviest).map(move |(member, &heaviest)| {
                let room = if dimension == Dimension::Memory { member.capacity } else { u64::MAX };
                (level * member.weight).min(room as f64).max(heaviest)
            })
        };
        let whole = self.mean(dimension) * self.members.len() as f64;
        let weights =
            self.members.iter().map(|member| member.weight).filter(|&weight| weight > 0.0);
        let mut low = 0.0;
        let mut high = whole / weights.fold(f64::MAX, f64::min);
        for _ in 0..60 {
            let level = f64::midpoint(low, high);
            if at(level).sum::<f64>() < whole {
                low = level;
            } else {
                high = level;
            }
        }
        at(high).collect()
    }

    /// Returns how far the nodes are outside their tolerance, in units of the mean. Each slot on a
    /// node of no weight adds 1.
    pub(super) fn imbalance(&self, dimension: Dimension) -> f64 {
        let tolerance = self.tolerance(dimension);
        let pairs = self.totals(dimension).into_iter().zip(self.targets(dimension));
        let outside = pairs.map(|(total, target)| {
            (total - target * (1.0 + tolerance))
                .max(target * (1.0 - LOW_TOLERANCE_FACTOR * tolerance) - total)
                .max(0.0)
        });
        outside.sum::<f64>() / self.mean(dimension) + self.stranded() as f64
    }

    /// Returns the number of slots on nodes of no weight.
    fn stranded(&self) -> usize {
        self.owned_slots.iter().filter(|owned| self.members[owned.owner].weight == 0.0).count()
    }

    pub fn heaviest(&self, node: usize, dimension: Dimension) -> Option<&OwnedSlot> {
        let own = self.owned_slots.iter().filter(|owned| owned.owner == node);
        own.max_by(|a, b| a.amount(dimension).total_cmp(&b.amount(dimension)))
    }

    /// Returns whether a slot alone is more than any node's share.
    pub fn is_too_heavy(&self, owned: &OwnedSlot, dimension: Dimension) -> bool {
        owned.amount(dimension) > self.greatest_limit(dimension)
    }

    /// Returns the greatest share of any node, with its tolerance.
    pub(super) fn greatest_limit(&self, dimension: Dimension) -> f64 {
        self.shares(dimension).into_iter().fold(0.0, f64::max) * (1.0 + self.tolerance(dimension))
    }
}

impl Default for Member {
    fn default() -> Member {
        Member { weight: 1.0, capacity: u64::MAX, excluded_slots: SlotSet::default() }
    }
}

impl OwnedSlot {
    pub fn amount(&self, dimension: Dimension) -> f64 {
        match dimension {
            Dimension::Load => self.load,
            Dimension::Memory => self.bytes as f64,
            Dimension::Slots => 1.0,
        }
    }

    /// Returns the slot as it was by the earlier measurement of its load.
    pub(super) fn earlier(self) -> OwnedSlot {
        OwnedSlot { load: self.earlier_load, ..self }
    }
}

impl Dimension {
    pub fn name(self) -> &'static str {
        match self {
            Dimension::Load => "load",
            Dimension::Memory => "memory",
            Dimension::Slots => "slots",
        }
    }
}
