//! Lets slots flow from the nodes above their targets to those below, in ranges where that is cheap.

use super::layout::LENIENCE;
use super::pass::Pass;

/// The sizes of the blocks that slots may be chosen in, when a range from one end would cost more.
const GRAINS: [usize; 4] = [256, 32, 4, 1];
/// A choice in longer ranges wins unless it costs this many times the cheapest.
const PRICE_OF_RANGES: f64 = 1.1;
const MAX_TIDES: usize = 8;

struct Choice {
    slots: Vec<usize>,
    amount: f64,
    cost: f64,
}

impl Pass<'_> {
    pub fn flow(&mut self, targets: &[f64]) {
        for _ in 0..MAX_TIDES {
            let mut has_moved = false;
            for donor in self.donors(targets) {
                for slot in self.choose(donor, targets) {
                    let wants = |node: usize| self.wants(node, slot, targets);
                    let neighbour =
                        slot.checked_sub(1).map(|it| self.owner(it)).filter(|&it| wants(it));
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

    /// The nodes above their tolerance, and as many more as it takes to fill those below theirs.
    fn donors(&self, targets: &[f64]) -> Vec<usize> {
        let excess = |node: usize| self.totals[node] - targets[node];
        let leeway = |node: usize| self.tolerance * targets[node];
        let starved = (0..targets.len()).filter(|&node| -excess(node) > LENIENCE * leeway(node));
        let mut needed = -starved.map(excess).sum::<f64>();
        let mut donors: Vec<_> = (0..targets.len()).filter(|&node| excess(node) > 0.0).collect();
        donors.sort_by(|&a, &b| excess(b).total_cmp(&excess(a)));
        donors.retain(|&node| {
            let gives = excess(node) > leeway(node) || needed > self.tolerance * self.mean;
            needed -= if gives { excess(node) } else { 0.0 };
            gives
        });
        donors
    }

    fn wants(&self, node: usize, slot: usize, targets: &[f64]) -> bool {
        self.totals[node] < targets[node]
            && self.totals[node] + self.amount(slot) <= targets[node] * (1.0 + self.tolerance / 2.0)
            && self.may_take(node, slot, 0)
    }

    /// The slots that bring a node down to its target, in order.
    fn choose(&self, donor: usize, targets: &[f64]) -> Vec<usize> {
        let takers: Vec<_> =
            (0..targets.len()).filter(|&it| self.totals[it] < targets[it]).collect();
        let is_wanted = |&slot: &usize| takers.iter().any(|&node| self.wants(node, slot, targets));
        let movable: Vec<_> = self.held[donor].iter().copied().filter(is_wanted).collect();
        let excess = self.totals[donor] - targets[donor];
        let slack = self.tolerance / 2.0 * self.mean.min(targets[donor]);

        let mut choices = vec![
            self.take(movable.iter().rev(), excess, slack),
            self.take(movable.iter(), excess, slack),
        ];
        choices.sort_by_key(|choice| choice.slots.len());
        for grain in GRAINS {
            let mut blocks: Vec<_> = movable.chunks(grain).map(|it| (self.price(it), it)).collect();
            blocks.sort_by(|a, b| a.0.total_cmp(&b.0));
            choices.push(self.take(blocks.into_iter().flat_map(|(_, it)| it), excess, slack));
        }

        let most = choices.iter().map(|it| it.amount).fold(0.0, f64::max).min(excess);
        choices.retain(|it| it.amount > 0.0 && it.amount >= most - slack);
        let cheapest = choices.iter().map(|it| it.cost / it.amount).fold(f64::MAX, f64::min);
        let chosen =
            choices.into_iter().find(|it| it.cost / it.amount <= PRICE_OF_RANGES * cheapest);
        let mut slots = chosen.map_or(Vec::new(), |it| it.slots);
        slots.sort_unstable();
        slots
    }

    /// The cost of moving a block, for each unit that it takes along.
    fn price(&self, block: &[usize]) -> f64 {
        let holdings = block.iter().map(|&slot| self.layout.holdings[slot].earlier());
        match holdings.clone().map(|it| it.amount(self.dimension)).sum::<f64>() {
            0.0 => f64::INFINITY,
            amount => holdings.map(|it| self.cost(it)).sum::<f64>() / amount,
        }
    }

    /// Takes slots in the given order until it has enough, passing over those that are too much.
    /// One that weighs nothing goes only to keep a range whole.
    fn take<'s>(&self, order: impl Iterator<Item = &'s usize>, wanted: f64, slack: f64) -> Choice {
        let (mut slots, mut amount, mut bytes) = (Vec::new(), 0.0, 0);
        for &slot in order.skip_while(|&&slot| self.amount(slot) == 0.0) {
            let more = (amount + self.amount(slot), bytes + self.layout.holdings[slot].bytes);
            if amount >= wanted - slack / 16.0 {
                break;
            } else if more.0 <= wanted + slack && more.1 <= self.budget_bytes {
                slots.push(slot);
                (amount, bytes) = more;
            }
        }
        while slots.pop_if(|slot| self.amount(*slot) == 0.0).is_some() {}
        let cost = slots.iter().map(|&slot| self.cost(self.layout.holdings[slot])).sum();
        Choice { slots, amount, cost }
    }
}
