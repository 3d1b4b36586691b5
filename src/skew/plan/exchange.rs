//! Moves and swaps single slots that are too heavy to be moved in bulk by `flow`.

use super::layout::{Dimension, Layout};
use super::pass::Pass;

/// The number of the emptiest nodes, and of a node's heaviest slots, that one step considers.
const MAX_PARTNERS: usize = 16;
const MAX_SLOTS: usize = 48;
/// The least part of its share that a step must take off the fuller node. So a slot that is too
/// heavy for any node stays where it is.
const MIN_RELIEF: f64 = 0.005;
/// The least part of the excess that a swap must also take off, since it moves much for little. Nor
/// may any step pass on more than the rest of the excess.
const MIN_SWAP_RELIEF: f64 = 0.15;

/// How full the nodes are in one dimension.
pub struct Utilization {
    /// The amount of each slot.
    amounts: Vec<f64>,
    /// The total of each node.
    sums: Vec<f64>,
    /// The limit of each node, which includes the tolerance.
    limits: Vec<f64>,
}

/// A move of one slot to a partner node, or a swap with one of the partner's.
struct Trade {
    slot: usize,
    partner: usize,
    in_return: Option<usize>,
    /// The fullness of the fuller of the two afterwards, or 1 if both are within their limits.
    fullness: f64,
    cost: f64,
}

impl Utilization {
    /// Adds up the slots of `least` or more, and ignores the others.
    pub fn new(layout: &Layout, dimension: Dimension, least: f64, shares: &[f64]) -> Utilization {
        let amounts = layout.owned_slots.iter().map(|owned| owned.amount(dimension));
        let amounts: Vec<_> =
            amounts.map(|amount| if amount < least { 0.0 } else { amount }).collect();
        let mut sums = vec![0.0; shares.len()];
        for (owned, amount) in layout.owned_slots.iter().zip(&amounts) {
            sums[owned.owner] += amount;
        }
        let mean = layout.mean(dimension);
        let margin = 1.0 + layout.tolerance(dimension);
        Utilization {
            amounts,
            sums,
            limits: shares.iter().map(|share| share.max(mean * 1e-6) * margin).collect(),
        }
    }
}

/// Returns the node's total over its limit, in the dimension in which it is fullest, after it has
/// gained one slot and lost another.
fn fullness(
    utilizations: &[Utilization],
    node: usize,
    gained: Option<usize>,
    lost: Option<usize>,
) -> f64 {
    let ratio = |Utilization { amounts, sums, limits }: &Utilization| {
        (sums[node] + gained.map_or(0.0, |slot| amounts[slot])
            - lost.map_or(0.0, |slot| amounts[slot]))
            / limits[node]
    };
    utilizations.iter().map(ratio).fold(0.0, f64::max)
}

impl Pass<'_> {
    /// Relieves the fullest node, again and again, for as long as any is over its limit and can be
    /// helped.
    pub fn exchange(
        &mut self,
        mut utilizations: Vec<Utilization>,
        may_move: &dyn Fn(usize) -> bool,
    ) {
        let nodes = 0..self.totals.len();
        let mut levels: Vec<_> =
            nodes.clone().map(|node| fullness(&utilizations, node, None, None)).collect();
        let mut is_stuck = vec![false; levels.len()];
        for _ in 0..self.layout.owned_slots.len() + levels.len() {
            let open = nodes.clone().filter(|&node| !is_stuck[node] && levels[node] > 1.0);
            let Some(fullest) = open.max_by(|&a, &b| levels[a].total_cmp(&levels[b])) else {
                return;
            };
            let Some(Trade { slot, partner, in_return, .. }) =
                self.best_trade(fullest, &utilizations, &levels, may_move)
            else {
                is_stuck[fullest] = true;
                continue;
            };
            self.give_and_count(&mut utilizations, slot, partner);
            if let Some(returned) = in_return {
                self.give_and_count(&mut utilizations, returned, fullest);
            }
            levels[fullest] = fullness(&utilizations, fullest, None, None);
            levels[partner] = fullness(&utilizations, partner, None, None);
        }
    }

    fn give_and_count(&mut self, utilizations: &mut [Utilization], slot: usize, to: usize) {
        for Utilization { amounts, sums, .. } in utilizations {
            sums[self.owner(slot)] -= amounts[slot];
            sums[to] += amounts[slot];
        }
        self.give(slot, to);
    }

    /// Returns the trade that relieves the node most, and of those the cheapest.
    fn best_trade(
        &self,
        node: usize,
        utilizations: &[Utilization],
        levels: &[f64],
        may_move: &dyn Fn(usize) -> bool,
    ) -> Option<Trade> {
        let limits = &utilizations[0].limits;
        // The owner of a slot that is too heavy has enough, whatever its total says.
        let has_enough = |other| self.too_heavy.iter().any(|&slot| self.owner(slot) == other);
        let others = (0..levels.len()).filter(|&other| {
            other != node && self.layout.members[other].weight > 0.0 && !has_enough(other)
        });
        let partners = smallest(others.collect(), MAX_PARTNERS, |other| {
            (levels[other], self.totals[other] / limits[other])
        });
        let heaviest = |node: usize| {
            let weight = |slot: usize| {
                utilizations
                    .iter()
                    .map(|utilization| utilization.amounts[slot] / utilization.limits[node])
                    .sum::<f64>()
            };
            let slots = self.held[node]
                .iter()
                .copied()
                .filter(|&slot| may_move(slot) && weight(slot) > 0.0);
            smallest(slots.collect(), MAX_SLOTS, |slot| (-weight(slot), 0.0))
        };
        let relieved = levels[node] - (MIN_SWAP_RELIEF * (levels[node] - 1.0)).max(MIN_RELIEF);
        let own = heaviest(node);
        let mut best: Option<Trade> = None;
        for partner in partners {
            let returns: Vec<_> = heaviest(partner).into_iter().map(Some).chain([None]).collect();
            for (&slot, &in_return) in
                own.iter().flat_map(|slot| returns.iter().map(move |returned| (slot, returned)))
            {
                let left = fullness(utilizations, node, in_return, Some(slot));
                let passed = fullness(utilizations, partner, Some(slot), in_return);
                let bytes = |slot: usize| self.layout.owned_slots[slot].bytes;
                let most_left =
                    if in_return.is_some() { relieved } else { levels[node] - MIN_RELIEF };
                if passed > relieved
                    || left > most_left
                    || !self.may_take(partner, slot, in_return.map_or(0, bytes))
                    || in_return.is_some_and(|returned| !self.may_take(node, returned, bytes(slot)))
                {
                    continue;
                }
                // The partner must pass on whatever then exceeds its limit.
                let net = self.amount(slot) - in_return.map_or(0.0, |node| self.amount(node));
                let overflow = (self.totals[partner] + net - limits[partner]).max(0.0) / self.mean;
                let traded = in_return.into_iter().chain([slot]);
                let cost = overflow
                    + traded.map(|slot| self.cost(self.layout.owned_slots[slot])).sum::<f64>();
                let fullness = left.max(passed).max(1.0);
                if best.as_ref().is_none_or(|best| (fullness, cost) < (best.fullness, best.cost)) {
                    best = Some(Trade { slot, partner, in_return, fullness, cost });
                }
            }
        }
        best
    }
}

/// Returns the `count` items with the least `key`, in no order.
fn smallest(mut items: Vec<usize>, count: usize, key: impl Fn(usize) -> (f64, f64)) -> Vec<usize> {
    if count < items.len() {
        items.select_nth_unstable_by(count, |&a, &b| {
            let a = key(a);
            let b = key(b);
            a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1))
        });
        items.truncate(count);
    }
    items
}
