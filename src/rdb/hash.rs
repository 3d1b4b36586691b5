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
