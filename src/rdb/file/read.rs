//! Reads a snapshot of any version, a record at a time.

use std::io::Read;

use super::{ACTIVE_TIMES, opcode};
use crate::config::RdbOptions;
use crate::rdb::check::{Checked, DuplicateCheck};
use crate::rdb::read::{DecompressionLimit, RdbError, Reader};
use crate::rdb::{Source, stream};
use crate::util::paged_bytes::PagedBuf;
use crate::util::time::UnixMillis;
use crate::value::{Entry, KeyUsage};

/// A reader of a snapshot. Call [`FileReader::record`] until it returns `None`.
pub struct FileReader<'a, R> {
    reader: Reader<&'a mut Source<R>>,
    /// Whether the file ends with a checksum, as it does from RDB version 5 on.
    has_checksum: bool,
    verifies_checksum: bool,
    now: UnixMillis,
    next_key: KeyMetadata,
    /// The latest key. The buffer is reused.
    key: PagedBuf,
}

/// A part of a snapshot that the caller has to handle.
pub enum Record {
    /// An AUX field's name and value.
    Aux(Vec<u8>, Vec<u8>),
    /// The source of a function library.
    Library(Vec<u8>),
    /// A key, which the caller must read next with [`FileReader::entry`] or
    /// [`FileReader::check_entry`].
    Key(Kind),
}

/// The RDB type of the next key's value.
pub struct Kind(u8);

/// What earlier records have said about the next key.
#[derive(Default)]
struct KeyMetadata {
    deadline: Option<UnixMillis>,
    usage: Option<KeyUsage>,
    active_times: Option<Vec<u8>>,
}

impl<'a, R: Read> FileReader<'a, R> {
    /// Reads the header, and checks that its version is supported.
    pub fn open(input: &'a mut Source<R>, options: RdbOptions) -> Result<Self, RdbError> {
        let mut reader = Reader::new(input, options.limits, DecompressionLimit::UNLIMITED);
        let (digits, readable) = match &reader.array::<9>()? {
            [b'R', b'E', b'D', b'I', b'S', digits @ ..] => (digits.to_vec(), 1..=12),
            [b'V', b'A', b'L', b'K', b'E', b'Y', digits @ ..] => (digits.to_vec(), 80..=80),
            _ => return Err(RdbError::Format("this is not an RDB file")),
        };
        let version = str::from_utf8(&digits).ok().and_then(|digits| digits.parse().ok());
        let version = version.ok_or(RdbError::Format("this is not an RDB file"))?;
        if !readable.contains(&version) {
            return Err(RdbError::Version(version));
        }
        Ok(FileReader {
            reader,
            has_checksum: version >= 5,
            verifies_checksum: options.checksum,
            now: UnixMillis::now(),
            next_key: KeyMetadata::default(),
            key: PagedBuf::default(),
        })
    }

    /// Reads up to the next record. At the end it verifies the checksum and returns `None`.
    pub fn record(&mut self) -> Result<Option<Record>, RdbError> {
        let deadline = |millis: i64| Some(UnixMillis(millis.max(0) as u64));
        loop {
            let reader = &mut self.reader;
            match reader.byte()? {
                opcode::END => {
                    self.verify_checksum()?;
                    return Ok(None);
                }
                opcode::AUX => {
                    let name = self.bytes()?;
                    let value = self.bytes()?;
                    if name != ACTIVE_TIMES {
                        return Ok(Some(Record::Aux(name, value)));
                    }
                    self.next_key.active_times = Some(value);
                }
                opcode::FUNCTION => return Ok(Some(Record::Library(self.bytes()?))),
                opcode::DEADLINE_MILLIS => {
                    self.next_key.deadline = deadline(i64::from_le_bytes(reader.array()?))
                }
                opcode::DEADLINE_SECONDS => {
                    let seconds = i32::from_le_bytes(reader.array()?);
                    self.next_key.deadline = deadline(i64::from(seconds) * 1000);
                }
                opcode::IDLE => {
                    self.next_key.usage = Some(KeyUsage::idle_for(reader.length()?, self.now))
                }
                opcode::FREQUENCY => {
                    self.next_key.usage = Some(KeyUsage::lfu(reader.byte()?, self.now))
                }
                // These two only give hints for sizing tables.
                opcode::SIZES => reader.skip_lengths(2)?,
                opcode::SLOT_INFO => reader.skip_lengths(3)?,
                opcode::DATABASE if reader.length()? == 0 => {}
                opcode::DATABASE => return Err(RdbError::Unsupported("a database other than 0")),
                opcode::MODULE_AUX => return Err(RdbError::Unsupported("a module's data")),
                opcode::SLOT_IMPORT => {
                    return Err(RdbError::Unsupported("Valkey's unfinished import of slots"));
                }
                opcode::EARLY_FUNCTION => {
                    return Err(RdbError::Unsupported(
                        "a function from before Redis 7.0's release",
                    ));
                }
                kind => return Ok(Some(Record::Key(Kind(kind)))),
            }
        }
    }

    /// Reads a key with its value. Returns `None` for an empty collection, which old versions of
    /// Redis could save.
    pub fn entry(&mut self, Kind(kind): Kind) -> Result<Option<Entry>, RdbError> {
        let KeyMetadata { deadline, usage, active_times } = std::mem::take(&mut self.next_key);
        self.reader.string_into(&mut self.key)?;
        let mut entry = match self.reader.value_of_kind(kind, &self.key.as_paged().contiguous()) {
            Err(RdbError::EMPTY) => return Ok(None),
            entry => entry?,
        };
        entry.set_deadline(deadline);
        entry.set_usage(usage.unwrap_or(KeyUsage::lru(self.now)));
        if let Some(times) = active_times {
            stream::set_active_times(&mut entry, &times)?;
        }
        Ok(Some(entry))
    }

    /// Skips a key with its value, and fails where [`FileReader::entry`] would. A duplicate key, or
    /// a duplicate in a large collection, shows only in the fingerprints that `names` passes on.
    pub fn check_entry(
        &mut self,
        Kind(kind): Kind,
        names: &mut DuplicateCheck,
    ) -> Result<(), RdbError> {
        let KeyMetadata { active_times, .. } = std::mem::take(&mut self.next_key);
        self.reader.string_into(&mut self.key)?;
        let checked = self.reader.check_value(kind, names)?;
        if checked == Checked::Empty {
            return Ok(());
        }
        names.add_key(&self.key.as_paged().contiguous());
        match (active_times, checked) {
            (None, _) => Ok(()),
            (Some(times), Checked::Stream { consumers: count @ 1.. })
                if times.len() as u64 == count * size_of::<u64>() as u64 =>
            {
                Ok(())
            }
            _ => Err(stream::BAD_TIMES),
        }
    }

    fn bytes(&mut self) -> Result<Vec<u8>, RdbError> {
        Ok(self.reader.string()?.as_paged().contiguous().into_owned())
    }

    /// Verifies the checksum that ends the file. A file written with `rdbchecksum no` has zero
    /// there.
    fn verify_checksum(&mut self) -> Result<(), RdbError> {
        let actual = self.reader.input.take_checksum();
        let stated = if self.has_checksum { u64::from_le_bytes(self.reader.array()?) } else { 0 };
        let must_verify = self.verifies_checksum && stated != 0;
        if must_verify && actual.is_some_and(|actual| actual != stated) {
            return Err(RdbError::Format("the checksum is wrong"));
        }
        Ok(())
    }
}
