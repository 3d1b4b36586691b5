//! How one frozen view of a hash, set or sorted set differs from an earlier one.

use std::convert::Infallible;

use either::Either;

use super::table::{Position, Table};
use super::{Hash, Item, Set, SortedSet};
use crate::value::Value;

/// Found a little at a time. The work is in proportion to the chunks that the views do not share.
pub struct Changes {
    old: Option<Elements>,
    new: Elements,
    /// The new view is searched for what was written, and then the old one for what was removed.
    is_in_old: bool,
    position: Position,
}

#[derive(Clone)]
pub enum Elements {
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
}

/// What an element has besides its name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content<'a> {
    Value(Item<'a>),
    Nothing,
    Score(f64),
}

/// An element with its content, or with `None` if it was removed.
pub type Change<'a> = (Item<'a>, Option<Content<'a>>);

impl Changes {
    pub fn between(earlier: Option<Changes>, new: Elements) -> Changes {
        Changes {
            old: earlier.map(|it| it.new),
            new,
            is_in_old: false,
            position: Position::default(),
        }
    }

    /// Visits the next changes, until it has looked at `budget` elements or bytes. Returns whether
    /// any may be left.
    pub fn advance(&mut self, mut budget: [usize; 2], mut visit: impl FnMut(Change<'_>)) -> bool {
        loop {
            let (own, other) = match (&self.old, self.is_in_old) {
                (old, false) => (&self.new, old.as_ref()),
                (Some(old), true) => (old, Some(&self.new)),
                (None, true) => return false,
            };
            for (position, name) in own.unshared(other, self.position) {
                if budget.contains(&0) {
                    self.position = position;
                    return true;
                }
                let bytes = name.bytes();
                let (content, other) = (own.get(&bytes), other.and_then(|it| it.get(&bytes)));
                match self.is_in_old {
                    false if content != other => visit((name, content)),
                    true if other.is_none() => visit((name, None)),
                    _ => {}
                }
                let value_len =
                    if let Some(Content::Value(it)) = content { it.bytes().len() } else { 0 };
                budget = [budget[0] - 1, budget[1].saturating_sub(bytes.len() + value_len)];
            }
            if std::mem::replace(&mut self.is_in_old, true) {
                self.old = None;
            }
            self.position = Position::default();
        }
    }

    pub fn is_done(&self) -> bool {
        self.is_in_old && self.old.is_none()
    }
}

impl Elements {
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
            Elements::Hash(hash) => hash.get(name).map(Content::Value),
            Elements::Set(set) => set.contains(name).then_some(Content::Nothing),
            Elements::SortedSet(set) => set.score(name).map(Content::Score),
        }
    }

    /// The names from a position on, less many that `other` is known to have unchanged.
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
            Elements::Hash(hash) => hash.iter().map(|field| field.0).collect(),
            Elements::Set(set) => set.iter().collect(),
            Elements::SortedSet(set) => set.iter().map(|member| member.0).collect(),
        };
        Either::Right((0..).map(|cell| (0, cell)).zip(names).skip(from.1))
    }

    fn table(&self) -> Option<&Table<Infallible>> {
        match self {
            Elements::Hash(Hash::Table(table)) | Elements::Set(Set::Table(table)) => Some(table),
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
            let (mut random, names) =
                (fastrand::Rng::with_seed(seed), [9, 200, 5000][seed as usize % 3]);
            let (mut hash, mut model, mut copy) =
                (Hash::default(), BTreeMap::new(), BTreeMap::new());
            let mut last = None;
            for round in 0..30 {
                // It grows and shrinks in turn, so that chunks split and merge.
                let removals = [1, 10][round / 10 % 2];
                for _ in 0..[0, 3, 2 * names][random.usize(..3)] {
                    let (name, value) =
                        (random.usize(..names).to_string().into_bytes(), [random.u8(..3)]);
                    if random.u8(..10) < removals {
                        assert_eq!(hash.remove(&name), model.remove(&name).is_some());
                    } else {
                        hash.set(&name, &value, &Settings::default());
                        model.insert(name, value.to_vec());
                    }
                }
                let mut changes = Changes::between(last, Elements::Hash(hash.clone()));
                let mut apply = |(name, content): Change| match content {
                    Some(Content::Value(value)) => {
                        let old = copy.insert(name.bytes().to_vec(), value.bytes().to_vec());
                        assert_ne!(old.as_deref(), Some(&*value.bytes()), "seed {seed}");
                    }
                    _ => assert!(copy.remove(&*name.bytes()).is_some(), "seed {seed}"),
                };
                while changes.advance([random.usize(1..50), random.usize(1..200)], &mut apply) {}
                assert!(changes.is_done() && copy == model, "seed {seed}");
                last = Some(changes);
            }
        }
    }

    #[test]
    fn what_two_views_share_is_not_looked_at() {
        let (mut hash, settings) = (Hash::default(), Settings::default());
        (0..20_000).for_each(|it| _ = hash.set(it.to_string().as_bytes(), b"old", &settings));
        let first = Changes::between(None, Elements::Hash(hash.clone()));
        hash.set(b"7", b"new", &settings);
        let (mut changes, mut found) = (Changes::between(Some(first), Elements::Hash(hash)), 0);
        assert!(!changes.advance([3, usize::MAX], |_| found += 1));
        assert_eq!(found, 1);
    }
}
