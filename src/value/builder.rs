//! Builds a collection from all of its members at once, which is faster than adding them one by
//! one.

use std::convert::Infallible;

use triomphe::Arc;

use super::entry::Entry;
use super::hash::FieldTable;
use super::table::Table;
use super::{Hash, Item, Listpack, Set};
use crate::config::{ListpackLimits, SetLimits};
use crate::util::number::parse_integer;
use crate::util::time::UnixMillis;

/// An upper bound on the distinct names that have at most two bytes or are 16-bit integers.
const MAX_TINY_NAMES: usize = 1 << 18;

/// The members of a hash, set or sorted set that is being loaded.
#[derive(Default)]
pub struct CollectionBuilder {
    pub(super) entries: Vec<Entry<Infallible>>,
    tiny_names: usize,
}

impl CollectionBuilder {
    /// Adds a member. Returns false once there are so many tiny names that one must be a duplicate.
    /// Otherwise input that repeats a tiny name would take many times its size before it is
    /// refused.
    #[must_use]
    pub fn push(&mut self, name: &[u8], value: &[u8]) -> bool {
        self.push_with_deadline(name, value, None)
    }

    /// Does what `push` does, for a hash's field that may have a deadline.
    #[must_use]
    pub fn push_with_deadline(
        &mut self,
        name: &[u8],
        value: &[u8],
        deadline: Option<UnixMillis>,
    ) -> bool {
        let is_tiny = name.len() <= 2
            || parse_integer(name).is_some_and(|number| i16::try_from(number).is_ok());
        self.tiny_names += usize::from(is_tiny);
        self.entries.push(Entry::with_bytes(name, value, deadline));
        self.tiny_names <= MAX_TINY_NAMES
    }

    /// Builds a hash table, or returns `None` if a name is repeated.
    pub fn into_hash(self) -> Option<Hash> {
        FieldTable::from_distinct(self.entries).map(Arc::new).map(Hash::Table)
    }

    /// Builds a hash that is a listpack if it is within the limits. Returns `None` if a name is
    /// repeated.
    pub fn into_hash_within(self, limits: ListpackLimits) -> Option<Hash> {
        Hash::pack_entries(&self.entries, limits).or_else(|| self.into_hash())
    }

    /// Builds a set in the encoding that adding the members one by one would give. Returns `None`
    /// if a member is repeated.
    pub fn into_set(self, limits: SetLimits) -> Option<Set> {
        let max_small_len = limits.listpack.max_entries.max(limits.max_intset_entries);
        if self.entries.len() > max_small_len {
            return Table::from_distinct(self.entries).map(Arc::new).map(Set::Table);
        }
        let mut set = Set::default();
        let names = self.entries.iter().map(Entry::key);
        // Build a listpack in one step if the set is sure to end up as one.
        let may_pack = |name: &[u8]| name.len() <= limits.listpack.max_value_bytes;
        if names.len() <= limits.listpack.max_entries
            && names.clone().next().is_some_and(|first| parse_integer(first).is_none())
            && names.clone().all(may_pack)
            && names.clone().map(|name| Listpack::size_of(Item::Bytes(name))).sum::<usize>()
                < Listpack::MAX_BYTES / 4
        {
            let pack: Listpack = names.clone().map(Item::Bytes).collect();
            if pack.is_surely_distinct(1) {
                return Some(Set::Packed(pack));
            }
        }
        for name in names {
            if !set.insert(name, limits) {
                return None;
            }
        }
        Some(set)
    }
}
