//! Sets.

use std::io::BufRead;

use super::read::{BAD_ELEMENT, Damage, Packing, Reader};
use super::write::{Sink, Writer};
use crate::value::Set;

impl<S: Sink> Writer<S> {
    /// Member by member, since version 10 has no listpack for sets.
    pub(super) fn set(&mut self, set: &Set) {
        self.length(set.len() as u64);
        set.iter().for_each(|member| self.item(member));
    }
}

impl<R: BufRead> Reader<'_, R> {
    pub(super) fn set(&mut self, packing: Packing) -> Result<Set, Damage> {
        let (mut set, settings) = (Set::default(), self.settings);
        if let Packing::Plain(_) = packing {
            return self.members::<1>(packing)?.into_set(settings).ok_or(BAD_ELEMENT);
        }
        self.elements(packing, |[member]| set.insert(member, settings))?;
        Ok(set)
    }
}
