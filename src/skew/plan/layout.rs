//! Who owns which slot, what each weighs, and how much each node should have.

use super::Move;
use crate::config::Goal;
use crate::slot::{Slot, SlotSet};

/// A node is level up to so much above its target.
const TOLERANCE: f64 = 0.04;
/// And so many times that below it, since a node with little hurts nobody.
pub(super) const LENIENCE: f64 = 2.5;
/// With less on the average node, there is nothing to tell from chance.
const LEAST_BYTES: f64 = 65_536.0;
const LEAST_REQUESTS: f64 = 400.0;

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub members: Vec<Member>,
    /// In order of slots.
    pub holdings: Vec<Holding>,
    /// For how long the loads were measured.
    pub load_seconds: f64,
}

/// A primary.
#[derive(Clone, Debug)]
pub struct Member {
    /// Its share is in proportion to this. With 0, it gives up all its slots.
    pub weight: f64,
    /// The most bytes that its slots may take.
    pub capacity: u64,
    /// Slots that it must not be given.
    pub shunned: SlotSet,
}

#[derive(Clone, Copy, Debug)]
pub struct Holding {
    pub slot: Slot,
    pub owner: usize,
    pub bytes: u64,
    pub load: f64,
    /// Another measurement of the load. Slots are chosen by this one and counted by the other, or
    /// the choice would favour those whose load was overestimated, and too little would move.
    pub earlier_load: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Dimension {
    Load,
    Memory,
    Slots,
}

impl Layout {
    /// What a goal asks to level, of what there is enough of.
    pub fn dimensions(&self, goal: Goal) -> Vec<Dimension> {
        let has_load = self.mean(Dimension::Load) * self.load_seconds >= LEAST_REQUESTS;
        let load = has_load.then_some(Dimension::Load);
        let memory = |least| (self.mean(Dimension::Memory) >= least).then_some(Dimension::Memory);
        let dimensions = match goal {
            Goal::Memory => [None, memory(1.0)],
            Goal::Load => [load, None],
            Goal::Both if has_load || memory(LEAST_BYTES).is_some() => [load, memory(LEAST_BYTES)],
            Goal::Both | Goal::Slots => [Some(Dimension::Slots), None],
        };
        let dimensions: Vec<_> = dimensions.into_iter().flatten().collect();
        // A node of no weight must be drained even so.
        let must_drain = dimensions.is_empty() && self.stranded() > 0;
        if must_drain { self.dimensions(Goal::Both) } else { dimensions }
    }

    pub fn totals(&self, dimension: Dimension) -> Vec<f64> {
        let mut totals = vec![0.0; self.members.len()];
        self.holdings.iter().for_each(|it| totals[it.owner] += it.amount(dimension));
        totals
    }

    pub fn mean(&self, dimension: Dimension) -> f64 {
        self.holdings.iter().map(|it| it.amount(dimension)).sum::<f64>() / self.members.len() as f64
    }

    /// Each node's part of the whole, by weight.
    pub fn shares(&self, dimension: Dimension) -> Vec<f64> {
        let weights: f64 = self.members.iter().map(|it| it.weight).sum();
        let whole = self.mean(dimension) * self.members.len() as f64;
        self.members.iter().map(|it| whole * it.weight / weights).collect()
    }

    /// The greatest ratio of a node's total to its share, among those that have a share.
    pub fn peak(&self, dimension: Dimension) -> f64 {
        let pairs = self.totals(dimension).into_iter().zip(self.shares(dimension));
        pairs
            .filter(|(_, share)| *share > 0.0)
            .map(|(total, share)| total / share)
            .fold(0.0, f64::max)
    }

    /// As a fraction. Sampled load cannot be levelled more finely than it is known.
    pub fn tolerance(&self, dimension: Dimension) -> f64 {
        match dimension {
            Dimension::Load => {
                TOLERANCE.max(3.0 / (self.mean(dimension) * self.load_seconds).sqrt())
            }
            _ => TOLERANCE,
        }
    }

    pub fn after(&self, moves: &[Move]) -> Layout {
        let (mut owners, mut after) = (vec![None; Slot::COUNT], self.clone());
        for Move { slots, to, .. } in moves {
            slots.iter().for_each(|slot| owners[slot.index()] = Some(*to));
        }
        after
            .holdings
            .iter_mut()
            .for_each(|it| it.owner = owners[it.slot.index()].unwrap_or(it.owner));
        after
    }

    /// The shares, as near as slots allow. A node whose heaviest slot exceeds its share should have
    /// only that, one that is short of room only what fits, and the others level the rest.
    pub fn targets(&self, dimension: Dimension) -> Vec<f64> {
        let mut heaviest = vec![0.0f64; self.members.len()];
        for it in self.holdings.iter().filter(|it| self.members[it.owner].weight > 0.0) {
            heaviest[it.owner] = heaviest[it.owner].max(it.amount(dimension));
        }
        let at = |level: f64| {
            self.members.iter().zip(&heaviest).map(move |(member, &heaviest)| {
                let room = if dimension == Dimension::Memory { member.capacity } else { u64::MAX };
                (level * member.weight).min(room as f64).max(heaviest)
            })
        };
        let whole = self.mean(dimension) * self.members.len() as f64;
        let weights = self.members.iter().map(|it| it.weight).filter(|&weight| weight > 0.0);
        let (mut low, mut high) = (0.0, whole / weights.fold(f64::MAX, f64::min));
        for _ in 0..60 {
            let level = f64::midpoint(low, high);
            *(if at(level).sum::<f64>() < whole { &mut low } else { &mut high }) = level;
        }
        at(high).collect()
    }

    /// How far the nodes are outside their tolerance, in means. A slot on a node of no weight counts
    /// as one.
    pub(super) fn unevenness(&self, dimension: Dimension) -> f64 {
        let tolerance = self.tolerance(dimension);
        let pairs = self.totals(dimension).into_iter().zip(self.targets(dimension));
        let outside = pairs.map(|(total, target)| {
            (total - target * (1.0 + tolerance))
                .max(target * (1.0 - LENIENCE * tolerance) - total)
                .max(0.0)
        });
        outside.sum::<f64>() / self.mean(dimension) + self.stranded() as f64
    }

    fn stranded(&self) -> usize {
        self.holdings.iter().filter(|it| self.members[it.owner].weight == 0.0).count()
    }

    pub fn heaviest(&self, node: usize, dimension: Dimension) -> Option<&Holding> {
        let own = self.holdings.iter().filter(|it| it.owner == node);
        own.max_by(|a, b| a.amount(dimension).total_cmp(&b.amount(dimension)))
    }

    /// Whether a slot alone is more than any node's share.
    pub fn is_too_heavy(&self, holding: &Holding, dimension: Dimension) -> bool {
        holding.amount(dimension) > self.greatest_limit(dimension)
    }

    pub(super) fn greatest_limit(&self, dimension: Dimension) -> f64 {
        self.shares(dimension).into_iter().fold(0.0, f64::max) * (1.0 + self.tolerance(dimension))
    }
}

impl Default for Member {
    fn default() -> Member {
        Member { weight: 1.0, capacity: u64::MAX, shunned: SlotSet::default() }
    }
}

impl Holding {
    pub fn amount(&self, dimension: Dimension) -> f64 {
        match dimension {
            Dimension::Load => self.load,
            Dimension::Memory => self.bytes as f64,
            Dimension::Slots => 1.0,
        }
    }

    /// As it was by the other measurement.
    pub(super) fn earlier(self) -> Holding {
        Holding { load: self.earlier_load, ..self }
    }
}

impl Dimension {
    pub fn name(self) -> &'static str {
        ["load", "memory", "slots"][self as usize]
    }
}
