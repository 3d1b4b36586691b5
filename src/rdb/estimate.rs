//! Estimates the memory that decoding a payload takes, from the lengths in it alone.
//!
//! LZF expands up to 88 times, and a set of short members takes several times its payload. Nothing
//! is decompressed or built here, so a payload that would not fit is refused at little cost.

use std::io::BufRead;

use super::hash::{DeadlineLayout, DeadlinePlace};
use super::read::{BAD_LZF, RdbError, Reader, STRING_OVERHEAD_BYTES};
use super::stream::is_stream;
use super::{kind, length, lzf};
use crate::value::Listpack;
use crate::value::stream::{Idempotency, StreamId};

/// The longest that an integer is as text.
const INTEGER_BYTES: u64 = 11;
/// The memory of a stream's pending entry, in the lists of its group and its consumer.
const PENDING_ENTRY_BYTES: u64 = 64;
/// The memory that a deadline adds to a field, with its place in the hash's index.
const DEADLINE_BYTES: u64 = 24;
/// How many times larger a packed collection may be as a table.
const UNPACKING_FACTOR: u64 = 6;

/// About how much memory decoding a payload takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct PayloadSize {
    /// The memory that the value keeps.
    pub value_bytes: u64,
    /// The most that one string takes besides, in the copies that are made while it is read.
    scratch_bytes: u64,
}

impl PayloadSize {
    pub fn peak_bytes(self) -> u64 {
        self.value_bytes + self.scratch_bytes
    }
}

/// A walk over the strings of a payload.
pub(super) struct Estimate<R> {
    reader: Reader<R>,
    size: PayloadSize,
}

impl<R: BufRead> Estimate<R> {
    pub fn new(reader: Reader<R>) -> Estimate<R> {
        Estimate { reader, size: PayloadSize::default() }
    }

    /// Returns the estimate for an RDB type and a value.
    pub fn of_value(mut self) -> Result<PayloadSize, RdbError> {
        match self.reader.byte()? {
            kind::STRING => drop(self.string()?),
            kind::LIST | kind::LIST_QUICKLIST | kind::SET => self.each(Self::element)?,
            kind::LIST_QUICKLIST_2 => self.each(|walk| {
                walk.reader.length()?;
                walk.element()
            })?,
            kind::HASH => self.each(Self::pair)?,
            kind::ZSET => self.each(|walk| walk.scored(Reader::decimal_score))?,
            kind::ZSET_2 => self.each(|walk| walk.scored(Reader::binary_score))?,
            kind::LIST_ZIPLIST => self.element()?,
            kind::HASH_ZIPMAP
            | kind::HASH_ZIPLIST
            | kind::HASH_LISTPACK
            | kind::SET_INTSET
            | kind::SET_LISTPACK
            | kind::ZSET_ZIPLIST
            | kind::ZSET_LISTPACK => self.packed_collection()?,
            kind if is_stream(kind, self.reader.family) => self.stream(kind)?,
            kind => match self.reader.deadline_layout(kind)? {
                Some(DeadlineLayout::Plain(place)) => self.each(|walk| walk.field(place))?,
                Some(DeadlineLayout::Listpack) => self.packed_collection()?,
                // The decoder refuses any other type at once.
                None => {}
            },
        }
        Ok(self.size)
    }

    /// Returns the estimate for the sources in a payload of FUNCTION DUMP.
    pub fn of_libraries(mut self) -> Result<PayloadSize, RdbError> {
        while !self.reader.is_at_end() {
            if self.reader.byte()? != kind::FUNCTION {
                return Err(RdbError::NotFunction);
            }
            self.element()?;
        }
        Ok(self.size)
    }

    /// Reads a count, and calls `step` that many times.
    fn each(&mut self, step: impl Fn(&mut Self) -> Result<(), RdbError>) -> Result<(), RdbError> {
        for _ in 0..self.reader.length()? {
            step(self)?;
        }
        Ok(())
    }

    /// Counts a string, and returns its length.
    fn string(&mut self) -> Result<u64, RdbError> {
        let (stored_len, len) = match self.reader.byte()? {
            length::INT_8 => (1, INTEGER_BYTES),
            length::INT_16 => (2, INTEGER_BYTES),
            length::INT_32 => (4, INTEGER_BYTES),
            length::LZF => {
                let compressed_len = self.reader.length()?;
                let len = self.reader.length()?;
                self.reader.decompression.charge(len)?;
                if !lzf::can_expand(compressed_len, len) {
                    return Err(BAD_LZF);
                }
                self.copy_twice(compressed_len);
                (compressed_len, len)
            }
            first => {
                let len = self.reader.length_from(first)?;
                (len, len)
            }
        };
        self.reader.skip(stored_len)?;
        self.size.value_bytes += len + STRING_OVERHEAD_BYTES;
        Ok(len)
    }

    /// Counts a string that is read whole, and made contiguous, before it is stored.
    fn element(&mut self) -> Result<(), RdbError> {
        let len = self.string()?;
        self.copy_twice(len);
        Ok(())
    }

    fn pair(&mut self) -> Result<(), RdbError> {
        self.element()?;
        self.element()
    }

    /// Counts a field of a hash with deadlines.
    fn field(&mut self, place: DeadlinePlace) -> Result<(), RdbError> {
        let before = self.reader.deadline_before_field(place)?;
        self.pair()?;
        if before.or(self.reader.deadline_after_field(place)?).is_some() {
            self.size.value_bytes += DEADLINE_BYTES;
        }
        Ok(())
    }

    fn scored(
        &mut self,
        read_score: fn(&mut Reader<R>) -> Result<f64, RdbError>,
    ) -> Result<(), RdbError> {
        self.element()?;
        read_score(&mut self.reader)?;
        // The member has its score, and a place in the tree.
        self.size.value_bytes += 2 * STRING_OVERHEAD_BYTES;
        Ok(())
    }

    fn packed_collection(&mut self) -> Result<(), RdbError> {
        let len = self.string()?;
        if len > Listpack::MAX_BYTES as u64 {
            self.size.value_bytes += UNPACKING_FACTOR * len;
        }
        Ok(())
    }

    fn stream(&mut self, kind: u8) -> Result<(), RdbError> {
        let has_counters = kind >= kind::STREAM_WITH_COUNTERS;
        self.each(Self::pair)?;
        // The length and the last ID, and then two more IDs and the count of added entries.
        self.reader.skip_lengths(if has_counters { 8 } else { 3 })?;
        self.each(|group| {
            group.element()?;
            // The last delivered ID, and then the count of entries read.
            group.reader.skip_lengths(if has_counters { 3 } else { 2 })?;
            group.each(Self::pending_entry)?;
            group.each(|consumer| {
                consumer.element()?;
                // When it was seen, and then when it was active.
                consumer.reader.skip(if kind >= kind::STREAM_WITH_ACTIVITY { 16 } else { 8 })?;
                consumer.each(|id| id.reader.skip(16))
            })?;
            if kind >= kind::STREAM_WITH_NACKS {
                group.each(|id| id.reader.skip(16))?;
            }
            Ok(())
        })?;
        if kind >= kind::STREAM_WITH_IDEMPOTENCY {
            self.idempotency()?;
        }
        if self.reader.extras_follow() {
            self.extras()?;
        }
        Ok(())
    }

    fn extras(&mut self) -> Result<(), RdbError> {
        self.each(|group| {
            group.element()?;
            group.reader.length()?;
            group.size.value_bytes += PENDING_ENTRY_BYTES;
            group.each(|id| {
                id.size.value_bytes += size_of::<StreamId>() as u64;
                id.reader.skip_lengths(2)
            })
        })?;
        if self.reader.length()? != 0 { self.idempotency() } else { Ok(()) }
    }

    fn idempotency(&mut self) -> Result<(), RdbError> {
        // The two limits come before the producers, and the two counts after them.
        self.reader.skip_lengths(2)?;
        self.each(|producer| {
            producer.element()?;
            producer.size.value_bytes += Idempotency::PRODUCER_BYTES as u64;
            producer.each(|record| {
                record.element()?;
                record.size.value_bytes += Idempotency::RECORD_BYTES as u64;
                record.reader.skip_lengths(2)
            })
        })?;
        self.reader.skip_lengths(2)
    }

    fn pending_entry(&mut self) -> Result<(), RdbError> {
        // The ID and the time of delivery, and then the count of deliveries.
        self.reader.skip(16 + 8)?;
        self.reader.length()?;
        self.size.value_bytes += PENDING_ENTRY_BYTES;
        Ok(())
    }

    fn copy_twice(&mut self, len: u64) {
        self.size.scratch_bytes = self.size.scratch_bytes.max(len.saturating_mul(2));
    }
}
