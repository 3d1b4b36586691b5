//! Encodes and decodes hashes.
//!
//! Redis and Valkey each have their own encodings for a hash in which fields have deadlines. A
//! time of 8 bytes is in little-endian Unix milliseconds.
//!
//! ```text
//! Redis 24:   | earliest: 8 bytes | count | < deadline - earliest + 1, or 0 | name | value >... |
//! Redis 25:   | earliest: 8 bytes | listpack of < name | value | deadline, or 0 >... |
//! Redis 22:   | count | < deadline, or 0 | name | value >... |
//! Redis 23:   | listpack as in 25 |
//! Valkey 22:  | count | < name | value | deadline, or -1: 8 bytes >... |
//! ```

use std::io::BufRead;

use super::read::{BAD_ELEMENT, Packing, RdbError, Reader};
use super::write::{Sink, Writer};
use super::{Family, Format, kind};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::{PagedBuf, PagedBytes};
use crate::util::time::UnixMillis;
use crate::value::{CollectionBuilder, Hash};

const BAD_DEADLINE: RdbError = RdbError::Format("the deadline of a field is not valid");

/// How a hash with deadlines is encoded.
#[derive(Clone, Copy)]
pub(super) enum DeadlineLayout {
    /// A listpack has each field's name, value and deadline.
    Listpack,
    Plain(DeadlinePlace),
}

/// Where the deadline is, among the separate strings of a field.
#[derive(Clone, Copy)]
pub(super) enum DeadlinePlace {
    /// It comes first, as a length in which 1 stands for the time `earliest`.
    Before { earliest: u64 },
    /// It comes last, in 8 bytes.
    After,
}

/// Returns the RDB type with which a hash is written in this format.
pub(super) fn hash_kind(hash: &Hash, format: Format) -> u8 {
    match hash {
        Hash::Packed(_) if !hash.has_deadlines() => kind::HASH_LISTPACK,
        _ if !hash.has_deadlines() || format == Format::Redis10 => kind::HASH,
        _ if format.family() == Family::Valkey => kind::VALKEY_HASH_WITH_DEADLINES,
        _ => kind::HASH_WITH_DEADLINES,
    }
}

impl<S: Sink> Writer<S> {
    pub(super) fn hash(&mut self, hash: &Hash) {
        match (hash_kind(hash, self.format), hash) {
            (kind::HASH_LISTPACK, Hash::Packed(pack)) => {
                self.string(PagedBytes::Flat(pack.as_bytes()))
            }
            (kind::HASH_WITH_DEADLINES, _) => self.redis_hash_with_deadlines(hash),
            (kind::VALKEY_HASH_WITH_DEADLINES, _) => self.valkey_hash_with_deadlines(hash),
            _ => {
                self.length(hash.len() as u64);
                for (name, value) in hash.iter() {
                    self.item(name);
                    self.item(value);
                }
            }
        }
    }

    fn redis_hash_with_deadlines(&mut self, hash: &Hash) {
        let earliest = hash.earliest_deadline().unwrap_or_default().0;
        self.bytes(&earliest.to_le_bytes());
        self.length(hash.len() as u64);
        for ((name, value), deadline) in hash.iter_with_deadlines() {
            self.length(deadline.map_or(0, |deadline| deadline.0 - earliest + 1));
            self.item(name);
            self.item(value);
        }
    }

    fn valkey_hash_with_deadlines(&mut self, hash: &Hash) {
        self.length(hash.len() as u64);
        for ((name, value), deadline) in hash.iter_with_deadlines() {
            self.item(name);
            self.item(value);
            self.bytes(&deadline.map_or(-1, |deadline| deadline.0 as i64).to_le_bytes());
        }
    }
}

impl<R: BufRead> Reader<R> {
    pub(super) fn hash(&mut self, packing: Packing) -> Result<Hash, RdbError> {
        let limits = self.limits.hash;
        if let Packing::Plain(count) = packing
            && count > limits.max_entries as u64
        {
            return self.members::<2>(packing)?.into_hash().ok_or(BAD_ELEMENT);
        }
        let adopt = |hash: &mut Hash, pack| {
            let Some(whole) = Hash::from_listpack(pack, limits) else { return false };
            *hash = whole;
            true
        };
        let add = |hash: &mut Hash, [name, value]: [&[u8]; 2]| hash.set(name, value, limits);
        let mut hash = Hash::default();
        self.collect(packing, &mut hash, adopt, add)?;
        Ok(hash)
    }

    /// Returns the layout of this RDB type, if it is that of a hash with deadlines. It then reads
    /// what comes before the count or the listpack.
    pub(super) fn deadline_layout(&mut self, kind: u8) -> Result<Option<DeadlineLayout>, RdbError> {
        Ok(Some(match (self.family, kind) {
            (Family::Valkey, kind::VALKEY_HASH_WITH_DEADLINES) => {
                DeadlineLayout::Plain(DeadlinePlace::After)
            }
            (Family::Redis, kind::HASH_WITH_DEADLINES_RC) => {
                DeadlineLayout::Plain(DeadlinePlace::Before { earliest: 1 })
            }
            (Family::Redis, kind::HASH_WITH_DEADLINES) => {
                let earliest = u64::from_le_bytes(self.array()?);
                DeadlineLayout::Plain(DeadlinePlace::Before { earliest })
            }
            (Family::Redis, kind::HASH_LISTPACK_WITH_DEADLINES_RC) => DeadlineLayout::Listpack,
            (Family::Redis, kind::HASH_LISTPACK_WITH_DEADLINES) => {
                self.skip(8)?;
                DeadlineLayout::Listpack
            }
            _ => return Ok(None),
        }))
    }

    pub(super) fn hash_with_deadlines(&mut self, layout: DeadlineLayout) -> Result<Hash, RdbError> {
        let mut fields = CollectionBuilder::default();
        match layout {
            DeadlineLayout::Listpack => {
                self.elements(Packing::Listpack, |[name, value, millis]| {
                    match parse_integer(millis) {
                        Some(0) => fields.push(name, value),
                        Some(millis @ 1..) => {
                            fields.push_with_deadline(name, value, Some(deadline_at(millis as u64)))
                        }
                        _ => false,
                    }
                })?
            }
            DeadlineLayout::Plain(place) => {
                let mut name = PagedBuf::default();
                let mut value = PagedBuf::default();
                for _ in 0..self.length()? {
                    let before = self.deadline_before_field(place)?;
                    self.string_into(&mut name)?;
                    self.string_into(&mut value)?;
                    let deadline = before.or(self.deadline_after_field(place)?);
                    let name = name.as_paged().contiguous();
                    if !fields.push_with_deadline(&name, &value.as_paged().contiguous(), deadline) {
                        return Err(BAD_ELEMENT);
                    }
                }
            }
        }
        fields.into_hash_within(self.limits.hash).ok_or(BAD_ELEMENT)
    }

    /// Reads a field's deadline, if its place is before the name.
    pub(super) fn deadline_before_field(
        &mut self,
        place: DeadlinePlace,
    ) -> Result<Option<UnixMillis>, RdbError> {
        let DeadlinePlace::Before { earliest } = place else { return Ok(None) };
        let Some(offset) = self.length()?.checked_sub(1) else { return Ok(None) };
        Ok(Some(deadline_at(earliest.checked_add(offset).ok_or(BAD_DEADLINE)?)))
    }

    /// Reads a field's deadline, if its place is after the value.
    pub(super) fn deadline_after_field(
        &mut self,
        place: DeadlinePlace,
    ) -> Result<Option<UnixMillis>, RdbError> {
        let DeadlinePlace::After = place else { return Ok(None) };
        match i64::from_le_bytes(self.array()?) {
            -1 => Ok(None),
            millis @ 0.. => Ok(Some(deadline_at(millis as u64))),
            _ => Err(BAD_DEADLINE),
        }
    }
}

fn deadline_at(millis: u64) -> UnixMillis {
    Hash::clamp_deadline(UnixMillis(millis))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;
    use crate::rdb::{DecompressionLimit, DuplicateCheck};
    use crate::value::{Item, Listpack};

    /// Decodes a value, and checks that the check of a snapshot agrees on whether it is valid.
    fn deadlines(family: Family, bytes: &[u8]) -> Result<Vec<Option<u64>>, RdbError> {
        let reader = |input| {
            let limits = Settings::default().encoding_limits();
            let mut reader = Reader::new(input, limits, DecompressionLimit::UNLIMITED);
            reader.family = family;
            reader
        };
        let decoded = reader(bytes).value(b"k");
        let checked =
            reader(&bytes[1..]).check_value(bytes[0], &mut DuplicateCheck::new(&mut drop));
        assert_eq!(checked.is_ok(), decoded.is_ok(), "{}", bytes.escape_ascii());
        let entry = decoded?;
        let hash = entry.collection::<Hash>().unwrap();
        Ok([b"a", b"b"].map(|name| hash.deadline(name).map(|deadline| deadline.0)).into())
    }

    fn listpack(words: &str) -> Vec<u8> {
        let pack: Listpack = words.split(' ').map(|word| Item::Bytes(word.as_bytes())).collect();
        [&[pack.as_bytes().len() as u8], pack.as_bytes()].concat()
    }

    #[test]
    fn every_encoding_of_deadlines_is_read_and_none_if_it_is_cut_off() {
        let nine = &9u64.to_le_bytes()[..];
        let packed = &listpack("a v 9 b v 0")[..];
        for (family, bytes) in [
            (Family::Redis, b"\x16\x02\x09\x01a\x01v\x00\x01b\x01v".to_vec()),
            (Family::Redis, [b"\x17", packed].concat()),
            (Family::Redis, [b"\x18", nine, b"\x02\x01\x01a\x01v\x00\x01b\x01v"].concat()),
            (Family::Redis, [b"\x19", nine, packed].concat()),
            (Family::Valkey, [b"\x16\x02\x01a\x01v", nine, b"\x01b\x01v", &[0xff; 8]].concat()),
        ] {
            assert_eq!(deadlines(family, &bytes), Ok(vec![Some(9), None]));
            for len in 1..bytes.len() {
                assert!(deadlines(family, &bytes[..len]).is_err());
            }
        }
    }

    #[test]
    fn repeated_fields_and_impossible_deadlines_are_refused() {
        for words in ["a v 9 a v 0", "a v -9", "a v soon", "a v"] {
            assert!(deadlines(Family::Redis, &[&b"\x17"[..], &listpack(words)].concat()).is_err());
        }
        let repeated = b"\x16\x02\x09\x01a\x01v\x00\x01a\x01v";
        assert_eq!(deadlines(Family::Redis, repeated), Err(BAD_ELEMENT));
        let overflowing = [&b"\x18"[..], &[0xff; 8], b"\x01\x02\x01a\x01v"].concat();
        assert_eq!(deadlines(Family::Redis, &overflowing), Err(BAD_DEADLINE));
        let negative = [&b"\x16\x01\x01a\x01v"[..], &(-2i64).to_le_bytes()].concat();
        assert_eq!(deadlines(Family::Valkey, &negative), Err(BAD_DEADLINE));
    }
}
