//! Encodes and decodes sets.

use std::io::BufRead;

use super::read::{BAD_ELEMENT, Packing, RdbError, Reader};
use super::write::{Sink, Writer};
use crate::value::Set;

impl<S: Sink> Writer<S> {
    /// Writes a set member by member, since RDB version 10 has no listpack type for sets.
    pub(super) fn set(&mut self, set: &Set) {
        self.length(set.len() as u64);
        for member in set.iter() {
            self.item(member);
        }
    }
}

impl<R: BufRead> Reader<R> {
    pub(super) fn set(&mut self, packing: Packing) -> Result<Set, RdbError> {
        let limits = self.limits.set;
        if let Packing::Plain(_) = packing {
            return self.members::<1>(packing)?.into_set(limits).ok_or(BAD_ELEMENT);
        }
        let mut set = Set::default();
        self.elements(packing, |[member]| set.insert(member, limits))?;
        Ok(set)
    }
}
