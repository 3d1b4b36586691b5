//! Hashes.

use std::io::BufRead;

use super::kind;
use super::read::{Damage, Packing, Reader};
use super::write::Writer;
use crate::text::Text;
use crate::value::Hash;

impl<S: FnMut(&[u8])> Writer<S> {
    pub(super) fn hash(&mut self, hash: &Hash) {
        if let Hash::Packed(pack) = hash {
            self.bytes(&[kind::HASH_LISTPACK]);
            return self.string(Text::Flat(pack.as_bytes()));
        }
        self.bytes(&[kind::HASH]);
        self.length(hash.len() as u64);
        hash.iter().flat_map(|(name, value)| [name, value]).for_each(|item| self.item(item));
    }
}

impl<R: BufRead> Reader<'_, R> {
    pub(super) fn hash(&mut self, packing: Packing) -> Result<Hash, Damage> {
        let (mut hash, settings) = (Hash::default(), self.settings);
        self.elements(packing, |[name, value]| hash.set(name, value, settings))?;
        Ok(hash)
    }
}
