//! The increment that is being appended to.

use std::collections::VecDeque;
use std::fs::{File, Permissions};
use std::io::{self, IoSlice};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::persistence::error::{Error, failed};
use crate::persistence::files;
use crate::resp::RespBuf;
use crate::store::ReplOffset;
use crate::util::time::UnixMillis;

/// Whole records from the journal, and the feed's position after them.
pub type Batch = (RespBuf, ReplOffset);

/// One point, as a place in the journal and as a position in the feed.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    pub place: u64,
    pub position: ReplOffset,
}

pub struct Log {
    pub file: Arc<File>,
    pub path: PathBuf,
    pub len: u64,
    pub unwritten: VecDeque<Batch>,
    pub written: Mark,
    pub synced: Mark,
    /// Whether the manifest lists it, behind all that came before.
    pub is_listed: bool,
    /// After a failed fsync the system may have dropped the bytes, and will not say so again.
    pub is_spoiled: bool,
    stamped_second: u64,
}

impl Log {
    pub fn create(path: PathBuf) -> Result<Log, Error> {
        let file = files::create(&path)?;
        files::sync_name(&path)?;
        Ok(Log::new(file, path, 0))
    }

    /// What an earlier process wrote may not be on disk yet, though it is about to be served.
    pub fn resume(path: PathBuf) -> Result<Log, Error> {
        let file = File::options().write(true).open(&path).map_err(failed("open", &path))?;
        // Whoever made the file may have left it open to all. Only its owner can change that.
        _ = file.set_permissions(Permissions::from_mode(0o600));
        file.sync_data().map_err(failed("sync", &path))?;
        files::size(&path).map(|len| Log::new(file, path, len))
    }

    fn new(file: File, path: PathBuf, len: u64) -> Log {
        let (unwritten, written, synced, is_listed, is_spoiled, stamped_second) =
            Default::default();
        let file = Arc::new(file);
        Log { file, path, len, unwritten, written, synced, is_listed, is_spoiled, stamped_second }
    }

    pub fn begin_after(&mut self, (tape, position): &Batch) {
        self.written = Mark { place: tape.end(), position: *position };
        self.synced = self.written;
    }

    pub fn push(&mut self, batch: Batch) {
        match self.unwritten.back_mut() {
            Some(last) if batch.0.is_empty() => last.1 = batch.1,
            _ => self.unwritten.push_back(batch),
        }
    }

    /// A batch that fails is written again at the same offset, so nothing is lost or doubled.
    pub fn write(&mut self, with_timestamps: bool) -> Result<(), Error> {
        while let Some((tape, position)) = self.unwritten.front() {
            let second = UnixMillis::now().seconds();
            let is_stamped = with_timestamps && !tape.is_empty() && second > self.stamped_second;
            let stamp = is_stamped.then(|| format!("#TS:{second}\r\n"));
            self.len = self.append(stamp.iter().map(String::as_bytes).chain(tape.slices()))?;
            if is_stamped {
                self.stamped_second = second;
            }
            if *position < self.written.position {
                // The feed has begun another history.
                self.synced.position = ReplOffset::default();
            }
            self.written = Mark { place: tape.end(), position: *position };
            self.unwritten.pop_front();
        }
        if self.is_synced() {
            self.synced = self.written;
        }
        Ok(())
    }

    /// Writes all of `pieces` or none, and returns the file's new length.
    fn append<'a>(&self, pieces: impl Iterator<Item = &'a [u8]>) -> Result<u64, Error> {
        let pieces = pieces.filter(|piece| !piece.is_empty());
        let mut slices: Vec<_> = pieces.map(IoSlice::new).collect();
        write_all_at(&self.file, &mut slices, self.len)
            .inspect_err(|_| _ = self.file.set_len(self.len))
            .map_err(failed("write", &self.path))
    }

    pub fn is_synced(&self) -> bool {
        self.synced.place == self.written.place
    }

    pub fn sync(&mut self) -> Result<(), Error> {
        let is_needed = !self.is_synced() && !self.is_spoiled;
        self.note_sync(self.written, if is_needed { self.file.sync_data() } else { Ok(()) })
    }

    /// Takes the outcome of an fsync that began when `mark` was written.
    pub fn note_sync(&mut self, mark: Mark, outcome: io::Result<()>) -> Result<(), Error> {
        self.is_spoiled |= outcome.is_err();
        outcome.map_err(failed("sync", &self.path))?;
        self.ensure_unspoiled()?;
        if mark.place >= self.synced.place && mark.position <= self.written.position {
            self.synced = mark;
        }
        Ok(())
    }

    pub fn ensure_unspoiled(&self) -> Result<(), Error> {
        let error = Error::Other("an fsync of the append-only file failed, so it needs a rewrite");
        if self.is_spoiled { Err(error) } else { Ok(()) }
    }
}

/// Returns the offset after the last slice.
fn write_all_at(file: &File, mut slices: &mut [IoSlice<'_>], mut offset: u64) -> io::Result<u64> {
    while !slices.is_empty() {
        let count = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, slices, offset))?;
        if count == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut slices, count);
        offset += count as u64;
    }
    Ok(offset)
}
