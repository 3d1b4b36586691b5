//! Moves values to new allocations, for defragmentation. What a frozen view shares is not moved.

use triomphe::Arc;

use super::{Entry, Hash, List, Set, SortedSet};
use crate::memory::defrag::{Block, Defragger};
use crate::value::Value;

impl Entry {
    /// Defragments the value if it is a single allocation. Returns true if it has many instead,
    /// which [`Entry::relocate_parts`] moves. Streams are not defragmented.
    pub fn relocate_value(&mut self, defragger: &mut Defragger) -> bool {
        match self.unshared_object() {
            None | Some(Value::Stream(_)) => return false,
            Some(
                Value::Hash(Hash::Packed(pack))
                | Value::List(List::Packed(pack))
                | Value::Set(Set::Packed(pack))
                | Value::SortedSet(SortedSet::Packed(pack)),
            ) => pack.relocate(defragger),
            Some(Value::Set(Set::Integers(numbers))) => {
                defragger.visit(numbers, |numbers| Block::of(numbers), |numbers| numbers.clone())
            }
            Some(_) => return true,
        }
        false
    }

    /// Defragments one chunk of a large value, and returns the cursor of the next. The first cursor
    /// is 0.
    pub fn relocate_parts(&mut self, cursor: u64, defragger: &mut Defragger) -> Option<u64> {
        let number = cursor as usize;
        let has_more = match self.unshared_object()? {
            Value::Hash(Hash::Table(table)) | Value::Set(Set::Table(table)) => {
                Arc::get_mut(table)?.relocate(number, defragger, |_, _| ())
            }
            Value::List(List::Chunked(chunks)) => Arc::get_mut(chunks)?.relocate(number, defragger),
            Value::LargeString(pages) => pages.relocate(number, defragger),
            Value::SortedSet(SortedSet::Indexed(indexed)) => {
                return Arc::get_mut(indexed)?.relocate(cursor, defragger);
            }
            _ => false,
        };
        has_more.then_some(cursor + 1)
    }
}
