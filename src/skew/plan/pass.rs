//! The levelling of one dimension: heavy slots are parted, light ones flow, and the rest is traded.
//!
//! Here a slot is its place in [`Layout::holdings`], and a node its place in [`Layout::members`].

use std::collections::BTreeSet;

use super::exchange::UsedMemory;
use super::layout::{Dimension, Holding, Layout};

/// A slot with this much of a node's mean is placed before the others.
const HEAVY: f64 = 0.25;
/// A bargain costs this part of the usual, for what it weighs.
const BARGAIN: f64 = 0.25;

pub(super) struct Pass<'a> {
    pub layout: &'a mut Layout,
    pub dimension: Dimension,
    pub tolerance: f64,
    pub mean: f64,
    /// The slots that are more than any node's share.
    pub too_heavy: Vec<usize>,
    /// By node, as are the next two.
    pub held: Vec<BTreeSet<usize>>,
    pub totals: Vec<f64>,
    bytes: Vec<u64>,
    pub budget_bytes: u64,
    minds_load: bool,
    /// What a byte, and a unit of load, adds to the cost of moving a slot.
    prices: (f64, f64),
}

impl Pass<'_> {
    pub fn new(
        layout: &mut Layout,
        dimension: Dimension,
        minds_load: bool,
        budget_bytes: u64,
    ) -> Pass<'_> {
        let mut held = vec![BTreeSet::new(); layout.members.len()];
        layout.holdings.iter().enumerate().for_each(|(slot, it)| _ = held[it.owner].insert(slot));
        let per_load = if minds_load { 4.0 / layout.mean(Dimension::Load) } else { 0.0 };
        let most = layout.greatest_limit(dimension);
        let is_too_heavy = |&slot: &usize| layout.holdings[slot].amount(dimension) > most;
        Pass {
            dimension,
            too_heavy: (0..layout.holdings.len()).filter(is_too_heavy).collect(),
            tolerance: layout.tolerance(dimension),
            mean: layout.mean(dimension),
            held,
            totals: layout.totals(dimension),
            bytes: layout.totals(Dimension::Memory).into_iter().map(|it| it as u64).collect(),
            budget_bytes,
            minds_load,
            prices: (1.0 / layout.mean(Dimension::Memory).max(1.0), per_load),
            layout,
        }
    }

    pub fn run(mut self) {
        let shares = self.layout.shares(self.dimension);
        self.exchange(
            vec![UsedMemory::new(self.layout, self.dimension, HEAVY * self.mean, &shares)],
            &|_| true,
        );
        let targets = self.layout.targets(self.dimension);
        let (bargains, aims) =
            (self.bargains(), targets.iter().map(|it| it / (1.0 + self.tolerance / 2.0)));
        if self.layout.unevenness(self.dimension) > 0.0 {
            let gauge =
                UsedMemory::new(self.layout, self.dimension, 0.0, &aims.collect::<Vec<_>>());
            self.exchange(vec![gauge], &|slot| bargains[slot]);
        }
        self.flow(&targets);
        self.drain(&targets);
        let minded = [self.dimension].into_iter().chain(self.minds_load.then_some(Dimension::Load));
        let gauges =
            minded.map(|it| UsedMemory::new(self.layout, it, 0.0, &self.layout.targets(it)));
        self.exchange(gauges.collect(), &|_| true);
    }

    /// The slots that are too heavy to flow well, and far cheaper to move than their owners' others.
    fn bargains(&self) -> Vec<bool> {
        let is_light = |it: &Holding| it.amount(self.dimension) < self.tolerance / 2.0 * self.mean;
        let mut light = vec![(0.0, 0.0); self.totals.len()];
        for holding in self.layout.holdings.iter().filter(|it| is_light(it)) {
            light[holding.owner].0 += self.cost(*holding);
            light[holding.owner].1 += holding.amount(self.dimension);
        }
        let is_bargain = |it: &Holding| {
            let (cost, amount) = light[it.owner];
            !is_light(it) && self.cost(*it) * amount < BARGAIN * cost * it.amount(self.dimension)
        };
        self.layout.holdings.iter().map(is_bargain).collect()
    }

    /// Takes from the nodes of no weight whatever they have left.
    fn drain(&mut self, targets: &[f64]) {
        for slot in 0..self.layout.holdings.len() {
            if self.layout.members[self.owner(slot)].weight > 0.0 {
                continue;
            }
            let neighbour = slot.checked_sub(1).map(|before| self.owner(before));
            let neighbour =
                neighbour.filter(|&it| self.amount(slot) == 0.0 && self.may_take(it, slot, 0));
            if let Some(taker) =
                neighbour.or_else(|| self.neediest(targets, |it| self.may_take(it, slot, 0)))
            {
                self.give(slot, taker);
            }
        }
    }

    /// The node that is furthest below its target, of those that pass a test.
    pub fn neediest(&self, targets: &[f64], test: impl Fn(usize) -> bool) -> Option<usize> {
        let excess = |node: usize| self.totals[node] - targets[node];
        (0..targets.len())
            .filter(|&node| test(node))
            .min_by(|&a, &b| excess(a).total_cmp(&excess(b)))
    }

    pub fn owner(&self, slot: usize) -> usize {
        self.layout.holdings[slot].owner
    }

    pub fn amount(&self, slot: usize) -> f64 {
        self.layout.holdings[slot].amount(self.dimension)
    }

    /// About 1 for all the slots of an average node.
    pub fn cost(&self, holding: Holding) -> f64 {
        holding.bytes as f64 * self.prices.0 + holding.load * self.prices.1
    }

    /// `freed_bytes` is what the node gives up in return.
    pub fn may_take(&self, node: usize, slot: usize, freed_bytes: u64) -> bool {
        let (member, holding) = (&self.layout.members[node], &self.layout.holdings[slot]);
        let growth = holding.bytes.saturating_sub(freed_bytes);
        member.weight > 0.0
            && !member.shunned.contains(holding.slot)
            && growth <= member.capacity.saturating_sub(self.bytes[node])
            && holding.bytes + freed_bytes <= self.budget_bytes
    }

    pub fn give(&mut self, slot: usize, to: usize) {
        let (amount, holding) = (self.amount(slot), &mut self.layout.holdings[slot]);
        let from = std::mem::replace(&mut holding.owner, to);
        self.held[from].remove(&slot);
        self.held[to].insert(slot);
        self.totals[from] -= amount;
        self.totals[to] += amount;
        self.bytes[from] = self.bytes[from].saturating_sub(holding.bytes);
        self.bytes[to] += holding.bytes;
        self.budget_bytes = self.budget_bytes.saturating_sub(holding.bytes);
    }
}
