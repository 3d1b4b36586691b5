//! What the original held when each element was last carried over.
//!
//! Only a difference from this is written to a part, so direct writes to other elements stand.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use super::kind::Digest;
use super::parts::Parts;

/// Stands for the value of an element that was written in both the original and its part. It equals
/// no value's digest, and as a score it is not a number.
pub const CONFLICT: Digest = Digest::MAX;

pub struct Ledger {
    parts: Parts,
    pages: Vec<HashMap<Box<[u8]>, Line>>,
    listing: u32,
    /// The original's, in Unix milliseconds.
    pub deadline: Option<u64>,
    /// Whether applications have been told that they may write to the parts.
    pub is_shared: bool,
    /// The changes that an earlier run was sending when it was cut off, which may have arrived or not.
    pub unconfirmed: BTreeMap<Bytes, Option<Digest>>,
    /// The deadline that an earlier run was giving the parts when it was cut off.
    pub unconfirmed_deadline: Option<u64>,
}

struct Line {
    digest: Digest,
    /// The last listing that had it.
    seen_in: u32,
}

impl Ledger {
    pub fn new(parts: Parts) -> Ledger {
        let pages = (0..parts.count).map(|_| HashMap::new()).collect();
        Ledger {
            parts,
            pages,
            listing: 0,
            deadline: None,
            is_shared: false,
            unconfirmed: BTreeMap::new(),
            unconfirmed_deadline: None,
        }
    }

    pub fn len(&self) -> usize {
        self.pages.iter().map(HashMap::len).sum()
    }

    pub fn len_of(&self, part: usize) -> usize {
        self.pages[part].len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Digest)> {
        self.pages.iter().flatten().map(|(name, line)| (&**name, line.digest))
    }

    pub fn get(&self, name: &[u8]) -> Option<Digest> {
        self.pages[self.parts.index_of(name)].get(name).map(|line| line.digest)
    }

    /// Notes an element's value, or that it is gone. Returns what was noted before.
    pub fn set(&mut self, name: &[u8], digest: Option<Digest>) -> Option<Digest> {
        let page = &mut self.pages[self.parts.index_of(name)];
        let Some(digest) = digest else { return page.remove(name).map(|old| old.digest) };
        let line = Line { digest, seen_in: self.listing };
        match page.get_mut(name) {
            Some(old) => Some(std::mem::replace(old, line).digest),
            None => page.insert(name.into(), line).map(|old| old.digest),
        }
    }

    /// From here on, [`Ledger::unseen`] gives what has been neither set nor seen.
    pub fn start_listing(&mut self) {
        self.listing = self.listing.wrapping_add(1);
    }

    /// Returns whether the element is as noted.
    pub fn see(&mut self, name: &[u8], digest: Digest) -> bool {
        self.pages[self.parts.index_of(name)].get_mut(name).is_some_and(|line| {
            line.seen_in = self.listing;
            line.digest == digest
        })
    }

    /// In one part, or in all.
    pub fn unseen(&self, part: Option<usize>) -> Vec<Bytes> {
        let pages = part.map_or(&self.pages[..], |index| &self.pages[index..=index]);
        let unseen = pages.iter().flatten().filter(|(_, line)| line.seen_in != self.listing);
        unseen.map(|(name, _)| Bytes::copy_from_slice(name)).collect()
    }
}
