//! Moves values to new allocations, for defragmentation. What a frozen view shares is not moved.

use triomphe::Arc;

use super::{Entry, Hash, List, Set, SortedSet};
use crate::memory::defrag::Defragger;
use crate::value::Value;

/// The place at which the defragmentation of a large value goes on. Each type numbers its own parts.
#[derive(Clone, Copy, Default)]
pub struct DefragCursor {
    pub(super) part: usize,
    pub(super) subpart: usize,
    /// A chunk's number, or whatever else gives a place in the part.
    pub(super) position: u64,
}

impl DefragCursor {
    pub(super) fn chunk(self) -> usize {
        self.position as usize
    }

    pub(super) fn at(self, position: u64) -> DefragCursor {
        DefragCursor { position, ..self }
    }

    pub(super) fn next_chunk(self) -> DefragCursor {
        self.at(self.position + 1)
    }

    pub(super) fn next_subpart(self) -> DefragCursor {
        DefragCursor { part: self.part, subpart: self.subpart + 1, position: 0 }
    }

    pub(super) fn next_part(self) -> DefragCursor {
        DefragCursor { part: self.part + 1, subpart: 0, position: 0 }
    }
}

impl Entry {
    /// Defragments the allocation that the entry points to. Returns true if that points to more,
    /// which [`Entry::relocate_parts`] moves.
    pub fn relocate_value(&mut self, defragger: &mut Defragger) -> bool {
        let Some(value) = self.unshared_object() else { return false };
        match value {
            Value::Hash(Hash::Packed(pack))
            | Value::List(List::Packed(pack))
            | Value::Set(Set::Packed(pack))
            | Value::SortedSet(SortedSet::Packed(pack)) => {
                pack.relocate(defragger);
                return false;
            }
            Value::Set(Set::Integers(numbers)) => {
                defragger.visit(numbers);
                return false;
            }
            Value::Hash(Hash::Table(table)) => defragger.visit(table),
            Value::Set(Set::Table(table)) => defragger.visit(table),
            Value::List(List::Chunked(chunks)) => defragger.visit(chunks),
            Value::SortedSet(SortedSet::Indexed(indexed)) => defragger.visit(indexed),
            Value::Stream(stream) => stream.relocate(defragger),
            Value::LargeString(_) => {}
        }
        true
    }

    /// Defragments one chunk of a large value, and returns the cursor of the next.
    pub fn relocate_parts(
        &mut self,
        cursor: DefragCursor,
        defragger: &mut Defragger,
    ) -> Option<DefragCursor> {
        let number = cursor.chunk();
        let has_more = match self.unshared_object()? {
            Value::Hash(Hash::Table(table)) => {
                return Arc::get_mut(table)?.relocate(cursor, defragger);
            }
            Value::Set(Set::Table(table)) => {
                Arc::get_mut(table)?.relocate(number, defragger, |_, _| ())
            }
            Value::List(List::Chunked(chunks)) => Arc::get_mut(chunks)?.relocate(number, defragger),
            Value::LargeString(pages) => pages.relocate(number, defragger),
            Value::SortedSet(SortedSet::Indexed(indexed)) => {
                return Arc::get_mut(indexed)?.relocate(cursor, defragger);
            }
            Value::Stream(stream) => return stream.relocate_parts(cursor, defragger),
            _ => false,
        };
        has_more.then_some(cursor.next_chunk())
    }
}
