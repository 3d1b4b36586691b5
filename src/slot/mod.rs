//! Hash slots: which of the 16,384 a key belongs to, and sets of them. Also the databases
//! that share them.

mod crc;
mod database;
mod ranges;
mod set;
mod tags;

use std::fmt;

use self::crc::crc16;
pub use self::database::Database;
pub use self::ranges::SlotRanges;
pub use self::set::SlotSet;

/// One of the cluster's hash slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16_384;
    pub const FIRST: Slot = Slot(0);
    pub const LAST: Slot = Slot(Slot::COUNT as u16 - 1);

    /// Returns the slot with this number, or `None` if it is out of range.
    pub fn new(number: impl TryInto<u16>) -> Option<Slot> {
        number.try_into().ok().filter(|&number| usize::from(number) < Slot::COUNT).map(Slot)
    }

    /// Returns a key's slot, which its hash tag decides if it has one.
    #[inline]
    pub fn of_key(key: &[u8]) -> Slot {
        Slot::of_tag(hash_tag(key).unwrap_or(key))
    }

    /// Returns the slot of all the keys that a glob pattern can match, if it has no wildcard or has
    /// a hash tag before the first one.
    pub fn of_pattern(pattern: &[u8]) -> Option<Slot> {
        match pattern.iter().position(|byte| b"*?[\\".contains(byte)) {
            Some(wildcard) => hash_tag(&pattern[..wildcard]).map(Slot::of_tag),
            None => Some(Slot::of_key(pattern)),
        }
    }

    /// Returns the slot of the keys with this hash tag, which is given without its braces.
    #[inline]
    pub fn of_tag(tag: &[u8]) -> Slot {
        Slot(crc16(tag) % Slot::COUNT as u16)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Slot> + Clone {
        (0..Slot::COUNT as u16).map(Slot)
    }

    /// Returns the slots from this one to `last`, both included.
    pub fn through(self, last: Slot) -> impl DoubleEndedIterator<Item = Slot> + Clone {
        (self.0..=last.0).map(Slot)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Returns a key's hash tag: the bytes between the first `{` and the next `}`, unless there are
/// none.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    let tag = &rest[..memchr::memchr(b'}', rest)?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_the_cluster_specification_says() {
        assert_eq!(Slot::of_key(b"123456789"), Slot(0x31c3));
        assert_eq!(Slot::of_key(b"foo"), Slot(12182));
        assert_eq!(Slot::of_key(b""), Slot(0));
    }

    #[test]
    fn only_the_first_braces_make_a_tag() {
        assert_eq!(hash_tag(b"{user}.name"), Some(&b"user"[..]));
        assert_eq!(hash_tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{b}"), None);
        assert_eq!(hash_tag(b"}a{"), None);
    }
}
