//! Encodes values.

use super::hash::hash_kind;
use super::stream::stream_kind;
use super::stream_extras::{PAYLOAD_MARK, stream_with_extras};
use super::{Format, kind, length};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::PagedBytes;
use crate::value::Value;
use crate::value::{Entry, Item, Payload, SortedSet};

/// An encoder of RDB values, which passes its output to `sink` a piece at a time.
pub struct Writer<S> {
    pub sink: S,
    /// The format to write. Whatever part of a value it cannot hold is left out.
    pub format: Format,
}

/// The destination of a [`Writer`]. Any `FnMut(&[u8])` is one that does not compress.
pub trait Sink {
    fn put(&mut self, bytes: &[u8]);

    /// Returns the LZF form of a string, if that is to be written in its place.
    fn compress(&mut self, _: PagedBytes<'_>) -> Option<Vec<u8>> {
        None
    }
}

impl<F: FnMut(&[u8])> Sink for F {
    fn put(&mut self, bytes: &[u8]) {
        self(bytes);
    }
}

/// Returns the RDB type with which the entry's value is written in this format.
pub fn kind_of(entry: &Entry, format: Format) -> u8 {
    match entry.payload() {
        Payload::Bytes(_) | Payload::Object(Value::LargeString(_)) => kind::STRING,
        Payload::Object(Value::Hash(hash)) => hash_kind(hash, format),
        Payload::Object(Value::Stream(_)) => stream_kind(format),
        Payload::Object(Value::List(_)) => kind::LIST_QUICKLIST_2,
        Payload::Object(Value::Set(_)) => kind::SET,
        Payload::Object(Value::SortedSet(SortedSet::Packed(_))) => kind::ZSET_LISTPACK,
        Payload::Object(Value::SortedSet(_)) => kind::ZSET_2,
    }
}

impl<S: Sink> Writer<S> {
    /// Writes the RDB type of the entry's value, and then the value, as in a payload.
    pub fn value(&mut self, entry: &Entry) {
        self.bytes(&[kind_of(entry, self.format)]);
        self.contents(entry);
        if let Some(stream) = stream_with_extras(entry)
            && self.format != Format::Redis14
        {
            self.bytes(&[PAYLOAD_MARK]);
            self.extras(stream);
        }
    }

    /// Writes the entry's value without its RDB type.
    pub(super) fn contents(&mut self, entry: &Entry) {
        match entry.payload() {
            Payload::Bytes(bytes) => self.string(PagedBytes::Flat(bytes)),
            Payload::Object(Value::LargeString(pages)) => self.string(PagedBytes::Paged(pages)),
            Payload::Object(Value::Hash(hash)) => self.hash(hash),
            Payload::Object(Value::Stream(stream)) => self.stream(stream),
            Payload::Object(Value::List(list)) => self.list(list),
            Payload::Object(Value::Set(set)) => self.set(set),
            Payload::Object(Value::SortedSet(set)) => self.sorted_set(set),
        }
    }

    pub(super) fn item(&mut self, item: Item<'_>) {
        self.string(PagedBytes::Flat(&item.bytes()));
    }

    /// Writes a string: as an integer if it is one of 32 bits, or else compressed or plain.
    pub(super) fn string(&mut self, string: PagedBytes<'_>) {
        if let Some(number) = string.flat().and_then(parse_integer)
            && let Ok(number) = i32::try_from(number)
        {
            self.integer(number);
        } else if let Some(compressed) = self.sink.compress(string) {
            self.bytes(&[length::LZF]);
            self.length(compressed.len() as u64);
            self.length(string.len() as u64);
            self.bytes(&compressed);
        } else {
            self.length(string.len() as u64);
            match string {
                PagedBytes::Flat(bytes) => self.bytes(bytes),
                PagedBytes::Paged(_) => {
                    for piece in string.pieces() {
                        self.bytes(piece);
                    }
                }
            }
        }
    }

    fn integer(&mut self, number: i32) {
        let (marker, width) = match number {
            -0x80..0x80 => (length::INT_8, 1),
            -0x8000..0x8000 => (length::INT_16, 2),
            _ => (length::INT_32, 4),
        };
        self.bytes(&[marker]);
        self.bytes(&number.to_le_bytes()[..width]);
    }

    /// Writes a number in RDB's variable-length encoding.
    #[inline]
    pub(super) fn length(&mut self, len: u64) {
        let (first, width) = match len {
            0..0x40 => return self.bytes(&[len as u8]),
            0x40..0x4000 => (length::BITS_14 | (len >> 8) as u8, 1),
            0x4000..=0xffff_ffff => (length::BITS_32, 4),
            _ => (length::BITS_64, 8),
        };
        self.bytes(&[first]);
        self.bytes(&len.to_be_bytes()[8 - width..]);
    }

    #[inline]
    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.sink.put(bytes);
    }
}
