//! Prefetches the value that a key's entry points to.

use super::Entry;
use super::entry::Payload;
use super::hash::Hash;
use super::list::List;
use super::set::Set;
use crate::memory::prefetch::{Prefetcher, prefetch, prefetch_lines};
use crate::value::Value;

impl Entry {
    /// Starts loading the value of an entry that is itself in the CPU cache already.
    pub fn prefetch_value(&self) {
        self.prefetch_toward_value(&mut Prefetcher::new(1, false), None);
    }

    /// Takes the next prefetch step toward the value. In a large collection it goes on to the
    /// member whose hash is `member`. Returns `None` if it stopped before the end.
    #[inline]
    pub fn prefetch_toward_value(
        &self,
        prefetcher: &mut Prefetcher,
        member: Option<u64>,
    ) -> Option<()> {
        prefetcher.hop(|| self.prefetch())?;
        let Payload::Object(value) = self.payload() else { return None };
        match value {
            Value::Hash(Hash::Packed(pack))
            | Value::List(List::Packed(pack))
            | Value::Set(Set::Packed(pack)) => pack.prefetch(),
            Value::Hash(Hash::Table(table)) => {
                prefetcher.hop_to(&**table)?.entries.prefetch_entry(prefetcher, member?)?.prefetch()
            }
            Value::Set(Set::Table(table)) => {
                prefetcher.hop_to(&**table)?.prefetch_entry(prefetcher, member?)?.prefetch()
            }
            Value::Set(Set::Integers(numbers)) => prefetch_lines(numbers),
            Value::List(List::Chunked(chunks)) => prefetch(&**chunks),
            Value::SortedSet(set) => set.prefetch_member(prefetcher, member)?,
            Value::Stream(stream) => stream.prefetch_newest(prefetcher)?,
            Value::LargeString(_) => {}
        }
        Some(())
    }
}
