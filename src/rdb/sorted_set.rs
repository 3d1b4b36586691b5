//! Sorted sets.

use std::io::BufRead;

use super::read::{BAD_ELEMENT, Damage, Packing, Reader};
use super::write::{Sink, Writer};
use crate::config::Settings;
use crate::util::number::parse_double;
use crate::util::paged_bytes::PagedBytes;
use crate::value::{Members, SortedSet};

impl<S: Sink> Writer<S> {
    pub(super) fn sorted_set(&mut self, set: &SortedSet) {
        if let SortedSet::Packed(pack) = set {
            return self.string(PagedBytes::Flat(pack.as_bytes()));
        }
        self.length(set.len() as u64);
        // Redis loads the highest first fastest, since each then goes to the head of its list.
        for (name, score) in set.range(0..set.len(), true) {
            self.item(name);
            self.bytes(&score.to_le_bytes());
        }
    }
}

impl<R: BufRead> Reader<'_, R> {
    /// A count, and then each member with its score.
    pub(super) fn sorted_set(
        &mut self,
        read_score: fn(&mut Self) -> Result<f64, Damage>,
    ) -> Result<SortedSet, Damage> {
        let (mut set, mut members, count) =
            (SortedSet::default(), Members::default(), self.length()?);
        let is_large = count > self.settings.zset_max_listpack_entries as u64;
        for _ in 0..count {
            let (name, score) = (self.string()?, read_score(self)?);
            let name = name.text().contiguous();
            let is_added = match is_large {
                true => members.push_scored(&name, score),
                false => add(&mut set, &name, score, self.settings),
            };
            if !is_added {
                return Err(BAD_ELEMENT);
            }
        }
        if is_large { members.into_sorted_set().ok_or(BAD_ELEMENT) } else { Ok(set) }
    }

    pub(super) fn packed_sorted_set(&mut self, packing: Packing) -> Result<SortedSet, Damage> {
        let (mut set, settings) = (SortedSet::default(), self.settings);
        let adopt = |set: &mut _, pack| SortedSet::adopt(pack, settings).map(|whole| *set = whole);
        self.collect(packing, &mut set, adopt, |set, [name, score]| {
            parse_double(score).is_some_and(|score| add(set, name, score, settings))
        })?;
        Ok(set)
    }

    pub(super) fn binary_score(&mut self) -> Result<f64, Damage> {
        self.array().map(f64::from_le_bytes)
    }

    /// Text behind a length, whose three highest values stand for the scores without digits.
    pub(super) fn decimal_score(&mut self) -> Result<f64, Damage> {
        match self.byte()? {
            255 => Ok(f64::NEG_INFINITY),
            254 => Ok(f64::INFINITY),
            253 => Ok(f64::NAN),
            len => parse_double(&self.bytes(len.into())?.text().contiguous()).ok_or(BAD_ELEMENT),
        }
    }
}

/// Returns whether the member is new and valid.
fn add(set: &mut SortedSet, name: &[u8], score: f64, settings: &Settings) -> bool {
    !score.is_nan() && set.update(name, settings, |_| Some(score)).is_none()
}
