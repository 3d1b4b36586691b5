//! Sorted sets. A small one is a listpack of names and scores, in order. A large one has a hash
//! table that finds a member by name, and a tree that finds it by rank or score. No score is ever
//! NaN.

mod order;
#[cfg(test)]
mod tests;
mod tree;

use std::convert::Infallible;
use std::ops::Range;

use either::Either;
use triomphe::Arc;

pub use self::order::Boundary;
pub(super) use self::tree::Tree;
use self::tree::{Member, member, score_of};
use super::builder::CollectionBuilder;
use super::defrag::DefragCursor;
use super::item::Item;
use super::listpack::Listpack;
use super::table::Table;
use crate::config::ListpackLimits;
use crate::memory::defrag::{Defragger, Movable};
use crate::memory::prefetch::Prefetcher;
use crate::util::number::{Double, parse_double};

/// The most that a member takes in a listpack, besides its name.
const PACKED_OVERHEAD_BYTES: usize = 40;

#[derive(Clone)]
pub enum SortedSet {
    Packed(Listpack),
    Indexed(Arc<Indexed>),
}

/// A large sorted set. Each member is one allocation, to which both the table and the tree point.
#[derive(Clone, Default)]
pub struct Indexed {
    table: Table<Infallible>,
    tree: Tree,
}

/// A member's name and score.
pub type Scored<'a> = (Item<'a>, f64);

impl Default for SortedSet {
    fn default() -> SortedSet {
        SortedSet::Packed(Listpack::default())
    }
}

/// Collects into the indexed encoding, whatever the size. A repeated member keeps its last score.
impl<'a> FromIterator<Scored<'a>> for SortedSet {
    fn from_iter<I: IntoIterator<Item = Scored<'a>>>(members: I) -> SortedSet {
        SortedSet::from_merged(members.into_iter(), |_, last| last)
    }
}

impl SortedSet {
    /// Builds an indexed set. A member that comes again gets the `merge` of its old and new scores.
    pub fn from_merged<'a>(
        members: impl Iterator<Item = Scored<'a>>,
        merge: impl Fn(f64, f64) -> f64,
    ) -> SortedSet {
        let mut indexed = Indexed::default();
        for (name, score) in members {
            indexed.update(&name.bytes(), |old| Some(old.map_or(score, |old| merge(old, score))));
        }
        SortedSet::Indexed(Arc::new(indexed))
    }

    /// Uses a listpack from a snapshot or a payload as it is. Returns `None` if it is not a valid
    /// sorted set in order, or exceeds the limits.
    pub fn from_listpack(pack: Listpack, limits: ListpackLimits) -> Option<SortedSet> {
        if !pack.len().is_multiple_of(2) || pack.len() / 2 > limits.max_entries {
            return None;
        }
        let mut previous: Option<Scored> = None;
        for (name, score) in pack.iter().pairs() {
            let score = match score {
                Item::Int(whole) => whole as f64,
                // `update` stores a zero as an integer, which drops its sign.
                Item::Bytes(text) => parse_double(text).filter(|&score| score != 0.0)?,
            };
            let bytes = name.bytes();
            let is_in_order = previous.is_none_or(|(previous_name, previous_score)| {
                Boundary::before(&bytes, score).is_after(previous_score, || previous_name.bytes())
            });
            if !is_in_order || bytes.len() > limits.max_value_bytes {
                return None;
            }
            previous = Some((name, score));
        }
        pack.is_surely_distinct(2).then_some(SortedSet::Packed(pack))
    }

    /// Takes the next prefetch step toward the member whose hash is `member`.
    #[inline]
    pub(super) fn prefetch_member(
        &self,
        prefetcher: &mut Prefetcher,
        member: Option<u64>,
    ) -> Option<()> {
        match self {
            SortedSet::Packed(pack) => pack.prefetch(),
            SortedSet::Indexed(indexed) => {
                let indexed = prefetcher.hop_to(&**indexed)?;
                indexed.table.prefetch_entry(prefetcher, member?)?.prefetch();
            }
        }
        Some(())
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            SortedSet::Packed(pack) => pack.len() / 2,
            SortedSet::Indexed(indexed) => indexed.table.len(),
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            SortedSet::Packed(pack) => pack.as_bytes().len(),
            SortedSet::Indexed(indexed) => {
                size_of::<Indexed>() + indexed.table.memory_bytes() + indexed.tree.memory_bytes()
            }
        }
    }

    pub(super) fn table(&self) -> Option<&Table<Infallible>> {
        if let SortedSet::Indexed(indexed) = self { Some(&indexed.table) } else { None }
    }

    pub fn score(&self, name: &[u8]) -> Option<f64> {
        match self {
            SortedSet::Packed(pack) => find(pack, name).map(|(_, score)| score),
            SortedSet::Indexed(indexed) => indexed.table.get(name).map(score_of),
        }
    }

    pub fn rank_and_score(&self, name: &[u8]) -> Option<(usize, f64)> {
        match self {
            SortedSet::Packed(pack) => find(pack, name),
            SortedSet::Indexed(indexed) => indexed
                .table
                .get(name)
                .map(|member| (indexed.tree.rank_of(member), score_of(member))),
        }
    }

    /// Returns the ranks of the members between a low and a high boundary.
    pub fn between(&self, [low, high]: [Boundary; 2]) -> Range<usize> {
        let start = self.rank(low);
        start..self.rank(high).max(start)
    }

    /// Returns the members at `ranks`, all of which must exist.
    pub fn range(&self, ranks: Range<usize>, reverse: bool) -> impl Iterator<Item = Scored<'_>> {
        match self {
            SortedSet::Packed(pack) => {
                let mut items = pack.range(2 * ranks.start..2 * ranks.end);
                Either::Left(std::iter::from_fn(move || {
                    let (name, score) = if reverse {
                        let score = items.next_back()?;
                        (items.next_back()?, score)
                    } else {
                        (items.next()?, items.next()?)
                    };
                    Some((name, unpack_score(score)))
                }))
            }
            SortedSet::Indexed(indexed) => {
                Either::Right(indexed.tree.range(ranks, reverse).map(scored))
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.range(0..self.len(), false)
    }

    /// Runs one step of ZSCAN, as [`Table::scan`] does. A listpack is visited whole.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Scored<'a>),
    ) -> Option<u64> {
        let SortedSet::Indexed(indexed) = self else {
            self.iter().for_each(visit);
            return None;
        };
        indexed.table.scan(cursor, count, |member| visit(scored(member)))
    }

    pub fn random(&self) -> Option<Scored<'_>> {
        let rank = fastrand::choice(0..self.len())?;
        self.range(rank..rank + 1, false).next()
    }

    /// Adds a member or changes its score, and returns the old score. `decide` is given the old
    /// score, and returns the new one, or `None` to change nothing.
    pub fn update(
        &mut self,
        name: &[u8],
        limits: ListpackLimits,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let pack = match self {
            SortedSet::Indexed(indexed) => return Arc::make_mut(indexed).update(name, decide),
            SortedSet::Packed(pack) => pack,
        };
        let found = find(pack, name);
        let old = found.map(|(_, score)| score);
        let Some(score) = decide(old) else { return old };
        if let Some((rank, _)) = found {
            // The member keeps its rank if the new boundary is next to it. That is just after it if
            // its score rises.
            let rank_among_all = packed_rank(pack, Boundary::before(name, score));
            if (rank..=rank + 1).contains(&rank_among_all) && has_room(pack, name) {
                with_packed_score(score, |item| pack.splice(2 * rank + 1..2 * rank + 2, &[item]));
                return old;
            }
            pack.splice(2 * rank..2 * rank + 2, &[]);
        }
        let is_allowed = old.is_some()
            || (pack.len() / 2 < limits.max_entries && name.len() <= limits.max_value_bytes);
        if is_allowed && has_room(pack, name) {
            insert(pack, packed_rank(pack, Boundary::before(name, score)), name, score);
        } else {
            *self = self.iter().chain([(Item::Bytes(name), score)]).collect();
        }
        old
    }

    /// Prepares for adding `count` members: converts a listpack to the indexed encoding at once if
    /// they cannot fit.
    pub fn reserve(&mut self, count: usize, limits: ListpackLimits) {
        if matches!(self, SortedSet::Packed(_)) && count > limits.max_entries {
            *self = self.iter().collect();
        }
    }

    /// Returns the same set, converted to a listpack if it fits the limits.
    pub fn packed_if_small(self, limits: ListpackLimits) -> SortedSet {
        match self.to_listpack(limits) {
            Some(pack) => SortedSet::Packed(pack),
            None => self,
        }
    }

    /// Encodes an indexed set as a listpack. Returns `None` if it is one already, or does not fit.
    fn to_listpack(&self, limits: ListpackLimits) -> Option<Listpack> {
        if matches!(self, SortedSet::Packed(_)) || self.len() > limits.max_entries {
            return None;
        }
        let mut pack = Listpack::default();
        for (rank, (name, score)) in self.iter().enumerate() {
            let name = name.bytes();
            if name.len() > limits.max_value_bytes || !has_room(&pack, &name) {
                return None;
            }
            insert(&mut pack, rank, &name, score);
        }
        Some(pack)
    }

    /// Removes a member, and returns whether it existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some((rank, _)) = self.rank_and_score(name) else { return false };
        self.remove_range(rank..rank + 1);
        true
    }

    /// Removes the members at `ranks`. If they are the majority, it builds a new set from the rest
    /// instead.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        let len = self.len();
        match self {
            SortedSet::Packed(pack) => pack.splice(2 * ranks.start..2 * ranks.end, &[]),
            SortedSet::Indexed(_) if ranks.len() > len / 2 => {
                let kept = [0..ranks.start, ranks.end..len];
                *self = kept.into_iter().flat_map(|ranks| self.range(ranks, false)).collect();
            }
            SortedSet::Indexed(indexed) => {
                let Indexed { table, tree } = Arc::make_mut(indexed);
                for rank in ranks.rev() {
                    let found = table.find(tree.remove(rank).key());
                    table.remove(found.ok().expect("both hold every member"));
                }
            }
        }
    }

    /// Returns the number of members before `boundary`.
    fn rank(&self, boundary: Boundary) -> usize {
        match self {
            SortedSet::Packed(pack) => packed_rank(pack, boundary),
            SortedSet::Indexed(indexed) => indexed.tree.rank(boundary),
        }
    }
}

impl CollectionBuilder {
    /// Adds a member of a sorted set. Returns false if the score is NaN, or if `push` does.
    #[must_use]
    pub fn push_scored(&mut self, name: &[u8], score: f64) -> bool {
        !score.is_nan() && self.push(name, &score.to_ne_bytes())
    }

    /// Builds a sorted set from the members of `push_scored`, or returns `None` if one is repeated.
    pub fn into_sorted_set(mut self) -> Option<SortedSet> {
        self.entries.sort_unstable_by(|one, other| {
            let by_score = score_of(one).partial_cmp(&score_of(other)).expect("none is NaN");
            by_score.then_with(|| one.key().cmp(other.key()))
        });
        let mut tree = Tree::default();
        for (rank, member) in self.entries.iter().enumerate() {
            tree.insert(rank, member.clone());
        }
        let table = Table::from_distinct(self.entries)?;
        Some(SortedSet::Indexed(Arc::new(Indexed { table, tree })))
    }
}

impl Indexed {
    /// Defragments some members, a chunk of the table or a leaf of the tree, and returns the cursor
    /// of the rest.
    pub(super) fn relocate(
        &mut self,
        cursor: DefragCursor,
        defragger: &mut Defragger,
    ) -> Option<DefragCursor> {
        match cursor.part {
            0 => {
                let rest = self.relocate_members(cursor.position, defragger);
                Some(rest.map_or(cursor.next_part(), |position| cursor.at(position)))
            }
            1 => {
                // This moves no member, since the tree shares them all.
                let has_more = self.table.relocate(cursor.chunk(), defragger, |_, _| ());
                Some(if has_more { cursor.next_chunk() } else { cursor.next_part() })
            }
            _ => {
                let rank = self.tree.relocate(cursor.position as usize, defragger)?;
                Some(cursor.at(rank as u64))
            }
        }
    }

    /// Moves some members by adding them again, and returns the scan's cursor of the rest.
    fn relocate_members(&mut self, cursor: u64, defragger: &mut Defragger) -> Option<u64> {
        let mut moving = Vec::new();
        let rest = self.table.scan(cursor, 256, |member| {
            if defragger.should_move(member.block()) {
                moving.push(member.clone());
            }
        });
        for member in moving {
            self.update(member.key(), |score| score);
            defragger.note_copy(self.table.get(member.key())?.block());
        }
        rest
    }

    fn update(
        &mut self,
        name: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let Indexed { table, tree } = self;
        let lookup = table.find(name);
        let old = lookup.ok().map(|found| score_of(table.at(found)));
        let Some(score) = decide(old) else { return old };
        if let Ok(found) = lookup {
            tree.remove(tree.rank_of(table.at(found)));
        }
        let new = member(name, score);
        tree.insert(tree.rank(Boundary::before(name, score)), new.clone());
        match lookup {
            Ok(found) => table.update(found, |member| *member = new),
            Err(vacant) => table.insert(vacant, new),
        }
        old
    }
}

#[inline]
fn scored(member: &Member) -> Scored<'_> {
    (Item::Bytes(member.key()), score_of(member))
}

/// Returns a member's rank and score.
fn find(pack: &Listpack, name: &[u8]) -> Option<(usize, f64)> {
    let (index, mut rest) = pack.find(name, 2)?;
    Some((index / 2, unpack_score(rest.next()?)))
}

/// Returns the number of members before `boundary`.
fn packed_rank(pack: &Listpack, boundary: Boundary) -> usize {
    let is_before =
        |&(name, score): &(Item, Item)| boundary.is_after(unpack_score(score), || name.bytes());
    pack.iter().pairs().take_while(is_before).count()
}

fn has_room(pack: &Listpack, name: &[u8]) -> bool {
    pack.as_bytes().len() + name.len() + PACKED_OVERHEAD_BYTES <= Listpack::MAX_BYTES
}

fn insert(pack: &mut Listpack, rank: usize, name: &[u8], score: f64) {
    with_packed_score(score, |score| pack.splice(2 * rank..2 * rank, &[Item::Bytes(name), score]));
}

/// Calls `store` with a score in the form that a listpack holds. As in Redis, -0 loses its sign.
#[inline]
fn with_packed_score(score: f64, store: impl FnOnce(Item)) {
    match Double(score).integer() {
        Some(whole) => store(Item::Int(whole)),
        None => store(Item::Bytes(Double(score).text().as_bytes())),
    }
}

#[inline]
fn unpack_score(score: Item) -> f64 {
    match score {
        Item::Int(whole) => whole as f64,
        Item::Bytes(text) => parse_double(text).expect("written by `insert`"),
    }
}
