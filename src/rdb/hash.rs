//! Encodes and decodes hashes.

use std::io::BufRead;

use super::read::{BAD_ELEMENT, Packing, RdbError, Reader};
use super::write::{Sink, Writer};
use crate::util::paged_bytes::PagedBytes;
use crate::value::Hash;

impl<S: Sink> Writer<S> {
    pub(super) fn hash(&mut self, hash: &Hash) {
        if let Hash::Packed(pack) = hash {
            self.string(PagedBytes::Flat(pack.as_bytes()));
            return;
        }
        self.length(hash.len() as u64);
        for (name, value) in hash.iter() {
            self.item(name);
            self.item(value);
        }
    }
}

impl<R: BufRead> Reader<R> {
    pub(super) fn hash(&mut self, packing: Packing) -> Result<Hash, RdbError> {
        let limits = self.limits.hash;
        if let Packing::Plain(count) = packing
            && count > limits.max_entries as u64
        {
            return self.members::<2>(packing)?.into_hash().ok_or(BAD_ELEMENT);
        }
        let adopt = |hash: &mut Hash, pack| {
            let Some(whole) = Hash::from_listpack(pack, limits) else { return false };
            *hash = whole;
            true
        };
        let add = |hash: &mut Hash, [name, value]: [&[u8]; 2]| hash.set(name, value, limits);
        let mut hash = Hash::default();
        self.collect(packing, &mut hash, adopt, add)?;
        Ok(hash)
    }
}
