//! The members of a collection that is read whole, gathered so that it is built at once.

use std::convert::Infallible;

use triomphe::Arc;

use super::entry::Entry;
use super::table::Table;
use super::{Hash, Item, Listpack, Set};
use crate::config::Settings;
use crate::util::number::parse_integer;

/// More than there are names of up to two bytes and numbers of 16 bits.
const MOST_TINY_NAMES: usize = 1 << 18;

#[derive(Default)]
pub struct Members {
    pub(super) entries: Vec<Entry<Infallible>>,
    tiny_names: usize,
}

/// Each `into_` gives `None` if a name is repeated.
impl Members {
    /// Returns false if a name must be repeated. Without that, input that repeats a tiny name would
    /// take many times its size before it is refused.
    #[must_use]
    pub fn push(&mut self, name: &[u8], value: &[u8]) -> bool {
        let is_tiny =
            name.len() <= 2 || parse_integer(name).is_some_and(|it| i16::try_from(it).is_ok());
        self.tiny_names += usize::from(is_tiny);
        self.entries.push(Entry::with_bytes(name, value, None));
        self.tiny_names <= MOST_TINY_NAMES
    }

    pub fn into_hash(self) -> Option<Hash> {
        Table::of_distinct(self.entries).map(Arc::new).map(Hash::Table)
    }

    /// In the form that adding them one by one would give.
    pub fn into_set(self, settings: &Settings) -> Option<Set> {
        if self.entries.len()
            > settings.set_max_listpack_entries.max(settings.set_max_intset_entries)
        {
            return Table::of_distinct(self.entries).map(Arc::new).map(Set::Table);
        }
        let (mut set, mut names) = (Set::default(), self.entries.iter().map(Entry::key));
        let may_pack = |name: &[u8]| name.len() <= settings.set_max_listpack_value;
        if names.len() <= settings.set_max_listpack_entries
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
        names.all(|name| set.insert(name, settings)).then_some(set)
    }
}
