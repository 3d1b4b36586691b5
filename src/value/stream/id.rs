//! The IDs of a stream's entries.

use std::ops::RangeInclusive;

use crate::value::Item;

/// The ID of a stream's entry, written as `millis-sequence`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub millis: u64,
    pub sequence: u64,
}

pub type IdRange = RangeInclusive<StreamId>;

/// An ID formatted as clients see it, in an inline buffer.
pub struct IdText {
    buffer: [u8; 41],
    len: usize,
}

impl StreamId {
    /// The lowest ID, which no entry has.
    pub const ZERO: StreamId = StreamId { millis: 0, sequence: 0 };
    pub const MAX: StreamId = StreamId { millis: u64::MAX, sequence: u64::MAX };
    pub const ALL: IdRange = StreamId::ZERO..=StreamId::MAX;

    pub fn next(self) -> Option<StreamId> {
        u128::from(self).checked_add(1).map(StreamId::from)
    }

    pub fn previous(self) -> Option<StreamId> {
        u128::from(self).checked_sub(1).map(StreamId::from)
    }

    /// Returns the range of all greater IDs.
    pub fn greater_ids(self) -> IdRange {
        match self.next() {
            Some(next) => next..=StreamId::MAX,
            // A reversed range is empty.
            None => StreamId::MAX..=StreamId::ZERO,
        }
    }

    pub fn text(self) -> IdText {
        let mut text = IdText { buffer: [0; 41], len: 0 };
        let mut millis = itoa::Buffer::new();
        let mut sequence = itoa::Buffer::new();
        for piece in [millis.format(self.millis), "-", sequence.format(self.sequence)] {
            text.buffer[text.len..][..piece.len()].copy_from_slice(piece.as_bytes());
            text.len += piece.len();
        }
        text
    }

    /// Returns the ID as a node stores it: each half as its difference from `base`, which may wrap.
    pub(super) fn offsets_from(self, base: StreamId) -> [Item<'static>; 2] {
        [self.millis.wrapping_sub(base.millis), self.sequence.wrapping_sub(base.sequence)]
            .map(|offset| Item::Int(offset as i64))
    }

    /// Reverses [`StreamId::offsets_from`], where `self` is the base.
    pub(super) fn offset_by(self, millis: i64, sequence: i64) -> StreamId {
        StreamId {
            millis: self.millis.wrapping_add_signed(millis),
            sequence: self.sequence.wrapping_add_signed(sequence),
        }
    }
}

impl From<StreamId> for u128 {
    fn from(id: StreamId) -> u128 {
        u128::from(id.millis) << 64 | u128::from(id.sequence)
    }
}

impl From<u128> for StreamId {
    fn from(number: u128) -> StreamId {
        StreamId { millis: (number >> 64) as u64, sequence: number as u64 }
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}
