//! Moves light slots in bulk from the nodes above their targets to those below, in ranges where
//! that is cheap.

use super::layout::LOW_TOLERANCE_FACTOR;
use super::pass::Pass;

/// The sizes of the blocks that slots may be chosen in, when a range from one end would cost more.
const BLOCK_SIZES: [usize; 4] = [256, 32, 4, 1];
/// A choice of longer ranges wins unless it costs this many times the cheapest choice.
const RANGE_COST_ALLOWANCE: f64 = 1.1;
const MAX_ROUNDS: usize = 8;

/// A set of slots that a node could give away, with their total amount and cost.
struct Choice {
    slots: Vec<usize>,
    amount: f64,
    cost: f64,
}

impl Pass<'_> {
    /// Moves slots toward the targets. Each goes to the owner of the slot before it if that wants
    /// it, which keeps ranges whole.
    pub fn flow(&mut self, targets: &[f64]) {
        for _ in 0..MAX_ROUNDS {
            let mut has_moved = false;
            for donor in self.donors(targets) {
                for slot in self.choose(donor, targets) {
                    let wants = |node: usize| self.wants(node, slot, targets);
                    let neighbour = slot
                        .checked_sub(1)
                        .map(|before| self.owner(before))
                        .filter(|&node| wants(node));
                    if let Some(taker) = neighbour.or_else(|| self.neediest(targets, wants)) {
                        self.give(slot, taker);
                        has_moved = true;
                    }
                }
            }
            if !has_moved {
                return;
            }
        }
    }

    /// Returns the nodes above their tolerance, and as many more as it takes to fill those below
    /// theirs.
    fn donors(&self, targets: &[f64]) -> Vec<usize> {
        let excess = |node: usize| self.totals[node] - targets[node];
        let leeway = |node: usize| self.tolerance * targets[node];
        let starved =
            (0..targets.len()).filter(|&node| -excess(node) > LOW_TOLERANCE_FACTOR * leeway(node));
        let mut needed = -starved.map(excess).sum::<f64>();
        let mut donors: Vec<_> = (0..targets.len()).filter(|&node| excess(node) > 0.0).collect();
        donors.sort_by(|&a, &b| excess(b).total_cmp(&excess(a)));
        donors.retain(|&node| {
            let gives = excess(node) > leeway(node) || needed > self.tolerance * self.mean;
            if gives {
                needed -= excess(node);
            }
            gives
        });
        donors
    }

    /// Returns whether the node is below its target, and would not go far above it with this slot.
    fn wants(&self, node: usize, slot: usize, targets: &[f64]) -> bool {
        self.totals[node] < targets[node]
            && self.totals[node] + self.amount(slot) <= targets[node] * (1.0 + self.tolerance / 2.0)
            && self.may_take(node, slot, 0)
    }

    /// Returns the slots, in order, that bring a node down to its target.
    fn choose(&self, donor: usize, targets: &[f64]) -> Vec<usize> {
        let takers: Vec<_> =
            (0..targets.len()).filter(|&node| self.totals[node] < targets[node]).collect();
        let is_wanted = |&slot: &usize| takers.iter().any(|&node| self.wants(node, slot, targets));
        let movable: Vec<_> = self.held[donor].iter().copied().filter(is_wanted).collect();
        let excess = self.totals[donor] - targets[donor];
        let slack = self.tolerance / 2.0 * self.mean.min(targets[donor]);

        let mut choices = vec![
            self.take(movable.iter().rev(), excess, slack),
            self.take(movable.iter(), excess, slack),
        ];
        choices.sort_by_key(|choice| choice.slots.len());
        for block_size in BLOCK_SIZES {
            let mut blocks: Vec<_> =
                movable.chunks(block_size).map(|block| (self.price(block), block)).collect();
            blocks.sort_by(|a, b| a.0.total_cmp(&b.0));
            choices.push(self.take(blocks.into_iter().flat_map(|(_, block)| block), excess, slack));
        }

        let most = choices.iter().map(|choice| choice.amount).fold(0.0, f64::max).min(excess);
        choices.retain(|choice| choice.amount > 0.0 && choice.amount >= most - slack);
        let cheapest =
            choices.iter().map(|choice| choice.cost / choice.amount).fold(f64::MAX, f64::min);
        let chosen = choices
            .into_iter()
            .find(|choice| choice.cost / choice.amount <= RANGE_COST_ALLOWANCE * cheapest);
        let mut slots = chosen.map_or(Vec::new(), |choice| choice.slots);
        slots.sort_unstable();
        slots
    }

    /// Returns the cost of moving a block, for each unit of memory or load that moves with it.
    fn price(&self, block: &[usize]) -> f64 {
        let owned_slots = block.iter().map(|&slot| self.layout.owned_slots[slot].earlier());
        let amount: f64 = owned_slots.clone().map(|owned| owned.amount(self.dimension)).sum();
        if amount == 0.0 {
            return f64::INFINITY;
        }
        owned_slots.map(|owned| self.cost(owned)).sum::<f64>() / amount
    }

    /// Takes slots in the given order until it has enough, passing over those that are too much.
    /// One that weighs nothing goes only to keep a range whole.
    fn take<'s>(&self, order: impl Iterator<Item = &'s usize>, wanted: f64, slack: f64) -> Choice {
        let mut slots = Vec::new();
        let mut amount = 0.0;
        let mut bytes = 0;
        for &slot in order.skip_while(|&&slot| self.amount(slot) == 0.0) {
            if amount >= wanted - slack / 16.0 {
                break;
            }
            let new_amount = amount + self.amount(slot);
            let new_bytes = bytes + self.layout.owned_slots[slot].bytes;
            if new_amount <= wanted + slack && new_bytes <= self.budget_bytes {
                slots.push(slot);
                amount = new_amount;
                bytes = new_bytes;
            }
        }
        while slots.last().is_some_and(|&slot| self.amount(slot) == 0.0) {
            slots.pop();
        }
        let cost = slots.iter().map(|&slot| self.cost(self.layout.owned_slots[slot])).sum();
        Choice { slots, amount, cost }
    }
}
