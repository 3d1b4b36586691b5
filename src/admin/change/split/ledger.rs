//! What the original held when each element was last copied to its part.
//!
//! Only a difference from this baseline is written to a part, so direct writes to other elements
//! stand.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use super::kind::Digest;
use super::parts::Parts;

/// The digest of an element that was written in both the original and its part. It equals no
/// value's digest, and as a score it is not a number.
pub const CONFLICT: Digest = Digest::MAX;

/// The digest of each element as it was last copied, and the original's deadline.
pub struct Ledger {
    parts: Parts,
    /// The elements, in one map for each part.
    pages: Vec<HashMap<Box<[u8]>, Line>>,
    /// The number of the current listing, which is one pass over a whole key.
    listing: u32,
    /// The original's deadline, in Unix milliseconds.
    pub deadline: Option<u64>,
    /// Whether applications have been told that they may write to the parts.
    pub is_shared: bool,
    /// The changes that an earlier run was sending when it was cut off, which may have arrived or not.
    pub unconfirmed: BTreeMap<Bytes, Option<Digest>>,
    /// The deadline that an earlier run was giving the parts when it was cut off.
    pub unconfirmed_deadline: Option<u64>,
}

/// What is known of one element.
struct Line {
    digest: Digest,
    /// The last listing that had the element.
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

    /// Returns how many elements belong to one part.
    pub fn len_of(&self, part: usize) -> usize {
        self.pages[part].len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Digest)> {
        self.pages.iter().flatten().map(|(name, line)| (&**name, line.digest))
    }

    pub fn get(&self, name: &[u8]) -> Option<Digest> {
        self.pages[self.parts.index_of(name)].get(name).map(|line| line.digest)
    }

    /// Records an element's digest, or with `None` that it is gone. Returns what was recorded
    /// before.
    pub fn set(&mut self, name: &[u8], digest: Option<Digest>) -> Option<Digest> {
        let page = &mut self.pages[self.parts.index_of(name)];
        let Some(digest) = digest else { return page.remove(name).map(|old| old.digest) };
        let line = Line { digest, seen_in: self.listing };
        match page.get_mut(name) {
            Some(old) => Some(std::mem::replace(old, line).digest),
            None => page.insert(name.into(), line).map(|old| old.digest),
        }
    }

    /// Starts a pass over a key. From here on, [`Ledger::unseen`] gives what has been neither set
    /// nor seen.
    pub fn start_listing(&mut self) {
        self.listing = self.listing.wrapping_add(1);
    }

    /// Marks an element as seen in this listing, and returns whether it has the recorded digest.
    pub fn see(&mut self, name: &[u8], digest: Digest) -> bool {
        let Some(line) = self.pages[self.parts.index_of(name)].get_mut(name) else { return false };
        line.seen_in = self.listing;
        line.digest == digest
    }

    /// Returns the elements that this listing has neither set nor seen, in one part or in all.
    pub fn unseen(&self, part: Option<usize>) -> Vec<Bytes> {
        let pages = part.map_or(&self.pages[..], |index| &self.pages[index..=index]);
        let unseen = pages.iter().flatten().filter(|(_, line)| line.seen_in != self.listing);
        unseen.map(|(name, _)| Bytes::copy_from_slice(name)).collect()
    }
}
