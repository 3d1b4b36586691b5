//! The ledger on disk, so that a split that was cut off can go on without undoing direct writes.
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
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::kind::{Digest, Kind};
use super::ledger::Ledger;

/// Its number is the digest.
const SET: u8 = b'+';
const REMOVE: u8 = b'-';
/// Confirms the batch. Its number is the deadline, or 0.
const CONFIRM: u8 = b'.';
/// Its number is the deadline that the parts are about to be given.
const DEADLINE: u8 = b'@';
const SHARE: u8 = b'!';
/// How many outdated records are too few to be worth a rewrite.
const SLACK: usize = 100_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Header {
    pub key: Vec<u8>,
    pub kind: Kind,
    pub first: usize,
    pub parts: usize,
    /// Their ids tell one cluster from another.
    pub nodes: Vec<String>,
}

/// Locked while it is open.
pub struct Journal {
    path: PathBuf,
    header: Header,
    file: BufWriter<File>,
    records: usize,
}

/// What an earlier run has left.
pub struct Leftover {
    pub header: Header,
    records: BufReader<File>,
}

impl Leftover {
    pub fn find(path: &Path) -> io::Result<Option<Leftover>> {
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        lock(&file)?;
        let (mut records, mut line) = (BufReader::new(file), Vec::new());
        records.by_ref().take(1 << 24).read_until(b'\n', &mut line)?;
        let header =
            serde_json::from_slice::<Header>(&line).ok().filter(|it| it.first <= u32::MAX as usize);
        let header = header.ok_or(io::Error::other("it is not the journal of a split"))?;
        Ok(Some(Leftover { header, records }))
    }

    pub fn load(&mut self, ledger: &mut Ledger) -> io::Result<()> {
        let mut batch = Vec::new();
        loop {
            match self.next_record() {
                Ok((SET, digest, name)) => batch.push((name, Some(digest))),
                Ok((REMOVE, _, name)) => batch.push((name, None)),
                Ok((DEADLINE, deadline, _)) => ledger.unconfirmed_deadline = Some(deadline),
                Ok((CONFIRM, deadline, _)) => {
                    ledger.unconfirmed_deadline = None;
                    ledger.deadline = (deadline != 0).then_some(deadline);
                    batch.drain(..).for_each(|(name, digest)| _ = ledger.set(&name, digest));
                }
                Ok((SHARE, ..)) => ledger.is_shared = true,
                Ok(_) => return Err(io::Error::other("it is damaged")),
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                Err(error) => return Err(error),
            }
        }
        ledger.unconfirmed =
            batch.into_iter().map(|(name, digest)| (name.into(), digest)).collect();
        Ok(())
    }

    /// Whether applications were told that they may write to the parts. It uses up the records.
    pub fn is_shared(&mut self) -> io::Result<bool> {
        loop {
            match self.next_record() {
                Ok((SHARE, ..)) => return Ok(true),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(false),
                Err(error) => return Err(error),
            }
        }
    }

    fn next_record(&mut self) -> io::Result<(u8, u64, Vec<u8>)> {
        let (mut mark, mut number, mut len, mut name) = ([0], [0; 8], [0; 4], Vec::new());
        for field in [&mut mark[..], &mut number, &mut len] {
            self.records.read_exact(field)?;
        }
        let len = u32::from_le_bytes(len);
        if self.records.by_ref().take(len.into()).read_to_end(&mut name)? < len as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok((mark[0], u64::from_le_bytes(number), name))
    }
}

impl Journal {
    /// Replaces any file at `path`, in one step.
    pub fn create(path: &Path, header: Header, ledger: &Ledger) -> io::Result<Journal> {
        let (file, draft) = NamedTempFile::new_in(path.parent().unwrap_or(path))?.into_parts();
        lock(&file)?;
        let mut file = BufWriter::new(file);
        writeln!(file, "{}", serde_json::to_string(&header)?)?;
        let mut journal = Journal { path: path.into(), header, file, records: 0 };
        ledger.iter().try_for_each(|(name, digest)| journal.note(name, Some(digest)))?;
        journal.close_batch(ledger)?;
        ledger.unconfirmed.iter().try_for_each(|(name, digest)| journal.note(name, *digest))?;
        if let Some(deadline) = ledger.unconfirmed_deadline {
            journal.note_deadline(deadline)?;
        }
        journal.flush()?;
        journal.file.get_ref().sync_data()?;
        draft.persist(path)?;
        Ok(journal)
    }

    pub fn note(&mut self, name: &[u8], digest: Option<Digest>) -> io::Result<()> {
        self.append(if digest.is_some() { SET } else { REMOVE }, digest.unwrap_or(0), name)
    }

    /// Comes before the parts are given it, so that the next run does not take it for an application's.
    pub fn note_deadline(&mut self, deadline: u64) -> io::Result<()> {
        self.append(DEADLINE, deadline, b"")?;
        self.flush()
    }

    /// Comes before the batch is sent.
    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    /// Notes that the parts have all that the ledger has.
    pub fn confirm(&mut self, ledger: &Ledger) -> io::Result<()> {
        self.close_batch(ledger)?;
        if self.records > 2 * ledger.len() + SLACK {
            *self = Journal::create(&self.path, self.header.clone(), ledger)?;
        }
        Ok(())
    }

    pub fn remove(self) -> io::Result<()> {
        fs::remove_file(self.path)
    }

    fn close_batch(&mut self, ledger: &Ledger) -> io::Result<()> {
        self.append(CONFIRM, ledger.deadline.unwrap_or(0), b"")?;
        if ledger.is_shared {
            self.append(SHARE, 0, b"")?;
        }
        self.flush()
    }

    fn append(&mut self, mark: u8, number: u64, name: &[u8]) -> io::Result<()> {
        self.records += 1;
        let len = u32::try_from(name.len()).map_err(io::Error::other)?;
        [&[mark][..], &number.to_le_bytes(), &len.to_le_bytes(), name]
            .iter()
            .try_for_each(|bytes| self.file.write_all(bytes))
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
        let (path, cut) = (folder.path().join("whole"), folder.path().join("cut"));
        let empty = || Ledger::new(Parts { key: "k".into(), first: 0, count: 2 });
        let header =
            Header { key: "k".into(), kind: Kind::Hash, first: 0, parts: 2, nodes: Vec::new() };
        let mut ledger = empty();
        ledger.set(b"a", Some(1));
        ledger.set(b"b", Some(2));
        let mut journal = Journal::create(&path, header, &ledger).unwrap();
        let start = fs::read(&path).unwrap().len();
        journal.note(b"a", None).unwrap();
        journal.note(b"c", Some(3)).unwrap();
        journal.confirm(&ledger).unwrap();
        assert!(Leftover::find(&path).is_err(), "it is locked");
        let (bytes, mut states) = (fs::read(&path).unwrap(), Vec::new());
        for len in start..=bytes.len() {
            // A new file each time, as a process that another test forks may share the last lock.
            let (cut, mut loaded) = (cut.with_extension(len.to_string()), empty());
            fs::write(&cut, &bytes[..len]).unwrap();
            Leftover::find(&cut).unwrap().unwrap().load(&mut loaded).unwrap();
            let digests = [b"a", b"b", b"c"].map(|name| loaded.get(name));
            states.push((digests, loaded.unconfirmed.into_values().collect::<Vec<_>>()));
        }
        states.dedup();
        let before = [Some(1), Some(2), None];
        let expected = [
            (before, vec![]),
            (before, vec![None]),
            (before, vec![None, Some(3)]),
            ([None, Some(2), Some(3)], vec![]),
        ];
        assert_eq!(states, expected);
    }
}
