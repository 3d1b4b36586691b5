//! What the original held when each element was last copied to its part.
//!
//! Only a difference from this baseline is written to a part, so direct writes to other elements
//! stand.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use super::key_type::Digest;
use super::parts::Parts;

/// The digest of an element that was written in both the original and its part. It equals no
/// value's digest, and as a score it is not a number.
pub const CONFLICT: Digest = Digest { of_value: u64::MAX, deadline: None };

/// The digest of each element as it was last copied, and the original's deadline.
pub struct Baseline {
    parts: Parts,
    /// The elements, in one map for each part.
    by_part: Vec<HashMap<Box<[u8]>, Recorded>>,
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
struct Recorded {
    digest: Digest,
    /// The last listing that had the element.
    seen_in: u32,
}

impl Baseline {
    pub fn new(parts: Parts) -> Baseline {
        let by_part = (0..parts.count).map(|_| HashMap::new()).collect();
        Baseline {
            parts,
            by_part,
            listing: 0,
            deadline: None,
            is_shared: false,
            unconfirmed: BTreeMap::new(),
            unconfirmed_deadline: None,
        }
    }

    pub fn len(&self) -> usize {
        self.by_part.iter().map(HashMap::len).sum()
    }

    /// Returns how many elements belong to one part.
    pub fn len_of(&self, part: usize) -> usize {
        self.by_part[part].len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Digest)> {
        self.by_part.iter().flatten().map(|(name, recorded)| (&**name, recorded.digest))
    }

    pub fn get(&self, name: &[u8]) -> Option<Digest> {
        self.by_part[self.parts.index_of(name)].get(name).map(|recorded| recorded.digest)
    }

    /// Records an element's digest, or with `None` that it is gone. Returns what was recorded
    /// before.
    pub fn set(&mut self, name: &[u8], digest: Option<Digest>) -> Option<Digest> {
        let elements = &mut self.by_part[self.parts.index_of(name)];
        let Some(digest) = digest else { return elements.remove(name).map(|old| old.digest) };
        let recorded = Recorded { digest, seen_in: self.listing };
        match elements.get_mut(name) {
            Some(old) => Some(std::mem::replace(old, recorded).digest),
            None => elements.insert(name.into(), recorded).map(|old| old.digest),
        }
    }

    /// Starts a pass over a key. From here on, [`Baseline::unseen`] gives what has been neither set
    /// nor seen.
    pub fn start_listing(&mut self) {
        self.listing = self.listing.wrapping_add(1);
    }

    /// Marks an element as seen in this listing, and returns whether it has the recorded digest.
    pub fn mark_seen(&mut self, name: &[u8], digest: Digest) -> bool {
        let Some(recorded) = self.by_part[self.parts.index_of(name)].get_mut(name) else {
            return false;
        };
        recorded.seen_in = self.listing;
        recorded.digest == digest
    }

    /// Returns the elements that this listing has neither set nor seen, in one part or in all.
    pub fn unseen(&self, part: Option<usize>) -> Vec<Bytes> {
        let by_part = part.map_or(&self.by_part[..], |index| &self.by_part[index..=index]);
        let unseen =
            by_part.iter().flatten().filter(|(_, recorded)| recorded.seen_in != self.listing);
        unseen.map(|(name, _)| Bytes::copy_from_slice(name)).collect()
    }
}
