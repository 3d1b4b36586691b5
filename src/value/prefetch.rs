//! How a scout goes from a key's entry into its value.

use super::Entry;
use super::entry::Payload;
use super::hash::Hash;
use super::list::List;
use super::set::Set;
use crate::memory::prefetch::{Prefetcher, prefetch, prefetch_lines};
use crate::value::Value;

impl Entry {
    /// For an entry that is in the cache.
    pub fn prefetch_value(&self) {
        self.scout_value(&mut Prefetcher::new(1, false), None);
    }

    /// Leads `scout` to the value, and in a large collection to the member with that hash.
    #[inline]
    pub fn scout_value(&self, scout: &mut Prefetcher, member: Option<u64>) -> Option<()> {
        scout.hop(|| self.prefetch())?;
        let Payload::Object(value) = self.payload() else { return None };
        match value {
            Value::Hash(Hash::Packed(pack))
            | Value::List(List::Packed(pack))
            | Value::Set(Set::Packed(pack)) => pack.prefetch(),
            Value::Hash(Hash::Table(table)) | Value::Set(Set::Table(table)) => {
                scout.hop_to(&**table)?.scout(scout, member?)?.prefetch()
            }
            Value::Set(Set::Integers(numbers)) => prefetch_lines(numbers),
            Value::List(List::Chunked(chunks)) => prefetch(&**chunks),
            Value::SortedSet(set) => set.scout(scout, member)?,
            Value::Stream(stream) => stream.scout(scout)?,
            Value::LargeString(_) => {}
        }
        Some(())
    }
}
