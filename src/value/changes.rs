//! The difference between two frozen views of a hash, set or sorted set.

use std::convert::Infallible;

use either::Either;

use super::table::{Position, Table};
use super::{Hash, Item, Set, SortedSet};
use crate::util::time::UnixMillis;
use crate::value::Value;

/// A search for the elements that differ between two views, which can be run in steps. It takes
/// time in proportion to the chunks that the views do not share.
pub struct Changes {
    /// The earlier view. It is `None` if there was none, and once the search is done.
    old: Option<Elements>,
    new: Elements,
    /// Whether the search is in its second pass. The first looks in the new view for what was
    /// written, and the second in the old view for what was removed.
    is_in_old: bool,
    /// Where the current pass resumes.
    position: Position,
}

/// A frozen view of a collection whose elements have names.
#[derive(Clone)]
pub enum Elements {
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
}

/// What an element has besides its name: a hash field's value and deadline, nothing for a set's
/// member, or a sorted set member's score.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content<'a> {
    Value(Item<'a>, Option<UnixMillis>),
    Nothing,
    Score(f64),
}

/// An element with its content, or with `None` if it was removed.
pub type Change<'a> = (Item<'a>, Option<Content<'a>>);

/// The most that one call of [`Changes::advance`] examines. The last element may exceed `bytes`.
#[derive(Clone, Copy)]
pub struct DiffBudget {
    pub elements: usize,
    pub bytes: usize,
}

impl Changes {
    /// Starts comparing `new` with the view that the `earlier` search ended at. Without one, every
    /// element counts as written.
    pub fn between(earlier: Option<Changes>, new: Elements) -> Changes {
        Changes {
            old: earlier.map(|earlier| earlier.new),
            new,
            is_in_old: false,
            position: Position::default(),
        }
    }

    /// Visits the next changes, until the elements that it has examined use up `budget`. Returns
    /// whether any changes may be left.
    pub fn advance(&mut self, mut budget: DiffBudget, mut visit: impl FnMut(Change<'_>)) -> bool {
        loop {
            let (own, other) = if self.is_in_old {
                let Some(old) = &self.old else { return false };
                (old, Some(&self.new))
            } else {
                (&self.new, self.old.as_ref())
            };
            for (position, name) in own.unshared(other, self.position) {
                if budget.elements == 0 || budget.bytes == 0 {
                    self.position = position;
                    return true;
                }
                let bytes = name.bytes();
                let content = own.get(&bytes);
                let other_content = other.and_then(|other| other.get(&bytes));
                if self.is_in_old {
                    if other_content.is_none() {
                        visit((name, None));
                    }
                } else if content != other_content {
                    visit((name, content));
                }
                let value_len = match content {
                    Some(Content::Value(value, _)) => value.bytes().len(),
                    _ => 0,
                };
                budget.elements -= 1;
                budget.bytes = budget.bytes.saturating_sub(bytes.len() + value_len);
            }
            if self.is_in_old {
                self.old = None;
            }
            self.is_in_old = true;
            self.position = Position::default();
        }
    }

    pub fn is_done(&self) -> bool {
        self.is_in_old && self.old.is_none()
    }
}

impl Elements {
    /// Takes a view of `value`, or returns `None` if its elements have no names.
    pub fn of(value: &Value) -> Option<Elements> {
        match value {
            Value::Hash(hash) => Some(Elements::Hash(hash.clone())),
            Value::Set(set) => Some(Elements::Set(set.clone())),
            Value::SortedSet(set) => Some(Elements::SortedSet(set.clone())),
            _ => None,
        }
    }

    fn get(&self, name: &[u8]) -> Option<Content<'_>> {
        match self {
            Elements::Hash(hash) => hash
                .get_with_deadline(name)
                .map(|(value, deadline)| Content::Value(value, deadline)),
            Elements::Set(set) => set.contains(name).then_some(Content::Nothing),
            Elements::SortedSet(set) => set.score(name).map(Content::Score),
        }
    }

    /// Returns the names from a position on, skipping many of those that are unchanged in `other`.
    fn unshared<'a>(
        &'a self,
        other: Option<&'a Elements>,
        from: Position,
    ) -> impl Iterator<Item = (Position, Item<'a>)> {
        if let Some(table) = self.table() {
            let entries = table.unshared(other.and_then(Elements::table), from);
            return Either::Left(
                entries.map(|(position, entry)| (position, Item::Bytes(entry.key()))),
            );
        }
        let names: Vec<_> = match self {
            Elements::Hash(hash) => hash.iter().map(|(name, _)| name).collect(),
            Elements::Set(set) => set.iter().collect(),
            Elements::SortedSet(set) => set.iter().map(|(name, _)| name).collect(),
        };
        // A small collection counts as one chunk.
        let positions = (0..).map(|cell| Position { chunk: 0, cell });
        Either::Right(positions.zip(names).skip(from.cell))
    }

    fn table(&self) -> Option<&Table<Infallible>> {
        match self {
            Elements::Hash(Hash::Table(table)) => Some(&table.entries),
            Elements::Set(Set::Table(table)) => Some(table),
            Elements::SortedSet(set) => set.table(),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::config::Settings;

    #[test]
    fn each_round_gives_exactly_what_changed() {
        for seed in 0..12 {
            let mut random = fastrand::Rng::with_seed(seed);
            let names = [9, 200, 5000][seed as usize % 3];
            let mut hash = Hash::default();
            let mut model = BTreeMap::new();
            let mut copy = BTreeMap::new();
            let mut last = None;
            for round in 0..30 {
                // It grows and shrinks in turn, so that chunks split and merge.
                let removals = [1, 10][round / 10 % 2];
                for _ in 0..[0, 3, 2 * names][random.usize(..3)] {
                    let name = random.usize(..names).to_string().into_bytes();
                    let value = [random.u8(..3)];
                    if random.u8(..10) < removals {
                        assert_eq!(hash.remove(&name), model.remove(&name).is_some());
                    } else {
                        hash.set(&name, &value, Settings::default().hash_limits());
                        model.insert(name, value.to_vec());
                    }
                }
                let mut changes = Changes::between(last, Elements::Hash(hash.clone()));
                let mut apply = |(name, content): Change| match content {
                    Some(Content::Value(value, _)) => {
                        let old = copy.insert(name.bytes().to_vec(), value.bytes().to_vec());
                        assert_ne!(old.as_deref(), Some(&*value.bytes()), "seed {seed}");
                    }
                    _ => assert!(copy.remove(&*name.bytes()).is_some(), "seed {seed}"),
                };
                let mut budget =
                    || DiffBudget { elements: random.usize(1..50), bytes: random.usize(1..200) };
                while changes.advance(budget(), &mut apply) {}
                assert!(changes.is_done() && copy == model, "seed {seed}");
                last = Some(changes);
            }
        }
    }

    #[test]
    fn what_two_views_share_is_not_looked_at() {
        let mut hash = Hash::default();
        let settings = Settings::default();
        for number in 0..20_000 {
            hash.set(number.to_string().as_bytes(), b"old", settings.hash_limits());
        }
        let first = Changes::between(None, Elements::Hash(hash.clone()));
        hash.set(b"7", b"new", settings.hash_limits());
        let mut changes = Changes::between(Some(first), Elements::Hash(hash));
        let mut found = 0;
        assert!(!changes.advance(DiffBudget { elements: 3, bytes: usize::MAX }, |_| found += 1));
        assert_eq!(found, 1);
    }
}
