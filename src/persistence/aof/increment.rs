//! The increment that commands are appended to, which Redis calls the INCR file.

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

/// Commands that were drained from the AOF buffer, and the replication offset after them. A batch
/// never ends inside a command or a transaction.
pub type Batch = (RespBuf, ReplOffset);

/// One point in the stream of commands, as an AOF offset and as a replication offset.
#[derive(Clone, Copy, Default)]
pub struct Offsets {
    pub aof: u64,
    pub repl: ReplOffset,
}

impl Offsets {
    /// Returns the offsets at the end of a batch.
    pub fn after((commands, repl_offset): &Batch) -> Offsets {
        Offsets { aof: commands.end(), repl: *repl_offset }
    }
}

/// An open increment, with the batches that have yet to be written to it.
pub struct Increment {
    /// The file, which is shared with the thread that fsyncs it every second.
    pub file: Arc<File>,
    pub path: PathBuf,
    /// The file's length in bytes.
    pub len: u64,
    unwritten: VecDeque<Batch>,
    pub written: Offsets,
    pub synced: Offsets,
    /// Whether the manifest lists this increment, after files that hold all the earlier data.
    pub is_listed: bool,
    /// Whether an fsync has failed. The system may then have dropped the bytes, and a later fsync
    /// would not say so.
    pub fsync_failed: bool,
    /// The Unix time of the last `#TS` annotation.
    last_timestamp: u64,
}

impl Increment {
    /// Creates an empty increment.
    pub fn create(path: PathBuf) -> Result<Increment, Error> {
        let file = files::create(&path)?;
        files::sync_name(&path)?;
        Ok(Increment::new(file, path, 0))
    }

    /// Opens an existing increment and fsyncs it. What an earlier process wrote may not be on disk
    /// yet, and is about to be served.
    pub fn resume(path: PathBuf) -> Result<Increment, Error> {
        let file = File::options().write(true).open(&path).map_err(failed("open", &path))?;
        // Whoever made the file may have left it open to all. Access that was given only to a group,
        // or by an ACL to a backup's user, stays.
        if file.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o007 != 0) {
            // This fails on another user's file, and the node goes on.
            _ = file.set_permissions(Permissions::from_mode(0o600));
        }
        file.sync_data().map_err(failed("sync", &path))?;
        let len = files::size(&path)?;
        Ok(Increment::new(file, path, len))
    }

    fn new(file: File, path: PathBuf, len: u64) -> Increment {
        Increment {
            file: Arc::new(file),
            path,
            len,
            unwritten: VecDeque::new(),
            written: Offsets::default(),
            synced: Offsets::default(),
            is_listed: false,
            fsync_failed: false,
            last_timestamp: 0,
        }
    }

    /// Sets the offsets at which appending starts. All before them counts as written and fsynced.
    pub fn start_at(&mut self, start: Offsets) {
        self.written = start;
        self.synced = start;
    }

    /// Queues a batch. An empty one only moves the replication offset of the batch before it.
    pub fn push(&mut self, (commands, repl_offset): Batch) {
        match self.unwritten.back_mut() {
            Some((_, last_offset)) if commands.is_empty() => *last_offset = repl_offset,
            _ => self.unwritten.push_back((commands, repl_offset)),
        }
    }

    /// Writes the queued batches. One that fails stays queued and is later written at the same
    /// offset, so nothing is lost or doubled.
    pub fn write(&mut self, with_timestamps: bool) -> Result<(), Error> {
        while let Some(batch @ (commands, _)) = self.unwritten.front() {
            let second = UnixMillis::now().seconds();
            let is_stamped =
                with_timestamps && !commands.is_empty() && second > self.last_timestamp;
            let stamp = if is_stamped { format!("#TS:{second}\r\n") } else { String::new() };
            self.len = self.append(std::iter::once(stamp.as_bytes()).chain(commands.slices()))?;
            if is_stamped {
                self.last_timestamp = second;
            }
            let end = Offsets::after(batch);
            if end.repl < self.written.repl {
                // The feed has restarted under another replid, so the old offset means nothing.
                self.synced.repl = ReplOffset::default();
            }
            self.written = end;
            self.unwritten.pop_front();
        }
        // The replication offset may advance with no new bytes, as by a PING, which needs no fsync.
        if self.is_synced() {
            self.synced = self.written;
        }
        Ok(())
    }

    /// Writes all of `slices` or none, and returns the file's new length.
    fn append<'a>(&self, slices: impl Iterator<Item = &'a [u8]>) -> Result<u64, Error> {
        let mut slices: Vec<_> =
            slices.filter(|slice| !slice.is_empty()).map(IoSlice::new).collect();
        let outcome = write_all_at(&self.file, &mut slices, self.len);
        if outcome.is_err() {
            _ = self.file.set_len(self.len);
        }
        outcome.map_err(failed("write", &self.path))
    }

    /// Returns whether all that has been written has been fsynced too.
    pub fn is_synced(&self) -> bool {
        self.synced.aof == self.written.aof
    }

    /// Fsyncs what has been written. It fails without trying if an earlier fsync has failed.
    pub fn sync(&mut self) -> Result<(), Error> {
        let is_needed = !self.is_synced() && !self.fsync_failed;
        let outcome = if is_needed { self.file.sync_data() } else { Ok(()) };
        self.record_sync(self.written, outcome)
    }

    /// Records the outcome of an fsync that began when the file had been written up to `written`.
    pub fn record_sync(&mut self, written: Offsets, outcome: io::Result<()>) -> Result<(), Error> {
        self.fsync_failed |= outcome.is_err();
        outcome.map_err(failed("sync", &self.path))?;
        self.ensure_no_fsync_failed()?;
        // A later fsync may have ended meanwhile, or the feed may have restarted at a lower offset.
        if written.aof >= self.synced.aof && written.repl <= self.written.repl {
            self.synced = written;
        }
        Ok(())
    }

    pub fn ensure_no_fsync_failed(&self) -> Result<(), Error> {
        if self.fsync_failed {
            return Err(Error::Other(
                "an fsync of the append-only file failed, so it needs a rewrite",
            ));
        }
        Ok(())
    }
}

/// Writes all of `slices` at `offset`, and returns the offset after the last.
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
