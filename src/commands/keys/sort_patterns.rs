//! The patterns of SORT's BY and GET, which form the names of other keys from each element.

use crate::dispatch::{Path, is_slow};
use crate::resp::{Error, Result, SlowWork};
use crate::slot::Slot;
use crate::store::SlotGuard;
use crate::util::paged_bytes::PagedBytes;
use crate::value::Hash;

/// The memory that a value takes while SORT holds it, besides its bytes.
const SCRATCH_BYTES_PER_VALUE: usize = 48;

/// What a pattern gives for an element.
#[derive(Clone, Copy)]
pub enum Pattern<'a> {
    /// The pattern `#` gives the element itself.
    Element,
    /// A pattern without `*` gives nothing.
    Nothing,
    /// `prefix*suffix` gives a string, and `prefix*suffix->field` a field of a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    /// Parses the pattern of `option`. The keys that it forms must all be in `slot`, if one is given.
    pub fn parse(option: &str, text: &'a [u8], slot: Option<Slot>) -> Result<Pattern<'a>> {
        if text == b"#" {
            return Ok(Pattern::Element);
        }
        if slot.is_some() && Slot::of_pattern(text) != slot {
            return Err(Error::new(format!(
                "{option} option of SORT denied in Cluster mode when keys formed by the pattern \
                 may be in different slots."
            )));
        }
        let Some(star) = memchr::memchr(b'*', text) else { return Ok(Pattern::Nothing) };
        let prefix = &text[..star];
        let rest = &text[star + 1..];
        Ok(match memchr::memmem::find(rest, b"->") {
            Some(arrow) if arrow + 2 < rest.len() => {
                Pattern::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) }
            }
            _ => Pattern::Key { prefix, suffix: rest, field: None },
        })
    }
}

/// Looks up the values of patterns. How much that is shows only as it goes, so it keeps count, and
/// asks for the slow path when need be.
pub struct PatternReader<'a, 's> {
    db: &'a SlotGuard<'s>,
    path: Path,
    /// Whether the command stores its result.
    writes: bool,
    count: usize,
    scratch_bytes: usize,
}

impl<'a, 's> PatternReader<'a, 's> {
    pub fn new(db: &'a SlotGuard<'s>, path: Path, writes: bool) -> Self {
        PatternReader { db, path, writes, count: 0, scratch_bytes: 0 }
    }

    /// Counts the work on so many elements and bytes, and fails if that needs the slow path.
    pub fn charge(&mut self, count: usize, scratch_bytes: usize) -> Result {
        self.count += count;
        self.scratch_bytes += scratch_bytes;
        if !is_slow(self.count, self.scratch_bytes) {
            return Ok(());
        }
        self.path.require(SlowWork { writes: self.writes, scratch_bytes: self.scratch_bytes })
    }

    /// Returns what `pattern` gives for `element`. A key of another type counts as missing.
    pub fn read(&mut self, pattern: Pattern, element: &[u8]) -> Result<Option<Vec<u8>>> {
        self.charge(1, SCRATCH_BYTES_PER_VALUE)?;
        let (key, field) = match pattern {
            Pattern::Element => return self.copy(PagedBytes::Flat(element)),
            Pattern::Nothing => return Ok(None),
            Pattern::Key { prefix, suffix, field } => {
                self.charge(0, prefix.len() + suffix.len() + field.map_or(0, <[u8]>::len))?;
                ([prefix, element, suffix].concat(), field)
            }
        };
        let db = self.db;
        let entry = db.read(&key);
        // The request does not name the key, so dispatch has not checked that it is free and here.
        let may_be_elsewhere = || entry.is_none() && db.store().route(db.slot()).is_open();
        if !db.is_replaying() && (db.is_locked(&key) || may_be_elsewhere()) {
            return Err(Error::TryAgain);
        }
        let Some(entry) = entry else { return Ok(None) };
        let Some(field) = field else {
            return entry.string().map_or(Ok(None), |text| self.copy(text));
        };
        let hash = entry.collection::<Hash>().and_then(|hash| db.live_fields(hash));
        match hash.as_ref().and_then(|hash| hash.get(field)) {
            Some(value) => self.copy(PagedBytes::Flat(&value.bytes())),
            None => Ok(None),
        }
    }

    fn copy(&mut self, value: PagedBytes) -> Result<Option<Vec<u8>>> {
        self.charge(0, value.len())?;
        Ok(Some(value.contiguous().into_owned()))
    }
}
