//! The rebalancing planner. It decides which slots go where, so that each primary has its share and
//! few bytes move.
//!
//! A *pass* balances one dimension, and a round has a pass for each. Rounds are repeated for as
//! long as they bring the cluster nearer to balance, and the first that does not is undone. Since a
//! round depends only on where the slots are, planning again from the result plans nothing.

mod drain;
mod exchange;
mod flow;
mod layout;
mod pass;
#[cfg(test)]
pub(super) mod tests;

use std::collections::{BTreeMap, VecDeque};

pub use drain::drain;
pub use layout::{Dimension, Layout, Member, OwnedSlot};

use self::pass::Pass;
use crate::config::Goal;
use crate::slot::SlotSet;

const MAX_ROUNDS: usize = 32;
/// The least improvement for which a round is kept, in units of a node's mean share.
const MIN_GAIN: f64 = 0.002;

/// A planned move of slots. `from` and `to` are indexes in [`Layout::members`].
#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    pub from: usize,
    pub to: usize,
    pub slots: SlotSet,
    pub bytes: u64,
}

/// Returns the moves that balance the cluster, in the order in which to make them. They move
/// `budget_bytes` at most.
pub fn plan(start: &Layout, goal: Goal, budget_bytes: u64) -> Vec<Move> {
    let dimensions = start.dimensions(goal);
    let imbalance = |layout: &Layout| {
        dimensions.iter().map(|&dimension| layout.imbalance(dimension)).sum::<f64>()
    };
    let mut best = start.clone();
    let mut least = imbalance(start);
    for _ in 0..MAX_ROUNDS {
        let mut next = best.clone();
        for &dimension in &dimensions {
            let spent: u64 = changes(start, &next).map(|(_, new)| new.bytes).sum();
            // Balancing memory should undo little of the balancing of load.
            let preserves_load =
                dimension == Dimension::Memory && dimensions.contains(&Dimension::Load);
            Pass::new(&mut next, dimension, preserves_load, budget_bytes.saturating_sub(spent))
                .run();
        }
        let now = imbalance(&next);
        if now > least - MIN_GAIN {
            break;
        }
        best = next;
        least = now;
    }

    let mut moves = BTreeMap::new();
    for (&OwnedSlot { owner: from, .. }, &OwnedSlot { owner: to, slot, bytes, .. }) in
        changes(start, &best)
    {
        let empty = || Move { from, to, slots: SlotSet::default(), bytes: 0 };
        let planned = moves.entry((from, to)).or_insert_with(empty);
        planned.slots.insert(slot);
        planned.bytes += bytes;
    }
    schedule(start, moves.into_values().collect())
}

/// Returns each slot whose owner differs, as it is in the two layouts.
fn changes<'a>(
    old: &'a Layout,
    new: &'a Layout,
) -> impl Iterator<Item = (&'a OwnedSlot, &'a OwnedSlot)> {
    old.owned_slots.iter().zip(&new.owned_slots).filter(|(old, new)| old.owner != new.owner)
}

/// Orders the moves. One whose target has yet to make room, or whose source would have no slot left
/// and so become a replica, is put off while there is any other.
fn schedule(start: &Layout, mut waiting: VecDeque<Move>) -> Vec<Move> {
    let mut bytes = start.totals(Dimension::Memory);
    let mut slots = start.totals(Dimension::Slots);
    let mut ordered = Vec::new();
    loop {
        let is_ready = |planned: &Move| {
            bytes[planned.to] + planned.bytes as f64 <= start.members[planned.to].capacity as f64
                && slots[planned.from] > planned.slots.len() as f64
        };
        let Some(next) = waiting.remove(waiting.iter().position(is_ready).unwrap_or(0)) else {
            return ordered;
        };
        bytes[next.from] -= next.bytes as f64;
        bytes[next.to] += next.bytes as f64;
        slots[next.from] -= next.slots.len() as f64;
        slots[next.to] += next.slots.len() as f64;
        ordered.push(next);
    }
}
