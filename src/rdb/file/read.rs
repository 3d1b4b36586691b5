//! Reads a snapshot of any version, a record at a time.

use std::io::Read;

use super::{ACTIVE_TIMES, PEER_IMPORT, SLOT_MOVE_TASK, STREAM_EXTRAS, opcode};
use crate::config::RdbOptions;
use crate::rdb::check::{Checked, DuplicateCheck};
use crate::rdb::format::family_of;
use crate::rdb::read::{DecompressionLimit, RdbError, Reader};
use crate::rdb::stream_extras::Extras;
use crate::rdb::{Family, Foreign, PeerImport, Refusal, Source, stream};
use crate::slot::{Slot, SlotSet};
use crate::util::paged_bytes::PagedBuf;
use crate::util::time::UnixMillis;
use crate::value::{Entry, KeyUsage};

const BAD_IMPORT: RdbError = RdbError::Format("the record of a slot move is damaged");

/// A reader of a snapshot. Call [`FileReader::record`] until it returns `None`.
///
/// Any error is final, except for an [`RdbError::Refused`] whose data [has been
/// skipped](Refusal::is_skipped).
pub struct FileReader<'a, R> {
    reader: Reader<&'a mut Source<R>>,
    /// Whether the file ends with a checksum, as it does from RDB version 5 on.
    has_checksum: bool,
    verifies_checksum: bool,
    now: UnixMillis,
    /// The whole-slot moves that the snapshot's writer was receiving, as far as it has been read. They
    /// come before any key. The keys of their slots are incomplete, and not that server's yet.
    pub imports: Vec<PeerImport>,
    /// The database that the next key is in.
    database: u64,
    /// The number of databases that can be stored.
    databases: usize,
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
    stream_extras: Option<Extras>,
    has_module_metadata: bool,
}

impl<'a, R: Read> FileReader<'a, R> {
    /// Reads the header.
    pub fn open(input: &'a mut Source<R>, options: RdbOptions) -> Result<Self, RdbError> {
        let mut reader = Reader::new(input, options.limits, DecompressionLimit::UNLIMITED);
        let header = reader.array::<9>()?;
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
        let version = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        let Some(version @ 1..) = version else {
            return Err(RdbError::Format("this is not an RDB file"));
        };
        reader.family = family_of(version);
        Ok(FileReader {
            reader,
            has_checksum: version >= 5,
            verifies_checksum: options.checksum,
            now: UnixMillis::now(),
            imports: Vec::new(),
            database: 0,
            databases: options.databases,
            next_key: KeyMetadata::default(),
            key: PagedBuf::default(),
        })
    }

    /// Returns the number of bytes that have been read.
    pub fn offset(&self) -> u64 {
        self.reader.input.offset()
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
                    if name == SLOT_MOVE_TASK
                        && let Some((import, false)) = PeerImport::parse_task(&value)
                    {
                        self.add_import(import)?;
                    }
                    match &name[..] {
                        ACTIVE_TIMES => self.next_key.active_times = Some(value),
                        PEER_IMPORT => {
                            if let Some(import) = PeerImport::decode(&value) {
                                self.add_import(import)?;
                            }
                        }
                        STREAM_EXTRAS => {
                            self.next_key.stream_extras = Some(Extras::decode(&value)?)
                        }
                        _ => return Ok(Some(Record::Aux(name, value))),
                    }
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
                opcode::DATABASE => self.database = reader.length()?,
                opcode::MODULE_AUX => {
                    let what = Foreign::ModuleData(reader.module_type()?);
                    return Err(self.refuse(None, what));
                }
                opcode::KEY_METADATA if reader.family == Family::Redis => {
                    reader.skip_foreign(&Foreign::ModuleMetadata)?;
                    self.next_key.has_module_metadata = true;
                }
                opcode::SLOT_IMPORT => self.slot_import()?,
                opcode::EARLY_FUNCTION => {
                    return Err(RdbError::Unsupported(
                        "a function from before Redis 7.0's release",
                    ));
                }
                code @ opcode::LOWEST.. => return Err(self.refuse(None, Foreign::Unknown(code))),
                kind => return Ok(Some(Record::Key(Kind(kind)))),
            }
        }
    }

    /// Returns the number of the database that the latest key is in.
    pub fn database(&self) -> u64 {
        self.database
    }

    /// Reads a key with its value. Returns `None` for an empty collection, which old versions of
    /// Redis could save.
    pub fn entry(&mut self, Kind(kind): Kind) -> Result<Option<Entry>, RdbError> {
        let KeyMetadata { deadline, usage, active_times, stream_extras, has_module_metadata } =
            std::mem::take(&mut self.next_key);
        self.reader.string_into(&mut self.key)?;
        let value = self.reader.value_of_kind(kind, &self.key.as_paged().contiguous());
        let mut entry = match self.refuse_if_foreign(value, has_module_metadata) {
            Err(RdbError::EMPTY) => return Ok(None),
            entry => entry?,
        };
        entry.set_deadline(deadline);
        entry.set_usage(usage.unwrap_or(KeyUsage::lru(self.now)));
        if let Some(times) = active_times {
            stream::set_active_times(&mut entry, &times)?;
        }
        if let Some(extras) = stream_extras {
            extras.add_to(&mut entry);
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
        let KeyMetadata { active_times, has_module_metadata, .. } =
            std::mem::take(&mut self.next_key);
        self.reader.string_into(&mut self.key)?;
        let checked = self.reader.check_value(kind, names);
        let checked = self.refuse_if_foreign(checked, has_module_metadata)?;
        if checked == Checked::Empty {
            return Ok(());
        }
        names.add_key(self.database, &self.key.as_paged().contiguous());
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

    /// Reads Valkey's record of a move: its name, and the first and the last slot of each range.
    fn slot_import(&mut self) -> Result<(), RdbError> {
        let name = self.bytes()?;
        let mut slots = SlotSet::default();
        for _ in 0..self.reader.length()? {
            let first = Slot::new(self.reader.length()?).ok_or(BAD_IMPORT)?;
            let last = Slot::new(self.reader.length()?).ok_or(BAD_IMPORT)?;
            if !first.through(last).all(|slot| slots.insert(slot)) {
                return Err(BAD_IMPORT);
            }
        }
        self.add_import(PeerImport { family: Family::Valkey, name, slots })
    }

    fn add_import(&mut self, import: PeerImport) -> Result<(), RdbError> {
        // Each move has a slot of its own, which bounds their memory.
        if self.imports.len() == Slot::COUNT {
            return Err(BAD_IMPORT);
        }
        self.imports.push(import);
        Ok(())
    }

    /// Passes on the outcome of reading the latest key's value, or refuses the key by name.
    #[inline]
    fn refuse_if_foreign<T>(
        &mut self,
        value: Result<T, RdbError>,
        has_module_metadata: bool,
    ) -> Result<T, RdbError> {
        let key = || Some(self.key.as_paged().contiguous().into_owned());
        let what = match value {
            Err(RdbError::Foreign(what)) => return Err(self.refuse(key(), what)),
            Ok(_) if has_module_metadata => Foreign::ModuleMetadata,
            Ok(_) if self.database >= self.databases as u64 => Foreign::Database,
            value => return value,
        };
        Err(RdbError::Refused(Box::new(Refusal { key: key(), database: self.database, what })))
    }

    /// Skips data that has been named, and returns its refusal.
    fn refuse(&mut self, key: Option<Vec<u8>>, what: Foreign) -> RdbError {
        match self.reader.skip_foreign(&what) {
            Ok(()) => RdbError::Refused(Box::new(Refusal { key, database: self.database, what })),
            Err(damage) => damage,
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
