//! Sorted sets: a listpack of names and scores in order while small, then a table that finds a
//! member by name and a tree that finds it by rank or score. No score is ever NaN.

mod order;
#[cfg(test)]
mod tests;
mod tree;

use std::convert::Infallible;
use std::ops::Range;

use either::Either;
use triomphe::Arc;

pub use self::order::Boundary;
use self::tree::{Member, Tree, member, score_of};
use super::item::Item;
use super::listpack::Listpack;
use super::members::Members;
use super::table::Table;
use crate::config::Settings;
use crate::memory::defrag::Compactor;
use crate::memory::prefetch::Prefetcher;
use crate::util::number::{Double, parse_double};

/// A listpack spends no more than this on a member besides its name.
const PACKED_OVERHEAD_BYTES: usize = 40;

#[derive(Clone)]
pub enum SortedSet {
    Packed(Listpack),
    Indexed(Arc<Indexed>),
}

/// Each member is one allocation, to which both point.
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

/// Makes an indexed set, of any size.
impl<'a> FromIterator<Scored<'a>> for SortedSet {
    fn from_iter<I: IntoIterator<Item = Scored<'a>>>(members: I) -> SortedSet {
        SortedSet::merging(members.into_iter(), |_, last| last)
    }
}

impl SortedSet {
    /// An indexed set, in which a member that comes again gets the `merge` of its two scores.
    pub fn merging<'a>(
        members: impl Iterator<Item = Scored<'a>>,
        merge: impl Fn(f64, f64) -> f64,
    ) -> SortedSet {
        let mut indexed = Indexed::default();
        for (name, score) in members {
            indexed.update(&name.bytes(), |old| Some(old.map_or(score, |old| merge(old, score))));
        }
        SortedSet::Indexed(Arc::new(indexed))
    }

    /// A listpack from outside as it is, if that is how `update` might have built it.
    pub fn adopt(pack: Listpack, settings: &Settings) -> Option<SortedSet> {
        let (mut last, mut is_sound) = (None::<(Item, f64)>, pack.len().is_multiple_of(2));
        for (name, score) in pack.iter().pairs() {
            let score = match score {
                Item::Int(whole) => whole as f64,
                Item::Bytes(text) => parse_double(text).filter(|&it| it != 0.0)?,
            };
            let bytes = name.bytes();
            is_sound &= bytes.len() <= settings.zset_max_listpack_value
                && last.is_none_or(|it| {
                    Boundary::before(&bytes, score).is_after(it.1, || it.0.bytes())
                });
            last = Some((name, score));
        }
        let fits = pack.len() / 2 <= settings.zset_max_listpack_entries;
        (is_sound && fits && pack.is_surely_distinct(2)).then_some(SortedSet::Packed(pack))
    }

    #[inline]
    pub(super) fn scout(&self, scout: &mut Prefetcher, member: Option<u64>) -> Option<()> {
        match self {
            SortedSet::Packed(pack) => pack.prefetch(),
            SortedSet::Indexed(it) => scout.hop_to(&**it)?.table.scout(scout, member?)?.prefetch(),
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
            SortedSet::Indexed(indexed) => {
                indexed.table.get(name).map(|it| (indexed.tree.rank_of(it), score_of(it)))
            }
        }
    }

    /// The ranks of the members between two boundaries.
    pub fn between(&self, [low, high]: [Boundary; 2]) -> Range<usize> {
        let start = self.rank(low);
        start..self.rank(high).max(start)
    }

    /// The members at `ranks`, which exist.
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

    /// As [`Table::scan`]; a packed set is visited whole.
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

    /// Shows `decide` the member's score, if it has one, and sets the score that it returns, if
    /// any. Returns the old score.
    pub fn update(
        &mut self,
        name: &[u8],
        settings: &Settings,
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
            // It lies before its own new boundary if its score rises.
            let rank_among_all = packed_rank(pack, Boundary::before(name, score));
            if (rank..=rank + 1).contains(&rank_among_all) && has_room(pack, name) {
                with_packed_score(score, |it| pack.splice(2 * rank + 1..2 * rank + 2, &[it]));
                return old;
            }
            pack.splice(2 * rank..2 * rank + 2, &[]);
        }
        let is_allowed = old.is_some()
            || (pack.len() / 2 < settings.zset_max_listpack_entries
                && name.len() <= settings.zset_max_listpack_value);
        if is_allowed && has_room(pack, name) {
            insert(pack, packed_rank(pack, Boundary::before(name, score)), name, score);
        } else {
            *self = self.iter().chain([(Item::Bytes(name), score)]).collect();
        }
        old
    }

    /// Stops being packed if `count` members, which are about to come, would not fit anyway.
    pub fn expect(&mut self, count: usize, settings: &Settings) {
        if matches!(self, SortedSet::Packed(_)) && count > settings.zset_max_listpack_entries {
            *self = self.iter().collect();
        }
    }

    /// The same members, packed if they fit.
    pub fn compacted(self, settings: &Settings) -> SortedSet {
        let SortedSet::Indexed(_) = self else { return self };
        let mut pack = Listpack::default();
        let add = |(rank, (name, score)): (usize, Scored)| {
            let name = name.bytes();
            let fits = name.len() <= settings.zset_max_listpack_value && has_room(&pack, &name);
            fits.then(|| insert(&mut pack, rank, &name, score)).is_some()
        };
        let fits =
            self.len() <= settings.zset_max_listpack_entries && self.iter().enumerate().all(add);
        if fits { SortedSet::Packed(pack) } else { self }
    }

    /// Returns whether the member existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.rank_and_score(name).map(|(rank, _)| self.remove_range(rank..rank + 1)).is_some()
    }

    /// Takes time for the members that go or for those that stay, whichever are fewer.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let len = self.len();
        match self {
            _ if ranks.is_empty() => {}
            SortedSet::Packed(pack) => pack.splice(2 * ranks.start..2 * ranks.end, &[]),
            _ if ranks.len() > len / 2 => {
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

    /// How many members lie before `boundary`.
    fn rank(&self, boundary: Boundary) -> usize {
        match self {
            SortedSet::Packed(pack) => packed_rank(pack, boundary),
            SortedSet::Indexed(indexed) => indexed.tree.rank(boundary),
        }
    }
}

impl Members {
    #[must_use]
    pub fn push_scored(&mut self, name: &[u8], score: f64) -> bool {
        !score.is_nan() && self.push(name, &score.to_ne_bytes())
    }

    /// For members from `push_scored`.
    pub fn into_sorted_set(mut self) -> Option<SortedSet> {
        self.entries.sort_unstable_by(|one, other| {
            let by_score = score_of(one).partial_cmp(&score_of(other)).expect("none is NaN");
            by_score.then_with(|| one.key().cmp(other.key()))
        });
        let mut tree = Tree::default();
        self.entries
            .iter()
            .enumerate()
            .for_each(|(rank, member)| tree.insert(rank, member.clone()));
        Some(SortedSet::Indexed(Arc::new(Indexed {
            table: Table::of_distinct(self.entries)?,
            tree,
        })))
    }
}

impl Indexed {
    /// Moves some members, by adding them anew, and returns the cursor of the rest.
    pub(super) fn relocate(&mut self, cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        let mut moving = Vec::new();
        let rest = self.table.scan(cursor, 256, |member| {
            if compactor.wants(member.block()) {
                moving.push(member.clone());
            }
        });
        for member in moving {
            self.update(member.key(), |score| score);
            compactor.note_arrival(self.table.get(member.key())?.block());
        }
        rest
    }

    fn update(
        &mut self,
        name: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let Indexed { table, tree } = self;
        let place = table.find(name);
        let old = place.ok().map(|found| score_of(table.at(found)));
        let Some(score) = decide(old) else { return old };
        if let Ok(found) = place {
            tree.remove(tree.rank_of(table.at(found)));
        }
        let new = member(name, score);
        tree.insert(tree.rank(Boundary::before(name, score)), new.clone());
        match place {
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

/// A member's rank and score.
fn find(pack: &Listpack, name: &[u8]) -> Option<(usize, f64)> {
    let (index, mut rest) = pack.find(name, 2)?;
    Some((index / 2, unpack_score(rest.next()?)))
}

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

/// As in Redis, a packed -0 loses its sign.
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
