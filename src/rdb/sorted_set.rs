//! Encodes and decodes sorted sets.

use std::io::BufRead;

use super::read::{BAD_ELEMENT, Packing, RdbError, Reader};
use super::write::{Sink, Writer};
use crate::config::ListpackLimits;
use crate::util::number::parse_double;
use crate::util::paged_bytes::PagedBytes;
use crate::value::{CollectionBuilder, SortedSet};

impl<S: Sink> Writer<S> {
    pub(super) fn sorted_set(&mut self, set: &SortedSet) {
        if let SortedSet::Packed(pack) = set {
            self.string(PagedBytes::Flat(pack.as_bytes()));
            return;
        }
        self.length(set.len() as u64);
        // Redis loads a descending order fastest, since each member goes to the head of its skiplist.
        for (name, score) in set.range(0..set.len(), true) {
            self.item(name);
            self.bytes(&score.to_le_bytes());
        }
    }
}

impl<R: BufRead> Reader<R> {
    /// Reads a count, and then each member with its score.
    pub(super) fn sorted_set(
        &mut self,
        read_score: fn(&mut Self) -> Result<f64, RdbError>,
    ) -> Result<SortedSet, RdbError> {
        let count = self.length()?;
        let mut set = SortedSet::default();
        let mut members = CollectionBuilder::default();
        let is_large = count > self.limits.sorted_set.max_entries as u64;
        for _ in 0..count {
            let name = self.string()?;
            let score = read_score(self)?;
            let name = name.as_paged().contiguous();
            let is_added = if is_large {
                members.push_scored(&name, score)
            } else {
                add(&mut set, &name, score, self.limits.sorted_set)
            };
            if !is_added {
                return Err(BAD_ELEMENT);
            }
        }
        if is_large { members.into_sorted_set().ok_or(BAD_ELEMENT) } else { Ok(set) }
    }

    pub(super) fn packed_sorted_set(&mut self, packing: Packing) -> Result<SortedSet, RdbError> {
        let limits = self.limits.sorted_set;
        let adopt = |set: &mut SortedSet, pack| {
            let Some(whole) = SortedSet::from_listpack(pack, limits) else { return false };
            *set = whole;
            true
        };
        let mut set = SortedSet::default();
        self.collect(packing, &mut set, adopt, |set, [name, score]| {
            parse_double(score).is_some_and(|score| add(set, name, score, limits))
        })?;
        Ok(set)
    }

    pub(super) fn binary_score(&mut self) -> Result<f64, RdbError> {
        self.array().map(f64::from_le_bytes)
    }

    /// Reads a score as a length byte and decimal text. The three highest lengths stand for NaN and
    /// the infinities.
    pub(super) fn decimal_score(&mut self) -> Result<f64, RdbError> {
        match self.byte()? {
            255 => Ok(f64::NEG_INFINITY),
            254 => Ok(f64::INFINITY),
            253 => Ok(f64::NAN),
            len => {
                parse_double(&self.bytes(len.into())?.as_paged().contiguous()).ok_or(BAD_ELEMENT)
            }
        }
    }
}

/// Adds a member, and returns whether it is new and its score is valid.
fn add(set: &mut SortedSet, name: &[u8], score: f64, limits: ListpackLimits) -> bool {
    !score.is_nan() && set.update(name, limits, |_| Some(score)).is_none()
}
