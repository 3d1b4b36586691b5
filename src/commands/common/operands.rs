//! The inputs of unions, intersections and differences, for both sets and sorted sets.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use either::Either;

use crate::dispatch::is_slow;
use crate::resp::{Error, Result};
use crate::store::SlotGuard;
use crate::value::{Entry, Scored, Set, SortedSet};

/// The operation that combines the inputs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    Union,
    Intersection,
    Difference,
}

/// A frozen view of one input. If a key is named several times, its operands share one view. The
/// members of a plain set have the score 1.
pub struct Operand {
    /// The key's entry, or `None` if the key is missing, which counts as an empty set.
    entry: Option<Arc<Entry>>,
    /// The factor for its scores, which WEIGHTS sets.
    pub weight: f64,
}

impl Operand {
    /// Returns an operand for each key. It fails if a key holds anything but a set or, with
    /// `allows_sorted`, a sorted set.
    pub fn read_all<'k>(
        db: &SlotGuard,
        keys: impl Iterator<Item = &'k [u8]>,
        allows_sorted: bool,
    ) -> Result<Vec<Operand>> {
        let mut views = HashMap::new();
        let read = |key| {
            let entry = db.read(key).map(|entry| {
                let view = views.entry(std::ptr::from_ref(entry));
                view.or_insert_with(|| Arc::new(entry.clone())).clone()
            });
            let operand = Operand { entry, weight: 1.0 };
            let has_allowed_type =
                operand.set().is_some_and(|set| allows_sorted || matches!(set, Either::Right(_)));
            if has_allowed_type || operand.entry.is_none() {
                Ok(operand)
            } else {
                Err(Error::WrongType)
            }
        };
        keys.map(read).collect()
    }

    pub fn len(&self) -> usize {
        self.set().map_or(0, |set| set.either(SortedSet::len, Set::len))
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.set()?.either(|set| set.score(member), |set| set.contains(member).then_some(1.0))
    }

    /// Returns the members with their scores, to which the weight is not applied.
    pub fn members(&self) -> impl Iterator<Item = Scored<'_>> {
        self.set().into_iter().flat_map(|set| {
            set.map_either(SortedSet::iter, |set| set.iter().map(|member| (member, 1.0)))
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

/// These methods need at least one operand. Those of an intersection must come smallest first.
impl Operator {
    /// Removes the operands that repeat an earlier key. It is only correct if no score depends on
    /// how often a key is named.
    pub fn drop_repeats(self, operands: &mut Vec<Operand>) {
        // The first operand of a difference is not marked as seen, since subtracting a set from
        // itself changes the result.
        let mut is_exempt = self == Operator::Difference;
        let mut seen = HashSet::new();
        operands.retain(|operand| {
            if is_exempt {
                is_exempt = false;
                return true;
            }
            seen.insert(operand.entry.as_ref().map(Arc::as_ptr))
        });
    }

    /// Returns whether the operation would hold up the worker's other connections.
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

    /// Estimates the most memory that the result can take.
    pub fn max_result_bytes(self, operands: &[Operand]) -> usize {
        if self != Operator::Union {
            return operands[0].bytes();
        }
        let mut seen = HashSet::new();
        let distinct =
            operands.iter().filter(|operand| seen.insert(operand.entry.as_ref().map(Arc::as_ptr)));
        distinct.map(Operand::bytes).sum()
    }
}

/// Returns the members that only the first operand has, in its order.
pub fn difference(operands: &[Operand]) -> impl Iterator<Item = Scored<'_>> {
    let first = &operands[0];
    let others = &operands[1..];
    // Either look each member up in the others, or go through them once and note what they share.
    let mut excluded = HashSet::new();
    let to_probe = if prefers_probing(operands) {
        others
    } else {
        let members = others.iter().flat_map(Operand::members).map(|(member, _)| member.bytes());
        let shared = members.filter(|member| first.score(member).is_some());
        excluded.extend(shared.map(|member| member.to_vec()));
        &[]
    };
    first.members().filter(move |(member, _)| {
        let member = member.bytes();
        !excluded.contains(&*member) && to_probe.iter().all(|other| other.score(&member).is_none())
    })
}

/// Returns whether looking up each of the first operand's members in all the others is less work
/// than going through the others once. The lookups count half, since they stop at the first hit.
fn prefers_probing(operands: &[Operand]) -> bool {
    let probes = operands[0].len().saturating_mul(operands.len() - 1);
    probes / 2 <= operands.iter().map(Operand::len).sum()
}
