//! Hash slots: which of the 16,384 a key belongs to, and sets of them.

use std::fmt;
use std::ops::RangeInclusive;

/// One of the cluster's hash slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16_384;

    pub fn new(number: impl TryInto<u16>) -> Option<Slot> {
        number.try_into().ok().filter(|&number| usize::from(number) < Slot::COUNT).map(Slot)
    }

    #[inline]
    pub fn of_key(key: &[u8]) -> Slot {
        let checksum = crc16::State::<crc16::XMODEM>::calculate(hash_tag(key).unwrap_or(key));
        Slot(checksum % Slot::COUNT as u16)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Slot> + Clone {
        (0..Slot::COUNT as u16).map(Slot)
    }

    /// The slots from this one to `last`, both included.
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

/// The bytes between the first `{` and the next `}`, unless there are none.
#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    let tag = &rest[..memchr::memchr(b'}', rest)?];
    (!tag.is_empty()).then_some(tag)
}

/// A set of slots, as a bitmap.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotSet(Box<[u64; Slot::COUNT / 64]>);

impl SlotSet {
    /// The size of the bitmap on the cluster bus.
    pub const BYTES: usize = Slot::COUNT / 8;

    pub fn from_bytes(bytes: &[u8; SlotSet::BYTES]) -> SlotSet {
        let (words, _) = bytes.as_chunks::<8>();
        SlotSet(Box::new(std::array::from_fn(|at| u64::from_le_bytes(words[at]))))
    }

    pub fn bytes(&self) -> impl Iterator<Item = u8> {
        self.0.iter().flat_map(|word| word.to_le_bytes())
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] >> (slot.index() % 64) & 1 == 1
    }

    /// Returns whether the slot is new to the set.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let absent = !self.contains(slot);
        self.0[slot.index() / 64] |= 1 << (slot.index() % 64);
        absent
    }

    pub fn remove(&mut self, slot: Slot) {
        self.0[slot.index() / 64] &= !(1 << (slot.index() % 64));
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    /// The slots that are here and not in `other`.
    pub fn without(&self, other: &SlotSet) -> SlotSet {
        SlotSet(Box::new(std::array::from_fn(|at| self.0[at] & !other.0[at])))
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.0.iter().enumerate().flat_map(|(at, &word)| {
            let unvisited = |bits: u64| (bits != 0).then_some(bits);
            std::iter::successors(unvisited(word), move |bits| unvisited(bits & (bits - 1)))
                .map(move |bits| Slot(at as u16 * 64 + bits.trailing_zeros() as u16))
        })
    }

    /// The runs of consecutive slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> {
        let mut slots = self.iter().peekable();
        std::iter::from_fn(move || {
            let first = slots.next()?;
            let mut last = first;
            while let Some(next) = slots.next_if(|next| next.0 == last.0 + 1) {
                last = next;
            }
            Some(first..=last)
        })
    }
}

impl Default for SlotSet {
    fn default() -> SlotSet {
        SlotSet(Box::new([0; Slot::COUNT / 64]))
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> SlotSet {
        let mut set = SlotSet::default();
        for slot in slots {
            set.insert(slot);
        }
        set
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.ranges().map(|run| run.start().0..=run.end().0)).finish()
    }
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

    #[test]
    fn a_set_lists_its_runs_and_survives_the_wire() {
        let set: SlotSet = [0, 1, 63, 64, 65, 300, 16_383].map(Slot).into_iter().collect();
        assert_eq!(format!("{set:?}"), "[0..=1, 63..=65, 300..=300, 16383..=16383]");
        let bytes: Vec<u8> = set.bytes().collect();
        assert_eq!((bytes[0], bytes[37]), (0b11, 1 << 4));
        assert_eq!(SlotSet::from_bytes(bytes.as_slice().try_into().unwrap()), set);
    }
}
