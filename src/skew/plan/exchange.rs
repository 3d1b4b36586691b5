//! Moves and swaps single slots that are too heavy to flow.

use super::layout::{Dimension, Layout};
use super::pass::Pass;

/// How many of the emptiest nodes, and how many of a node's heaviest slots, a step considers.
const PARTNERS: usize = 16;
const SLOTS: usize = 48;
/// A step must take this much of its share off the fuller node. So a slot that is too heavy for any
/// node stays where it is.
const LEAST_RELIEF: f64 = 0.005;
/// A swap moves much for little, so it must also take off this part of the excess. Nor may any step
/// pass more than the rest of it on.
const REAL_RELIEF: f64 = 0.15;

/// How full the nodes are in one dimension.
pub struct UsedMemory {
    /// By slot.
    amounts: Vec<f64>,
    /// By node. The limits include the tolerance.
    sums: Vec<f64>,
    limits: Vec<f64>,
}

struct Trade {
    slot: usize,
    partner: usize,
    in_return: Option<usize>,
    /// Of the fuller of the two afterwards, or 1 if both are within their limits.
    fullness: f64,
    cost: f64,
}

impl UsedMemory {
    /// Counts only the slots of `least` or more.
    pub fn new(layout: &Layout, dimension: Dimension, least: f64, shares: &[f64]) -> UsedMemory {
        let amounts = layout.holdings.iter().map(|it| it.amount(dimension));
        let amounts: Vec<_> =
            amounts.map(|amount| if amount < least { 0.0 } else { amount }).collect();
        let mut sums = vec![0.0; shares.len()];
        layout.holdings.iter().zip(&amounts).for_each(|(it, amount)| sums[it.owner] += amount);
        let (mean, margin) = (layout.mean(dimension), 1.0 + layout.tolerance(dimension));
        UsedMemory {
            amounts,
            sums,
            limits: shares.iter().map(|it| it.max(mean * 1e-6) * margin).collect(),
        }
    }
}

/// By the gauge on which it is fullest, after it has gained one slot and lost another.
fn fullness(gauges: &[UsedMemory], node: usize, gained: Option<usize>, lost: Option<usize>) -> f64 {
    let reading = |UsedMemory { amounts, sums, limits }: &UsedMemory| {
        (sums[node] + gained.map_or(0.0, |it| amounts[it]) - lost.map_or(0.0, |it| amounts[it]))
            / limits[node]
    };
    gauges.iter().map(reading).fold(0.0, f64::max)
}

impl Pass<'_> {
    /// Relieves the fullest node, for as long as any is over its limit and can be helped.
    pub fn exchange(&mut self, mut gauges: Vec<UsedMemory>, may_move: &dyn Fn(usize) -> bool) {
        let nodes = 0..self.totals.len();
        let mut levels: Vec<_> =
            nodes.clone().map(|it| fullness(&gauges, it, None, None)).collect();
        let mut is_stuck = vec![false; levels.len()];
        for _ in 0..self.layout.holdings.len() + levels.len() {
            let open = nodes.clone().filter(|&node| !is_stuck[node] && levels[node] > 1.0);
            let Some(fullest) = open.max_by(|&a, &b| levels[a].total_cmp(&levels[b])) else {
                return;
            };
            let Some(Trade { slot, partner, in_return, .. }) =
                self.best_trade(fullest, &gauges, &levels, may_move)
            else {
                is_stuck[fullest] = true;
                continue;
            };
            for (slot, to) in [(slot, partner)].into_iter().chain(in_return.map(|it| (it, fullest)))
            {
                for UsedMemory { amounts, sums, .. } in &mut gauges {
                    sums[self.owner(slot)] -= amounts[slot];
                    sums[to] += amounts[slot];
                }
                self.give(slot, to);
            }
            [fullest, partner]
                .into_iter()
                .for_each(|it| levels[it] = fullness(&gauges, it, None, None));
        }
    }

    fn best_trade(
        &self,
        node: usize,
        gauges: &[UsedMemory],
        levels: &[f64],
        may_move: &dyn Fn(usize) -> bool,
    ) -> Option<Trade> {
        let limits = &gauges[0].limits;
        // Whatever its gauge says, the owner of a slot that is too heavy has enough.
        let has_enough = |it| self.too_heavy.iter().any(|&slot| self.owner(slot) == it);
        let others = (0..levels.len())
            .filter(|&it| it != node && self.layout.members[it].weight > 0.0 && !has_enough(it));
        let partners =
            first(others.collect(), PARTNERS, |it| (levels[it], self.totals[it] / limits[it]));
        let heaviest = |node: usize| {
            let weight = |slot: usize| {
                gauges.iter().map(|it| it.amounts[slot] / it.limits[node]).sum::<f64>()
            };
            let slots = self.held[node]
                .iter()
                .copied()
                .filter(|&slot| may_move(slot) && weight(slot) > 0.0);
            first(slots.collect(), SLOTS, |slot| (-weight(slot), 0.0))
        };
        let relieved = levels[node] - (REAL_RELIEF * (levels[node] - 1.0)).max(LEAST_RELIEF);
        let (own, mut best) = (heaviest(node), None::<Trade>);
        for partner in partners {
            let returns: Vec<_> = heaviest(partner).into_iter().map(Some).chain([None]).collect();
            for (&slot, &in_return) in
                own.iter().flat_map(|slot| returns.iter().map(move |it| (slot, it)))
            {
                let left = fullness(gauges, node, in_return, Some(slot));
                let passed = fullness(gauges, partner, Some(slot), in_return);
                let bytes = |slot: usize| self.layout.holdings[slot].bytes;
                if passed > relieved
                    || left > in_return.map_or(levels[node] - LEAST_RELIEF, |_| relieved)
                    || !self.may_take(partner, slot, in_return.map_or(0, bytes))
                    || in_return.is_some_and(|it| !self.may_take(node, it, bytes(slot)))
                {
                    continue;
                }
                // The partner must pass on whatever then exceeds its limit.
                let net = self.amount(slot) - in_return.map_or(0.0, |it| self.amount(it));
                let overflow = (self.totals[partner] + net - limits[partner]).max(0.0) / self.mean;
                let traded = in_return.into_iter().chain([slot]);
                let cost =
                    overflow + traded.map(|it| self.cost(self.layout.holdings[it])).sum::<f64>();
                let fullness = left.max(passed).max(1.0);
                if best.as_ref().is_none_or(|it| (fullness, cost) < (it.fullness, it.cost)) {
                    best = Some(Trade { slot, partner, in_return, fullness, cost });
                }
            }
        }
        best
    }
}

/// The `count` least by `key`, in no order.
fn first(mut items: Vec<usize>, count: usize, key: impl Fn(usize) -> (f64, f64)) -> Vec<usize> {
    if count < items.len() {
        items.select_nth_unstable_by(count, |&a, &b| {
            let (a, b) = (key(a), key(b));
            a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1))
        });
        items.truncate(count);
    }
    items
}
