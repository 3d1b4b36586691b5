//! Hashes.

use std::io::BufRead;

use super::read::{BAD_ELEMENT, Damage, Packing, Reader};
use super::write::{Sink, Writer};
use crate::util::paged_bytes::PagedBytes;
use crate::value::Hash;

impl<S: Sink> Writer<S> {
    pub(super) fn hash(&mut self, hash: &Hash) {
        if let Hash::Packed(pack) = hash {
            return self.string(PagedBytes::Flat(pack.as_bytes()));
        }
        self.length(hash.len() as u64);
        hash.iter().flat_map(|(name, value)| [name, value]).for_each(|item| self.item(item));
    }
}

impl<R: BufRead> Reader<'_, R> {
    pub(super) fn hash(&mut self, packing: Packing) -> Result<Hash, Damage> {
        let (mut hash, settings) = (Hash::default(), self.settings);
        if matches!(packing, Packing::Plain(count) if count > settings.hash_max_listpack_entries as u64)
        {
            return self.members::<2>(packing)?.into_hash().ok_or(BAD_ELEMENT);
        }
        let adopt = |hash: &mut Hash, pack| Hash::adopt(pack, settings).map(|whole| *hash = whole);
        self.collect(packing, &mut hash, adopt, |hash, [name, value]| {
            hash.set(name, value, settings)
        })?;
        Ok(hash)
    }
}
