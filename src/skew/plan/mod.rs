//! Decides which slots go where, so that each primary has its share and few bytes move.
//!
//! A *pass* levels one dimension. Passes are repeated for as long as they bring the cluster nearer
//! to level, and the first round that does not is undone. Since a round depends only on where the
//! slots are, planning again from the result plans nothing.

mod drain;
mod exchange;
mod flow;
mod layout;
mod pass;
#[cfg(test)]
pub(super) mod tests;

use std::collections::{BTreeMap, VecDeque};

pub use drain::drain;
pub use layout::{Dimension, Holding, Layout, Member};

use self::pass::Pass;
use crate::config::Goal;
use crate::slot::SlotSet;

const MAX_ROUNDS: usize = 32;
/// In units of a node's mean share.
const LEAST_GAIN: f64 = 0.002;

/// Its ends are places in [`Layout::members`].
#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    pub from: usize,
    pub to: usize,
    pub slots: SlotSet,
    pub bytes: u64,
}

/// The moves, in the order in which to make them, of `budget_bytes` at most.
pub fn plan(start: &Layout, goal: Goal, budget_bytes: u64) -> Vec<Move> {
    let dimensions = start.dimensions(goal);
    let unevenness =
        |layout: &Layout| dimensions.iter().map(|&it| layout.unevenness(it)).sum::<f64>();
    let (mut best, mut least) = (start.clone(), unevenness(start));
    for _ in 0..MAX_ROUNDS {
        let mut next = best.clone();
        for &dimension in &dimensions {
            let spent: u64 = changes(start, &next).map(|(_, new)| new.bytes).sum();
            // Levelling memory should undo little of the levelling of load.
            let minds_load =
                dimension == Dimension::Memory && dimensions.contains(&Dimension::Load);
            Pass::new(&mut next, dimension, minds_load, budget_bytes.saturating_sub(spent)).run();
        }
        let now = unevenness(&next);
        if now > least - LEAST_GAIN {
            break;
        }
        (best, least) = (next, now);
    }

    let mut moves = BTreeMap::new();
    for (&Holding { owner: from, .. }, &Holding { owner: to, slot, bytes, .. }) in
        changes(start, &best)
    {
        let empty = || Move { from, to, slots: SlotSet::default(), bytes: 0 };
        let both = moves.entry((from, to)).or_insert_with(empty);
        both.slots.insert(slot);
        both.bytes += bytes;
    }
    schedule(start, moves.into_values().collect())
}

fn changes<'a>(
    old: &'a Layout,
    new: &'a Layout,
) -> impl Iterator<Item = (&'a Holding, &'a Holding)> {
    old.holdings.iter().zip(&new.holdings).filter(|(old, new)| old.owner != new.owner)
}

/// Puts off a move whose target has yet to make room, or whose source would have no slot left and
/// so become a replica, while there is any other.
fn schedule(start: &Layout, mut waiting: VecDeque<Move>) -> Vec<Move> {
    let (mut bytes, mut slots) = (start.totals(Dimension::Memory), start.totals(Dimension::Slots));
    let mut ordered = Vec::new();
    loop {
        let is_ready = |it: &Move| {
            bytes[it.to] + it.bytes as f64 <= start.members[it.to].capacity as f64
                && slots[it.from] > it.slots.len() as f64
        };
        let Some(next) = waiting.remove(waiting.iter().position(is_ready).unwrap_or(0)) else {
            return ordered;
        };
        for (totals, amount) in
            [(&mut bytes, next.bytes as f64), (&mut slots, next.slots.len() as f64)]
        {
            totals[next.from] -= amount;
            totals[next.to] += amount;
        }
        ordered.push(next);
    }
}
