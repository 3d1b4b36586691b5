//! The table of a large hash.
//!
//! A field's deadline is in its entry. Those entries are also in a counted tree like that of a
//! sorted set, with the deadline for a score. So the expired fields are its first ranks, and are
//! counted or found without a look at the others. A hash without deadlines has no tree.

use std::convert::Infallible;

use triomphe::Arc;

use super::Field;
use crate::memory::defrag::{Defragger, Movable};
use crate::util::time::UnixMillis;
use crate::value::defrag::DefragCursor;
use crate::value::entry::{Entry, Payload};
use crate::value::item::Item;
use crate::value::sorted_set::{Boundary, Tree};
use crate::value::table::{Found, Table};

pub type FieldEntry = Entry<Infallible>;

/// The fields of a large hash.
#[derive(Clone, Default)]
pub struct FieldTable {
    pub(in crate::value) entries: Table<Infallible>,
    /// The index of the entries that have a deadline. It is `None` while there are none.
    index: Option<Box<DeadlineIndex>>,
}

#[derive(Clone, Default)]
struct DeadlineIndex {
    tree: Arc<Tree>,
    /// The time before which fields count as missing. It is zero except in a view for readers.
    hidden_before: UnixMillis,
    /// The number of those fields.
    hidden: usize,
}

impl<'a> FromIterator<(Field<'a>, Option<UnixMillis>)> for FieldTable {
    fn from_iter<I: IntoIterator<Item = (Field<'a>, Option<UnixMillis>)>>(fields: I) -> FieldTable {
        let mut table = FieldTable::default();
        for ((name, value), deadline) in fields {
            table.set(&name.bytes(), &value.bytes(), |_| deadline);
        }
        table
    }
}

impl FieldTable {
    /// Builds a table from all its entries. Returns `None` if two have the same name.
    pub(in crate::value) fn from_distinct(entries: Vec<FieldEntry>) -> Option<FieldTable> {
        let mut expiring: Vec<_> = entries.iter().filter(|it| it.has_deadline()).cloned().collect();
        let mut table = FieldTable { entries: Table::from_distinct(entries)?, index: None };
        if !expiring.is_empty() {
            expiring.sort_unstable_by(|a, b| (a.deadline(), a.key()).cmp(&(b.deadline(), b.key())));
            let tree = table.tree_mut();
            for (rank, entry) in expiring.into_iter().enumerate() {
                tree.insert(rank, entry);
            }
        }
        Some(table)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.entries.len() - self.count_hidden()
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        let index_bytes = |index: &DeadlineIndex| {
            size_of::<(DeadlineIndex, usize, Tree)>() + index.tree.memory_bytes()
        };
        size_of::<FieldTable>()
            + self.entries.memory_bytes()
            + self.index.as_deref().map_or(0, index_bytes)
    }

    /// Returns a field's value and its deadline.
    #[inline]
    pub(super) fn get(&self, name: &[u8]) -> Option<(Item<'_>, Option<UnixMillis>)> {
        let entry = self.entries.get(name).filter(|entry| self.shows(entry))?;
        Some((field(entry).1, entry.deadline()))
    }

    /// Sets a field, and returns whether it is new. `deadline` makes its deadline from the old one.
    #[inline]
    pub(super) fn set(
        &mut self,
        name: &[u8],
        value: &[u8],
        deadline: impl FnOnce(Option<UnixMillis>) -> Option<UnixMillis>,
    ) -> bool {
        let lookup = self.entries.find(name);
        match lookup {
            Ok(found) => self.update(found, |entry| {
                let deadline = deadline(entry.deadline());
                let has_same_deadline = deadline == entry.deadline();
                match entry.unshared_bytes() {
                    Some(old) if has_same_deadline && old.len() == value.len() => {
                        old.copy_from_slice(value)
                    }
                    _ => *entry = Entry::with_bytes(name, value, deadline),
                }
            }),
            Err(vacant) => {
                let entry = Entry::with_bytes(name, value, deadline(None));
                if entry.has_deadline() {
                    self.add_to_index(entry.clone());
                }
                self.entries.insert(vacant, entry);
            }
        }
        lookup.is_err()
    }

    pub(super) fn set_deadline(&mut self, name: &[u8], deadline: Option<UnixMillis>) {
        if let Ok(found) = self.entries.find(name) {
            self.update(found, |entry| entry.set_deadline(deadline));
        }
    }

    pub(super) fn remove(&mut self, found: Found) {
        self.remove_from_index(found);
        self.entries.remove(found);
        self.drop_empty_index();
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Field<'_>, Option<UnixMillis>)> {
        let shown = self.entries.iter().filter(|entry| self.shows(entry));
        shown.map(|entry| (field(entry), entry.deadline()))
    }

    pub(super) fn by_deadline(&self) -> impl Iterator<Item = (Field<'_>, UnixMillis)> {
        let entries = self
            .index
            .iter()
            .flat_map(|index| index.tree.range(index.hidden..index.tree.len(), false));
        entries.filter_map(|entry| Some((field(entry), entry.deadline()?)))
    }

    pub(super) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Field<'a>),
    ) -> Option<u64> {
        self.entries.scan(cursor, count, |entry| {
            if self.shows(entry) {
                visit(field(entry));
            }
        })
    }

    pub(super) fn random(&self) -> Option<Field<'_>> {
        if self.len() == 0 {
            return None;
        }
        std::iter::from_fn(|| self.entries.random()).find(|entry| self.shows(entry)).map(field)
    }

    #[inline]
    pub(super) fn count_deadlines(&self) -> usize {
        self.index.as_ref().map_or(0, |index| index.tree.len() - index.hidden)
    }

    #[inline]
    pub(super) fn earliest_deadline(&self) -> Option<UnixMillis> {
        let index = self.index.as_ref()?;
        index.tree.get(index.hidden)?.deadline()
    }

    #[inline]
    pub(super) fn count_expired(&self, now: UnixMillis) -> usize {
        match &self.index {
            Some(index) if self.earliest_deadline().is_some_and(|earliest| earliest < now) => {
                let boundary = Boundary { score: Some(now.0 as f64), ..Boundary::START };
                index.tree.rank(boundary) - index.hidden
            }
            _ => 0,
        }
    }

    #[inline]
    pub(super) fn count_hidden(&self) -> usize {
        self.index.as_ref().map_or(0, |index| index.hidden)
    }

    /// Returns a frozen view in which the fields that have expired by `now` count as missing.
    pub(super) fn hiding_expired(&self, now: UnixMillis) -> FieldTable {
        let mut view = self.clone();
        if let Some(index) = &mut view.index {
            index.hidden += self.count_expired(now);
            index.hidden_before = now;
        }
        view
    }

    /// Defragments a chunk of the table, some fields with deadlines or a leaf of their tree, and
    /// returns the cursor of the rest.
    pub(in crate::value) fn relocate(
        &mut self,
        cursor: DefragCursor,
        defragger: &mut Defragger,
    ) -> Option<DefragCursor> {
        if cursor.part == 0 {
            // This moves no field that has a deadline, since the tree shares those.
            if self.entries.relocate(cursor.chunk(), defragger, |_, _| ()) {
                return Some(cursor.next_chunk());
            }
            return self.index.is_some().then_some(cursor.next_part());
        }
        let shared = &mut self.index.as_mut()?.tree;
        let rank = cursor.position as usize;
        if rank == 0 {
            defragger.visit(shared);
        }
        let tree = Arc::get_mut(shared)?;
        let end = tree.relocate(rank, defragger)?;
        let moving: Vec<_> = tree
            .range(rank..end, false)
            .filter(|entry| defragger.should_move(entry.block()))
            .filter_map(|entry| self.entries.find(entry.key()).ok())
            .collect();
        for found in moving {
            self.update(found, Movable::reallocate);
            defragger.note_copy(self.entries.at(found).block());
        }
        Some(cursor.at(end as u64))
    }

    /// Lets `change` alter or replace an entry. It is out of the tree meanwhile, so that it has one
    /// owner and need not be copied.
    #[inline]
    fn update(&mut self, found: Found, change: impl FnOnce(&mut FieldEntry)) {
        self.remove_from_index(found);
        self.entries.update(found, change);
        let entry = self.entries.at(found);
        if entry.has_deadline() {
            self.add_to_index(entry.clone());
        }
        self.drop_empty_index();
    }

    fn add_to_index(&mut self, entry: FieldEntry) {
        let Some(deadline) = entry.deadline() else { return };
        let tree = self.tree_mut();
        tree.insert(tree.rank(Boundary::before(entry.key(), deadline.0 as f64)), entry);
    }

    #[inline]
    fn remove_from_index(&mut self, found: Found) {
        let Some(index) = &mut self.index else { return };
        let entry = self.entries.at(found);
        if entry.has_deadline() {
            let tree = Arc::make_mut(&mut index.tree);
            tree.remove(tree.rank_of(entry));
        }
    }

    #[inline]
    fn drop_empty_index(&mut self) {
        self.index.take_if(|index| index.tree.len() == 0);
    }

    fn tree_mut(&mut self) -> &mut Tree {
        Arc::make_mut(&mut self.index.get_or_insert_default().tree)
    }

    /// Returns whether an entry is not hidden.
    #[inline]
    fn shows(&self, entry: &FieldEntry) -> bool {
        self.index.as_ref().is_none_or(|index| !entry.is_expired(index.hidden_before))
    }
}

pub fn field(entry: &FieldEntry) -> Field<'_> {
    let value = match entry.payload() {
        Payload::Bytes(value) => value,
        Payload::Object(never) => match *never {},
    };
    (Item::Bytes(entry.key()), Item::Bytes(value))
}
