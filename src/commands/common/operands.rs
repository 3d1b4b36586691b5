//! The inputs of unions, intersections and differences, of sets and sorted sets alike.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use either::Either;

use crate::dispatch::is_slow;
use crate::resp::{Error, Result};
use crate::store::SlotGuard;
use crate::value::{Entry, Scored, Set, SortedSet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    Union,
    Intersection,
    Difference,
}

/// A frozen view of one input, shared by all mentions of its key. The members of a plain set have
/// the score 1.
pub struct Operand {
    entry: Option<Arc<Entry>>,
    pub weight: f64,
}

impl Operand {
    pub fn read_all<'k>(
        db: &SlotGuard,
        keys: impl Iterator<Item = &'k [u8]>,
        takes_sorted: bool,
    ) -> Result<Vec<Operand>> {
        let mut views = HashMap::new();
        let read = |key| {
            let entry = db.read(key).map(|entry| {
                let view = views.entry(std::ptr::from_ref(entry));
                view.or_insert_with(|| Arc::new(entry.clone())).clone()
            });
            let operand = Operand { entry, weight: 1.0 };
            let fits = operand.set().is_some_and(|set| takes_sorted || set.is_right());
            if fits || operand.entry.is_none() { Ok(operand) } else { Err(Error::WrongType) }
        };
        keys.map(read).collect()
    }

    pub fn len(&self) -> usize {
        self.set().map_or(0, |set| set.either(SortedSet::len, Set::len))
    }

    pub fn score(&self, name: &[u8]) -> Option<f64> {
        self.set()?.either(|set| set.score(name), |set| set.contains(name).then_some(1.0))
    }

    /// Not weighed.
    pub fn members(&self) -> impl Iterator<Item = Scored<'_>> {
        self.set().into_iter().flat_map(|set| {
            set.map_either(SortedSet::iter, |set| set.iter().map(|name| (name, 1.0)))
        })
    }

    fn bytes(&self) -> usize {
        self.entry.as_ref().map_or(0, |entry| entry.memory_bytes())
    }

    fn set(&self) -> Option<Either<&SortedSet, &Set>> {
        let entry = self.entry.as_ref()?;
        entry.collection().map(Either::Left).or_else(|| entry.collection().map(Either::Right))
    }
}

/// The functions here take at least one operand, and those of an intersection smallest first.
impl Operator {
    /// For when no score depends on how often a key is named.
    pub fn drop_repeats(self, operands: &mut Vec<Operand>) {
        // A set that is taken from itself is no repeat.
        let (mut seen, mut exempt) = (HashSet::new(), self == Operator::Difference);
        operands.retain(|operand| {
            std::mem::take(&mut exempt) || seen.insert(operand.entry.as_ref().map(Arc::as_ptr))
        });
    }

    pub fn is_slow(self, operands: &[Operand]) -> bool {
        let cost = |size: fn(&Operand) -> usize| {
            let all = operands.iter().map(size).fold(0, usize::saturating_add);
            let probes = size(&operands[0]).saturating_mul(operands.len());
            match self {
                Operator::Union => all,
                Operator::Difference if !prefers_probing(operands) => all,
                _ => probes,
            }
        };
        is_slow(cost(Operand::len), cost(Operand::bytes))
    }

    /// About how large the result is at least.
    pub fn least_bytes(self, operands: &[Operand]) -> usize {
        operands.iter().map(Operand::bytes).max().filter(|_| self == Operator::Union).unwrap_or(0)
    }
}

/// The members of the first operand alone, in its order.
pub fn difference(operands: &[Operand]) -> impl Iterator<Item = Scored<'_>> {
    let (first, mut to_probe, mut taken) = (&operands[0], &operands[1..], HashSet::new());
    if !prefers_probing(operands) {
        let names = std::mem::take(&mut to_probe).iter().flat_map(Operand::members);
        let shared = names.map(|(name, _)| name.bytes()).filter(|name| first.score(name).is_some());
        taken.extend(shared.map(|name| name.to_vec()));
    }
    first.members().filter(move |(name, _)| {
        let name = name.bytes();
        !taken.contains(&*name) && to_probe.iter().all(|other| other.score(&name).is_none())
    })
}

/// Whether looking for each of the first operand's members in all the others is less work than
/// going through the others once. It counts half, since a search ends at its first find.
fn prefers_probing(operands: &[Operand]) -> bool {
    let probes = operands[0].len().saturating_mul(operands.len() - 1);
    probes / 2 <= operands.iter().map(Operand::len).sum()
}
