//! Sets of slots.

use std::fmt;
use std::ops::{BitAnd, BitOrAssign, RangeInclusive, Sub, SubAssign};

use super::Slot;

/// A set of slots, stored as a bitmap with a count.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotSet {
    len: usize,
    words: Box<[u64; Slot::COUNT / 64]>,
}

impl SlotSet {
    /// The size of the bitmap on the cluster bus.
    pub const BYTES: usize = Slot::COUNT / 8;

    pub fn from_bytes(bytes: &[u8; SlotSet::BYTES]) -> SlotSet {
        let mut set = SlotSet::default();
        for (word, bytes) in set.words.iter_mut().zip(bytes.as_chunks().0) {
            *word = u64::from_le_bytes(*bytes);
            set.len += word.count_ones() as usize;
        }
        set
    }

    pub fn to_bytes(&self) -> [u8; SlotSet::BYTES] {
        let mut bitmap = [0; SlotSet::BYTES];
        for (bytes, word) in bitmap.as_chunks_mut().0.iter_mut().zip(self.words.iter()) {
            *bytes = word.to_le_bytes();
        }
        bitmap
    }

    /// Parses what [`SlotSet::format_ranges`] returns for a set that is not empty.
    pub fn parse(text: &str, separator: char) -> Option<SlotSet> {
        let mut set = SlotSet::default();
        for range in text.split(separator) {
            let (first, last) = range.split_once('-')?;
            let first = Slot::new(first.parse::<u16>().ok()?)?;
            let last = Slot::new(last.parse::<u16>().ok()?)?;
            if first > last {
                return None;
            }
            for slot in first.through(last) {
                // Refusing a repeated slot also bounds the work.
                if !set.insert(slot) {
                    return None;
                }
            }
        }
        Some(set)
    }

    /// Formats each range as `first-last`, with `separator` between the ranges.
    pub fn format_ranges(&self, separator: char) -> String {
        let ranges = self.ranges().map(|range| format!("{}-{}", range.start(), range.end()));
        ranges.collect::<Vec<_>>().join(separator.encode_utf8(&mut [0; 4]))
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.words[slot.index() / 64] >> (slot.index() % 64) & 1 == 1
    }

    /// Adds a slot, and returns whether it is new to the set.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let absent = !self.contains(slot);
        self.words[slot.index() / 64] |= 1 << (slot.index() % 64);
        self.len += usize::from(absent);
        absent
    }

    /// Adds a range of slots, a word at a time.
    pub(super) fn insert_range(&mut self, range: RangeInclusive<Slot>) {
        let first = range.start().index();
        let last = range.end().index();
        for index in first / 64..=last / 64 {
            let from_first = u64::MAX << first.saturating_sub(64 * index);
            let up_to_last = u64::MAX >> (64 * index + 63).saturating_sub(last);
            let added = from_first & up_to_last & !self.words[index];
            self.words[index] |= added;
            self.len += added.count_ones() as usize;
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.len -= usize::from(self.contains(slot));
        self.words[slot.index() / 64] &= !(1 << (slot.index() % 64));
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.ranges().flat_map(|run| run.start().through(*run.end()))
    }

    /// Returns the ranges of consecutive slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> {
        let mut end = 0;
        std::iter::from_fn(move || {
            let first = self.seek(end, true)?;
            end = self.seek(first, false).unwrap_or(Slot::COUNT);
            Some(Slot(first as u16)..=Slot(end as u16 - 1))
        })
    }

    /// Returns the first index from `start` on whose bit equals `member`.
    fn seek(&self, start: usize, member: bool) -> Option<usize> {
        let mut unvisited = u64::MAX << (start % 64);
        for at in start / 64..self.words.len() {
            let word = if member { self.words[at] } else { !self.words[at] };
            let found = unvisited & word;
            if found != 0 {
                return Some(at * 64 + found.trailing_zeros() as usize);
            }
            unvisited = u64::MAX;
        }
        None
    }

    /// Applies a bitwise operation with `other`, and keeps the count right.
    fn combine(&mut self, other: &SlotSet, operation: impl Fn(u64, u64) -> u64) {
        for (word, &theirs) in self.words.iter_mut().zip(other.words.iter()) {
            let new = operation(*word, theirs);
            if new != *word {
                self.len = self.len + new.count_ones() as usize - word.count_ones() as usize;
                *word = new;
            }
        }
    }
}

impl BitOrAssign<&SlotSet> for SlotSet {
    fn bitor_assign(&mut self, other: &SlotSet) {
        self.combine(other, |ours, theirs| ours | theirs);
    }
}

impl SubAssign<&SlotSet> for SlotSet {
    fn sub_assign(&mut self, other: &SlotSet) {
        self.combine(other, |ours, theirs| ours & !theirs);
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: &SlotSet) -> SlotSet {
        let mut rest = self.clone();
        rest -= other;
        rest
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: &SlotSet) -> SlotSet {
        let mut shared = self.clone();
        shared.combine(other, u64::bitand);
        shared
    }
}

impl Default for SlotSet {
    fn default() -> SlotSet {
        SlotSet { len: 0, words: Box::new([0; Slot::COUNT / 64]) }
    }
}

impl From<Slot> for SlotSet {
    fn from(slot: Slot) -> SlotSet {
        SlotSet::from_iter([slot])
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
    fn a_set_lists_its_runs_and_survives_the_wire() {
        let set: SlotSet = [0, 1, 63, 64, 65, 300, 16_383].map(Slot).into_iter().collect();
        assert_eq!(format!("{set:?}"), "[0..=1, 63..=65, 300..=300, 16383..=16383]");
        let bytes = set.to_bytes();
        assert_eq!((bytes[0], bytes[37]), (0b11, 1 << 4));
        assert_eq!(SlotSet::from_bytes(&bytes), set);
    }

    #[test]
    fn set_operations_keep_the_size() {
        let mut low: SlotSet = Slot(0).through(Slot(99)).collect();
        let high: SlotSet = Slot(60).through(Slot(199)).collect();
        assert_eq!(&low - &high, Slot(0).through(Slot(59)).collect());
        assert_eq!(&low & &high, Slot(60).through(Slot(99)).collect());
        low |= &high;
        low.remove(Slot(7));
        low.remove(Slot(7));
        assert_eq!((low.len(), low.iter().count()), (199, 199));
    }
}
