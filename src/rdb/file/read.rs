//! Reads a snapshot of any version, a record at a time.

use std::io::Read;

use super::{ACTIVE_TIMES, opcode};
use crate::config::Settings;
use crate::rdb::check::{Names, Shape};
use crate::rdb::read::{Damage, Expansion, Reader};
use crate::rdb::{Source, stream};
use crate::util::paged_bytes::PagedBuf;
use crate::util::time::UnixMillis;
use crate::value::{Entry, Usage};

pub struct FileReader<'a, R> {
    reader: Reader<'a, &'a mut Source<R>>,
    has_checksum: bool,
    now: UnixMillis,
    coming: Coming,
    /// The latest, kept for its room.
    key: PagedBuf,
}

pub enum Record {
    /// A name and a value.
    Aux(Vec<u8>, Vec<u8>),
    Library(Vec<u8>),
    /// To be read with [`FileReader::entry`] or [`FileReader::check_entry`].
    Key(Kind),
}

pub struct Kind(u8);

/// What earlier records said about the next key.
#[derive(Default)]
struct Coming {
    deadline: Option<UnixMillis>,
    usage: Option<Usage>,
    active_times: Option<Vec<u8>>,
}

impl<'a, R: Read> FileReader<'a, R> {
    pub fn open(input: &'a mut Source<R>, settings: &'a Settings) -> Result<Self, Damage> {
        let mut reader = Reader { input, settings, expansion: Expansion::ANY };
        let (digits, readable) = match &reader.array::<9>()? {
            [b'R', b'E', b'D', b'I', b'S', digits @ ..] => (digits.to_vec(), 1..=12),
            [b'V', b'A', b'L', b'K', b'E', b'Y', digits @ ..] => (digits.to_vec(), 80..=80),
            _ => return Err(Damage::Format("this is not an RDB file")),
        };
        let version = str::from_utf8(&digits).ok().and_then(|digits| digits.parse().ok());
        let version = version.ok_or(Damage::Format("this is not an RDB file"))?;
        if !readable.contains(&version) {
            return Err(Damage::Version(version));
        }
        let (now, (coming, key)) = (UnixMillis::now(), Default::default());
        Ok(FileReader { reader, has_checksum: version >= 5, now, coming, key })
    }

    /// `None` at the end, once the checksum has been found right.
    pub fn record(&mut self) -> Result<Option<Record>, Damage> {
        let deadline = |millis: i64| Some(UnixMillis(millis.max(0) as u64));
        loop {
            let reader = &mut self.reader;
            match reader.byte()? {
                opcode::END => return self.check_sum().map(|()| None),
                opcode::AUX => match (self.bytes()?, self.bytes()?) {
                    (name, times) if name == ACTIVE_TIMES => self.coming.active_times = Some(times),
                    (name, value) => return Ok(Some(Record::Aux(name, value))),
                },
                opcode::FUNCTION => return Ok(Some(Record::Library(self.bytes()?))),
                opcode::DEADLINE_MILLIS => {
                    self.coming.deadline = deadline(i64::from_le_bytes(reader.array()?))
                }
                opcode::DEADLINE_SECONDS => {
                    let seconds = i32::from_le_bytes(reader.array()?);
                    self.coming.deadline = deadline(i64::from(seconds) * 1000);
                }
                opcode::IDLE => {
                    self.coming.usage = Some(Usage::idle_for(reader.length()?, self.now))
                }
                opcode::FREQUENCY => {
                    self.coming.usage = Some(Usage::counted(reader.byte()?, self.now))
                }
                opcode::SIZES => _ = (reader.length()?, reader.length()?),
                opcode::SLOT_INFO => _ = (reader.length()?, reader.length()?, reader.length()?),
                opcode::DATABASE if reader.length()? == 0 => {}
                opcode::DATABASE => return Err(Damage::Unsupported("a database other than 0")),
                opcode::MODULE_AUX => return Err(Damage::Unsupported("a module's data")),
                opcode::SLOT_IMPORT => {
                    return Err(Damage::Unsupported("Valkey's unfinished import of slots"));
                }
                opcode::EARLY_FUNCTION => {
                    return Err(Damage::Unsupported("a function from before Redis 7.0's release"));
                }
                kind => return Ok(Some(Record::Key(Kind(kind)))),
            }
        }
    }

    /// `None` for an empty collection, which old versions of Redis could leave behind.
    pub fn entry(&mut self, Kind(kind): Kind) -> Result<Option<Entry>, Damage> {
        let Coming { deadline, usage, active_times } = std::mem::take(&mut self.coming);
        self.reader.string_into(&mut self.key)?;
        let mut entry = match self.reader.value_of_kind(kind, &self.key.text().contiguous()) {
            Err(Damage::EMPTY) => return Ok(None),
            entry => entry?,
        };
        entry.set_deadline(deadline);
        entry.set_usage(usage.unwrap_or(Usage::at(self.now)));
        if let Some(times) = active_times {
            stream::set_active_times(&mut entry, &times)?;
        }
        Ok(Some(entry))
    }

    /// Passes over an entry, and fails where [`FileReader::entry`] would. A repeated key, or a
    /// repeat in a large collection, shows only in the fingerprints that `names` passes on.
    pub fn check_entry(&mut self, Kind(kind): Kind, names: &mut Names) -> Result<(), Damage> {
        let Coming { active_times, .. } = std::mem::take(&mut self.coming);
        self.reader.string_into(&mut self.key)?;
        let shape = self.reader.check_value(kind, names)?;
        if shape == Shape::Empty {
            return Ok(());
        }
        names.add_key(&self.key.text().contiguous());
        match (active_times, shape) {
            (None, _) => Ok(()),
            (Some(times), Shape::Stream { consumers: count @ 1.. })
                if times.len() as u64 == count * size_of::<u64>() as u64 =>
            {
                Ok(())
            }
            _ => Err(stream::BAD_TIMES),
        }
    }

    fn bytes(&mut self) -> Result<Vec<u8>, Damage> {
        Ok(self.reader.string()?.text().contiguous().into_owned())
    }

    /// A file written under `rdbchecksum no` has zero in its place.
    fn check_sum(&mut self) -> Result<(), Damage> {
        let actual = self.reader.input.take_checksum().filter(|_| self.reader.settings.rdbchecksum);
        let stated = if self.has_checksum { u64::from_le_bytes(self.reader.array()?) } else { 0 };
        match actual {
            Some(actual) if stated != 0 && stated != actual => {
                Err(Damage::Format("the checksum is wrong"))
            }
            _ => Ok(()),
        }
    }
}
