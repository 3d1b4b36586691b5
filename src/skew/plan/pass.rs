//! One pass of the planner, which balances one dimension. It first spreads out the heavy slots,
//! then moves light ones in bulk, and last moves or swaps single slots.
//!
//! Here a slot is its index in [`Layout::owned_slots`], and a node its index in
//! [`Layout::members`].

use std::collections::BTreeSet;

use super::exchange::Utilization;
use super::layout::{Dimension, Layout, OwnedSlot};

/// The part of the mean from which a slot is placed before the others.
const HEAVY_SHARE: f64 = 0.25;
/// A slot is cheap to move if it costs less than this part of the usual, for what it weighs.
const CHEAP_COST_RATIO: f64 = 0.25;

pub(super) struct Pass<'a> {
    pub layout: &'a mut Layout,
    pub dimension: Dimension,
    pub tolerance: f64,
    pub mean: f64,
    /// The slots that are more than any node's share.
    pub too_heavy: Vec<usize>,
    /// The slots of each node.
    pub held: Vec<BTreeSet<usize>>,
    /// How much each node has in this dimension.
    pub totals: Vec<f64>,
    /// The bytes of each node.
    bytes: Vec<u64>,
    /// The bytes that may still be moved.
    pub budget_bytes: u64,
    /// Whether the pass must also keep the load balanced.
    preserves_load: bool,
    /// What each byte adds to the cost of moving a slot.
    cost_per_byte: f64,
    /// What each unit of load adds to it.
    cost_per_load: f64,
}

impl Pass<'_> {
    pub fn new(
        layout: &mut Layout,
        dimension: Dimension,
        preserves_load: bool,
        budget_bytes: u64,
    ) -> Pass<'_> {
        let mut held = vec![BTreeSet::new(); layout.members.len()];
        for (slot, owned) in layout.owned_slots.iter().enumerate() {
            held[owned.owner].insert(slot);
        }
        let cost_per_load = if preserves_load { 4.0 / layout.mean(Dimension::Load) } else { 0.0 };
        let most = layout.greatest_limit(dimension);
        let is_too_heavy = |&slot: &usize| layout.owned_slots[slot].amount(dimension) > most;
        Pass {
            dimension,
            too_heavy: (0..layout.owned_slots.len()).filter(is_too_heavy).collect(),
            tolerance: layout.tolerance(dimension),
            mean: layout.mean(dimension),
            held,
            totals: layout.totals(dimension),
            bytes: layout.totals(Dimension::Memory).into_iter().map(|total| total as u64).collect(),
            budget_bytes,
            preserves_load,
            cost_per_byte: 1.0 / layout.mean(Dimension::Memory).max(1.0),
            cost_per_load,
            layout,
        }
    }

    pub fn run(mut self) {
        // Spread out the heavy slots.
        let shares = self.layout.shares(self.dimension);
        let heavy = Utilization::new(self.layout, self.dimension, HEAVY_SHARE * self.mean, &shares);
        self.exchange(vec![heavy], &|_| true);

        // Move the slots that bring much for few bytes.
        let targets = self.layout.targets(self.dimension);
        let is_cheap = self.cheap_slots();
        if self.layout.imbalance(self.dimension) > 0.0 {
            let aims: Vec<_> =
                targets.iter().map(|target| target / (1.0 + self.tolerance / 2.0)).collect();
            let utilization = Utilization::new(self.layout, self.dimension, 0.0, &aims);
            self.exchange(vec![utilization], &|slot| is_cheap[slot]);
        }

        self.flow(&targets);
        self.drain(&targets);

        // Even out what is left with single moves and swaps.
        let utilization_of = |dimension| {
            Utilization::new(self.layout, dimension, 0.0, &self.layout.targets(dimension))
        };
        let mut utilizations = vec![utilization_of(self.dimension)];
        if self.preserves_load {
            utilizations.push(utilization_of(Dimension::Load));
        }
        self.exchange(utilizations, &|_| true);
    }

    /// Returns, for each slot, whether it is too heavy to move in bulk and far cheaper to move than
    /// its owner's light slots.
    fn cheap_slots(&self) -> Vec<bool> {
        let is_light =
            |owned: &OwnedSlot| owned.amount(self.dimension) < self.tolerance / 2.0 * self.mean;
        let mut light_costs = vec![0.0; self.totals.len()];
        let mut light_amounts = vec![0.0; self.totals.len()];
        for owned in self.layout.owned_slots.iter().filter(|owned| is_light(owned)) {
            light_costs[owned.owner] += self.cost(*owned);
            light_amounts[owned.owner] += owned.amount(self.dimension);
        }
        let is_cheap = |owned: &OwnedSlot| {
            let cost = light_costs[owned.owner];
            let amount = light_amounts[owned.owner];
            !is_light(owned)
                && self.cost(*owned) * amount
                    < CHEAP_COST_RATIO * cost * owned.amount(self.dimension)
        };
        self.layout.owned_slots.iter().map(is_cheap).collect()
    }

    /// Takes from the nodes of no weight whatever they have left.
    fn drain(&mut self, targets: &[f64]) {
        for slot in 0..self.layout.owned_slots.len() {
            if self.layout.members[self.owner(slot)].weight > 0.0 {
                continue;
            }
            let neighbour = slot.checked_sub(1).map(|before| self.owner(before));
            let neighbour =
                neighbour.filter(|&node| self.amount(slot) == 0.0 && self.may_take(node, slot, 0));
            if let Some(taker) =
                neighbour.or_else(|| self.neediest(targets, |node| self.may_take(node, slot, 0)))
            {
                self.give(slot, taker);
            }
        }
    }

    /// Returns the node that is furthest below its target, of those that pass the test.
    pub fn neediest(&self, targets: &[f64], test: impl Fn(usize) -> bool) -> Option<usize> {
        let excess = |node: usize| self.totals[node] - targets[node];
        (0..targets.len())
            .filter(|&node| test(node))
            .min_by(|&a, &b| excess(a).total_cmp(&excess(b)))
    }

    pub fn owner(&self, slot: usize) -> usize {
        self.layout.owned_slots[slot].owner
    }

    pub fn amount(&self, slot: usize) -> f64 {
        self.layout.owned_slots[slot].amount(self.dimension)
    }

    /// Returns the cost of moving a slot. All the slots of an average node cost about 1.
    pub fn cost(&self, owned: OwnedSlot) -> f64 {
        owned.bytes as f64 * self.cost_per_byte + owned.load * self.cost_per_load
    }

    /// Returns whether the node may be given the slot, if it gives up `freed_bytes` in return.
    pub fn may_take(&self, node: usize, slot: usize, freed_bytes: u64) -> bool {
        let member = &self.layout.members[node];
        let owned = &self.layout.owned_slots[slot];
        let growth = owned.bytes.saturating_sub(freed_bytes);
        member.weight > 0.0
            && !member.excluded_slots.contains(owned.slot)
            && growth <= member.capacity.saturating_sub(self.bytes[node])
            && owned.bytes + freed_bytes <= self.budget_bytes
    }

    /// Changes the slot's owner, and charges its bytes to the budget.
    pub fn give(&mut self, slot: usize, to: usize) {
        let amount = self.amount(slot);
        let owned = &mut self.layout.owned_slots[slot];
        let from = std::mem::replace(&mut owned.owner, to);
        self.held[from].remove(&slot);
        self.held[to].insert(slot);
        self.totals[from] -= amount;
        self.totals[to] += amount;
        self.bytes[from] = self.bytes[from].saturating_sub(owned.bytes);
        self.bytes[to] += owned.bytes;
        self.budget_bytes = self.budget_bytes.saturating_sub(owned.bytes);
    }
}
