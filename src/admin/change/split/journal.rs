//! The baseline on disk, so that a split that was cut off can go on without undoing direct writes.
//!
//! A line of JSON is followed by records, with numbers in little-endian order:
//!
//! ```text
//! mark (1) | number (8) | length (4) | name
//! ```
//!
//! A batch is recorded before it is sent and confirmed after. The elements of an unconfirmed batch
//! may be in either state, so they are loaded apart, and the next run looks them up in the parts.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};
use serde::{Deserialize, Serialize};

use super::baseline::Baseline;
use super::key_type::{Digest, KeyType};
use crate::util::atomic_file::AtomicFile;

/// Marks an element that is added or changed. The record's number is the digest of its value.
const SET: u8 = b'+';
/// Gives the deadline of the field in the next record, as its number.
const FIELD_DEADLINE: u8 = b'~';
/// Marks an element that is removed.
const REMOVE: u8 = b'-';
/// Confirms the batch. The record's number is the deadline, or 0.
const CONFIRM: u8 = b'.';
/// Announces a deadline that the parts are about to be given, which is the record's number.
const DEADLINE: u8 = b'@';
/// Says that applications have been told that they may write to the parts.
const SHARE: u8 = b'!';
/// How many outdated records are too few to be worth a rewrite.
const MIN_OUTDATED_RECORDS: usize = 100_000;

const MAX_HEADER_BYTES: u64 = 16 << 20;

/// The journal's first line, which says which split it belongs to.
#[derive(Clone, Serialize, Deserialize)]
pub struct Header {
    pub key: Vec<u8>,
    /// The database. The journals of earlier versions have none, and mean 0.
    #[serde(default)]
    pub database: u64,
    pub kind: KeyType,
    pub first: usize,
    pub parts: usize,
    /// The ids of the nodes, which tell one cluster from another.
    pub nodes: Vec<String>,
}

/// A journal that is being written. Its file is locked while it is open.
pub struct Journal {
    path: PathBuf,
    header: Header,
    file: BufWriter<File>,
    /// How many records the file has, not counting those of fields' deadlines.
    records: usize,
}

/// The journal that an earlier run has left, open for reading.
pub struct EarlierJournal {
    pub header: Header,
    records: BufReader<File>,
}

struct Record {
    mark: u8,
    number: u64,
    name: Vec<u8>,
}

impl EarlierJournal {
    /// Opens and locks the journal at `path`, if there is one.
    pub fn find(path: &Path) -> io::Result<Option<EarlierJournal>> {
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        lock(&file)?;
        let mut records = BufReader::new(file);
        let mut line = Vec::new();
        records.by_ref().take(MAX_HEADER_BYTES).read_until(b'\n', &mut line)?;
        let header =
            serde_json::from_slice::<Header>(&line).ok().filter(|it| it.first <= u32::MAX as usize);
        let header = header.ok_or(io::Error::other("it is not the journal of a split"))?;
        Ok(Some(EarlierJournal { header, records }))
    }

    /// Replays the records into `baseline`. A record that was cut short ends the file.
    pub fn load(&mut self, baseline: &mut Baseline) -> io::Result<()> {
        let mut batch = Vec::new();
        let mut deadline = None;
        while let Some(Record { mark, number, name }) = self.next_record()? {
            match mark {
                FIELD_DEADLINE => deadline = NonZeroU64::new(number),
                SET => {
                    batch.push((name, Some(Digest { of_value: number, deadline: deadline.take() })))
                }
                REMOVE => batch.push((name, None)),
                DEADLINE => baseline.unconfirmed_deadline = Some(number),
                CONFIRM => {
                    baseline.unconfirmed_deadline = None;
                    baseline.deadline = if number == 0 { None } else { Some(number) };
                    for (name, digest) in batch.drain(..) {
                        baseline.set(&name, digest);
                    }
                }
                SHARE => baseline.is_shared = true,
                _ => return Err(io::Error::other("it is damaged")),
            }
        }
        baseline.unconfirmed =
            batch.into_iter().map(|(name, digest)| (name.into(), digest)).collect();
        Ok(())
    }

    /// Returns whether applications were told that they may write to the parts. It uses up the
    /// records.
    pub fn is_shared(&mut self) -> io::Result<bool> {
        while let Some(record) = self.next_record()? {
            if record.mark == SHARE {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns the next record, or `None` if the file ends before that is whole.
    fn next_record(&mut self) -> io::Result<Option<Record>> {
        match self.read_record() {
            Ok(record) => Ok(Some(record)),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn read_record(&mut self) -> io::Result<Record> {
        let [mark] = self.read_array()?;
        let number = u64::from_le_bytes(self.read_array()?);
        let len = u32::from_le_bytes(self.read_array()?);
        let mut name = Vec::new();
        if self.records.by_ref().take(len.into()).read_to_end(&mut name)? < len as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Record { mark, number, name })
    }

    fn read_array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.records.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl Journal {
    /// Writes a journal that holds `baseline`, and atomically replaces any file at `path` with it.
    pub fn create(path: &Path, header: Header, baseline: &Baseline) -> io::Result<Journal> {
        let mut draft = AtomicFile::create(path)?;
        // The clone shares the lock, and stays open for the records that follow.
        lock(draft.file())?;
        let mut file = BufWriter::new(draft.file().try_clone()?);
        writeln!(file, "{}", serde_json::to_string(&header)?)?;
        let mut journal = Journal { path: path.into(), header, file, records: 0 };
        for (name, digest) in baseline.iter() {
            journal.record(name, Some(digest))?;
        }
        journal.close_batch(baseline)?;
        for (name, digest) in &baseline.unconfirmed {
            journal.record(name, *digest)?;
        }
        if let Some(deadline) = baseline.unconfirmed_deadline {
            journal.record_deadline(deadline)?;
        }
        journal.flush()?;
        draft.sync()?;
        draft.commit()?;
        Ok(journal)
    }

    /// Records an element's new digest, or with `None` its removal, as part of the next batch.
    pub fn record(&mut self, name: &[u8], digest: Option<Digest>) -> io::Result<()> {
        let Some(Digest { of_value, deadline }) = digest else {
            return self.append(REMOVE, 0, name);
        };
        if let Some(deadline) = deadline {
            self.append(FIELD_DEADLINE, deadline.get(), b"")?;
        }
        self.append(SET, of_value, name)
    }

    /// Records a deadline before the parts are given it, so that the next run does not take it for
    /// an application's.
    pub fn record_deadline(&mut self, deadline: u64) -> io::Result<()> {
        self.append(DEADLINE, deadline, b"")?;
        self.flush()
    }

    /// Writes the records out. It must be called before their batch is sent.
    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    /// Records that the parts have all that the baseline has. It rewrites a file that is mostly
    /// outdated.
    pub fn confirm(&mut self, baseline: &Baseline) -> io::Result<()> {
        self.close_batch(baseline)?;
        if self.records > 2 * baseline.len() + MIN_OUTDATED_RECORDS {
            *self = Journal::create(&self.path, self.header.clone(), baseline)?;
        }
        Ok(())
    }

    pub fn remove(self) -> io::Result<()> {
        fs::remove_file(self.path)
    }

    fn close_batch(&mut self, baseline: &Baseline) -> io::Result<()> {
        self.append(CONFIRM, baseline.deadline.unwrap_or(0), b"")?;
        if baseline.is_shared {
            self.append(SHARE, 0, b"")?;
        }
        self.flush()
    }

    fn append(&mut self, mark: u8, number: u64, name: &[u8]) -> io::Result<()> {
        if mark != FIELD_DEADLINE {
            self.records += 1;
        }
        let len = u32::try_from(name.len()).map_err(io::Error::other)?;
        self.file.write_all(&[mark])?;
        self.file.write_all(&number.to_le_bytes())?;
        self.file.write_all(&len.to_le_bytes())?;
        self.file.write_all(name)
    }
}

fn lock(file: &File) -> io::Result<()> {
    flock(file, FlockOperation::NonBlockingLockExclusive).map_err(|error| match error {
        rustix::io::Errno::WOULDBLOCK => io::Error::other("another split is using it"),
        _ => error.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::super::parts::Parts;
    use super::*;

    #[test]
    fn a_journal_cut_anywhere_gives_what_was_confirmed_and_doubts_the_rest() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("whole");
        let cut = folder.path().join("cut");
        let empty = || Baseline::new(Parts { key: "k".into(), first: 0, count: 2 });
        let header = Header {
            key: "k".into(),
            database: 0,
            kind: KeyType::Hash,
            first: 0,
            parts: 2,
            nodes: Vec::new(),
        };
        let [one, two, three] = [(1, 0), (2, 20), (3, 30)]
            .map(|(of_value, at)| Some(Digest { of_value, deadline: NonZeroU64::new(at) }));
        let mut baseline = empty();
        baseline.set(b"a", one);
        baseline.set(b"b", two);
        let mut journal = Journal::create(&path, header, &baseline).unwrap();
        let start = fs::read(&path).unwrap().len();
        journal.record(b"a", None).unwrap();
        journal.record(b"c", three).unwrap();
        journal.confirm(&baseline).unwrap();
        assert!(EarlierJournal::find(&path).is_err(), "it is locked");
        let bytes = fs::read(&path).unwrap();
        let mut states = Vec::new();
        for len in start..=bytes.len() {
            // A new file each time, as a process that another test forks may share the last lock.
            let cut = cut.with_extension(len.to_string());
            let mut loaded = empty();
            fs::write(&cut, &bytes[..len]).unwrap();
            EarlierJournal::find(&cut).unwrap().unwrap().load(&mut loaded).unwrap();
            let digests = [b"a", b"b", b"c"].map(|name| loaded.get(name));
            states.push((digests, loaded.unconfirmed.into_values().collect::<Vec<_>>()));
        }
        states.dedup();
        let before = [one, two, None];
        let expected = [
            (before, vec![]),
            (before, vec![None]),
            (before, vec![None, three]),
            ([None, two, three], vec![]),
        ];
        assert_eq!(states, expected);
    }
}
