//! Validates a value without building it: finds whatever would make the decoder refuse it.
//!
//! The check holds only one name or one packed string at a time. It finds duplicates by 128-bit
//! fingerprints with a random key. The fingerprints of the keys and of large collections go to the
//! caller, who looks for duplicates among them.

use std::hash::{BuildHasher, Hash, RandomState};
use std::io::BufRead;

use super::hash::DeadlineLayout;
use super::read::{BAD_ELEMENT, BAD_LZF, CUT_OFF, MAX_ELEMENT_BYTES, RdbError, Reader, TOO_LONG};
use super::stream::is_stream;
use super::{kind, length};
use crate::util::paged_bytes::PagedBuf;

/// A value with fewer names than this is checked for duplicates here, and not by the caller.
const LOCAL_NAMES: usize = if cfg!(test) { 4 } else { 1 << 16 };

/// Collects the fingerprints of the names that must be distinct: keys, fields, members and so on.
pub struct DuplicateCheck<'a> {
    hashers: [RandomState; 2],
    /// Takes the fingerprints that are not checked here. If it gets one twice, the file is corrupt.
    overflow: &'a mut dyn FnMut(u128),
    /// The latest fingerprints of the current value.
    local: Vec<u128>,
    /// Whether some of the current value's fingerprints have gone to `overflow`.
    has_overflowed: bool,
    last_scope: Scope,
}

/// Identifies one set of distinct names, such as a hash's fields. The default is the keys' scope.
#[derive(Clone, Copy, Default, Hash)]
pub(super) struct Scope(u64);

/// What the check of a valid value found, as far as the snapshot's check needs to know.
#[derive(PartialEq, Eq)]
pub(super) enum Checked {
    Empty,
    Stream { consumers: u64 },
    Other,
}

impl<'a> DuplicateCheck<'a> {
    pub fn new(overflow: &'a mut dyn FnMut(u128)) -> DuplicateCheck<'a> {
        DuplicateCheck {
            hashers: [RandomState::new(), RandomState::new()],
            overflow,
            local: Vec::new(),
            has_overflowed: false,
            last_scope: Scope::default(),
        }
    }

    pub(super) fn new_scope(&mut self) -> Scope {
        self.last_scope.0 += 1;
        self.last_scope
    }

    pub(super) fn fingerprint(&self, scope: Scope, name: &[u8]) -> u128 {
        let [high, low] = self.hashers.each_ref().map(|hasher| hasher.hash_one((scope, name)));
        u128::from(high) << 64 | u128::from(low)
    }

    pub(super) fn add_key(&mut self, database: u64, key: &[u8]) {
        // The scopes of values count up from 1, so those of databases count down.
        let fingerprint = self.fingerprint(Scope(!database), key);
        (self.overflow)(fingerprint);
    }

    pub(super) fn add(&mut self, scope: Scope, name: &[u8]) {
        self.local.push(self.fingerprint(scope, name));
        if self.local.len() == LOCAL_NAMES {
            self.local.drain(..).for_each(&mut *self.overflow);
            self.has_overflowed = true;
        }
    }

    /// Checks the current value's names for duplicates, or passes on the rest of a large value's.
    fn end_value(&mut self) -> Result<(), RdbError> {
        if std::mem::take(&mut self.has_overflowed) {
            self.local.drain(..).for_each(&mut *self.overflow);
        }
        self.local.sort_unstable();
        let is_distinct = self.local.is_sorted_by(|one, next| one < next);
        self.local.clear();
        if is_distinct { Ok(()) } else { Err(BAD_ELEMENT) }
    }
}

impl Checked {
    pub(super) fn of_collection(len: u64) -> Checked {
        if len == 0 { Checked::Empty } else { Checked::Other }
    }
}

impl<R: BufRead> Reader<R> {
    /// Skips a value of this RDB type, and fails where decoding it would.
    pub(super) fn check_value(
        &mut self,
        kind: u8,
        names: &mut DuplicateCheck,
    ) -> Result<Checked, RdbError> {
        let checked = match kind {
            kind::STRING => self.skip_string().map(|_| Checked::Other),
            kind::LIST | kind::LIST_QUICKLIST | kind::LIST_QUICKLIST_2 => self.check_list(kind),
            kind::SET => self.check_members(names, |_| Ok(())),
            kind::HASH => self.check_members(names, Self::skip_element),
            kind::ZSET => self.check_members(names, |reader| check_score(reader.decimal_score()?)),
            kind::ZSET_2 => self.check_members(names, |reader| check_score(reader.binary_score()?)),
            _ if is_stream(kind, self.family) => self.check_stream(kind, names),
            _ => match self.deadline_layout(kind)? {
                Some(layout) => self.check_hash_with_deadlines(layout, names),
                // The other kinds are one packed string each, or are refused.
                None => match self.value_of_kind(kind, b"") {
                    Err(RdbError::EMPTY) => Ok(Checked::Empty),
                    decoded => decoded.map(|_| Checked::Other),
                },
            },
        }?;
        names.end_value()?;
        Ok(checked)
    }

    /// Checks a count, and then that many names. `check_rest` checks what follows each name.
    fn check_members(
        &mut self,
        names: &mut DuplicateCheck,
        check_rest: fn(&mut Self) -> Result<(), RdbError>,
    ) -> Result<Checked, RdbError> {
        let count = self.length()?;
        let scope = names.new_scope();
        let mut name = PagedBuf::default();
        for _ in 0..count {
            self.string_into(&mut name)?;
            names.add(scope, &name.as_paged().contiguous());
            check_rest(self)?;
        }
        Ok(Checked::of_collection(count))
    }

    fn check_hash_with_deadlines(
        &mut self,
        layout: DeadlineLayout,
        names: &mut DuplicateCheck,
    ) -> Result<Checked, RdbError> {
        let DeadlineLayout::Plain(place) = layout else {
            return Ok(Checked::of_collection(self.hash_with_deadlines(layout)?.len() as u64));
        };
        let count = self.length()?;
        let scope = names.new_scope();
        let mut name = PagedBuf::default();
        for _ in 0..count {
            self.deadline_before_field(place)?;
            self.string_into(&mut name)?;
            names.add(scope, &name.as_paged().contiguous());
            self.skip_element()?;
            self.deadline_after_field(place)?;
        }
        Ok(Checked::of_collection(count))
    }

    pub(super) fn skip_element(&mut self) -> Result<(), RdbError> {
        if self.skip_string()? <= MAX_ELEMENT_BYTES as u64 { Ok(()) } else { Err(TOO_LONG) }
    }

    /// Skips a string. Returns its length, or that of its encoding if it is an integer.
    fn skip_string(&mut self) -> Result<u64, RdbError> {
        let len = match self.byte()? {
            length::INT_8 => 1,
            length::INT_16 => 2,
            length::INT_32 => 4,
            length::LZF => return self.skip_compressed(),
            first => self.length_from(first)?,
        };
        self.skip(len)?;
        Ok(len)
    }

    /// Skips an LZF string, and returns its decompressed length. It is valid if no reference points
    /// before its start, and it has the stated length.
    fn skip_compressed(&mut self) -> Result<u64, RdbError> {
        let mut unread = self.length()?;
        let stated_len = self.length()?;
        let mut len = 0;
        while unread > 0 {
            let control = u64::from(self.byte()?);
            let run = control >> 5;
            let low_bits = control & 31;
            let token_bytes = match run {
                0 => low_bits + 2,
                7 => 3,
                _ => 2,
            };
            unread = unread.checked_sub(token_bytes).ok_or(BAD_LZF)?;
            if run == 0 {
                self.skip(low_bits + 1)?;
                len += low_bits + 1;
                continue;
            }
            let extra = if run == 7 { self.byte()? } else { 0 };
            let distance = (low_bits << 8 | u64::from(self.byte()?)) + 1;
            if distance > len {
                return Err(BAD_LZF);
            }
            len += run + u64::from(extra) + 2;
        }
        if len == stated_len { Ok(len) } else { Err(BAD_LZF) }
    }

    pub(super) fn skip(&mut self, mut missing: u64) -> Result<(), RdbError> {
        while missing > 0 {
            let available = self.input.fill_buf().map_or(0, <[u8]>::len);
            if available == 0 {
                return Err(CUT_OFF);
            }
            let taken = missing.min(available as u64);
            self.input.consume(taken as usize);
            missing -= taken;
        }
        Ok(())
    }
}

fn check_score(score: f64) -> Result<(), RdbError> {
    if score.is_nan() { Err(BAD_ELEMENT) } else { Ok(()) }
}
