//! Replays the AOF's parts. Every byte of framing is checked, which is stricter than for a client.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use tracing::warn;

use crate::clients::{Executor, REPLAY_LIMITS};
use crate::persistence::dataset::Dataset;
use crate::persistence::error::{Error, failed};
use crate::persistence::files::{self, TempFile};
use crate::persistence::progress::LoadProgress;
use crate::persistence::staged_data::StagedData;
use crate::rdb::Source;
use crate::resp::QueryBuffer;
use crate::slot::Database;
use crate::store::{OffsetReader, StoredOffset};
use crate::util::number::parse_integer;

/// How much checked input accumulates before it is applied.
const BATCH_BYTES: usize = 64 * 1024;
/// The most that is read of a line that gives a length. No valid one is as long.
const MAX_LINE_BYTES: u64 = 32;

/// Applies the files at `paths` in order, and returns the replication offset of their data.
///
/// A last command that is cut off is truncated away, if `aof-load-truncated` allows that. No file
/// is changed unless all the rest could be applied.
pub fn replay(
    data: &Dataset,
    executor: &mut (dyn Executor + 'static),
    loading: &LoadProgress,
    paths: &[PathBuf],
) -> Result<StoredOffset, Error> {
    let settings = data.settings.get();
    let sizes = paths.iter().map(|path| files::size(path)).collect::<Result<Vec<_>, _>>()?;
    loading.begin(sizes.iter().sum());
    let mut offsets = OffsetReader::default();
    // This is the database of the last command. Each file starts in database 0.
    let mut selected = Database::ZERO;
    for (number, path) in paths.iter().enumerate() {
        let mut source = loading.open(path)?;
        let is_rdb = |start: &[u8]| start.starts_with(b"REDIS") || start.starts_with(b"VALKEY");
        let starts_with_snapshot = number == 0
            && (source.fill_buf().is_ok_and(is_rdb) || path.extension() == Some("rdb".as_ref()));
        if starts_with_snapshot {
            let staged = StagedData::read(&mut source, path, &settings)?;
            offsets.snapshot(staged.offset, source.offset());
            data.store.with_all_slots_locked(|locks| staged.install(data, locks));
        }
        // Commands have no checksum, so this stops computing one.
        source.take_checksum();
        executor.select(Database::ZERO);
        let cut_at = CommandReader::new(executor, source, path).apply_all(&mut offsets)?;
        if offsets.has_commands_in_part(cut_at.unwrap_or(sizes[number])) {
            selected = executor.database();
        }
        offsets.end_part(cut_at.unwrap_or(sizes[number]));
        let Some(offset) = cut_at else { continue };
        // A crash cannot cut off a base, which gets its name only when it is complete.
        let is_base = number + 1 < paths.len() && !path.to_string_lossy().ends_with(".incr.aof");
        if is_base || sizes[number + 1..].iter().any(|&size| size > 0) {
            return Err(Error::damaged(path, offset, "it is cut off, and is not the last file"));
        }
        if !settings.aof_load_truncated {
            let why = "the last command or transaction is cut off, and aof-load-truncated is no";
            return Err(Error::damaged(path, offset, why));
        }
        truncate(path, offset, sizes[number] - offset)?;
        break;
    }
    if executor.database() != Database::ZERO {
        data.store.feed.forget_selected_database();
    }
    Ok(offsets.finish(selected))
}

/// Truncates a file at `offset`, and moves the `bytes` after that to a file beside it. They are
/// kept because a damaged length can make all that follows it look like one cut-off command.
fn truncate(path: &Path, offset: u64, bytes: u64) -> Result<(), Error> {
    let mut file =
        File::options().read(true).write(true).open(path).map_err(failed("open", path))?;
    let aside = PathBuf::from(format!("{}.cut-at-{offset}", path.display()));
    let copy = TempFile::write(&aside, |copy| {
        file.seek(SeekFrom::Start(offset))?;
        io::copy(&mut file, copy).map(drop)
    });
    let fate = match copy.and_then(TempFile::commit) {
        Ok(()) => format!("moved to '{}'", aside.display()),
        Err(error) => format!("dropped ({error})"),
    };
    file.set_len(offset).and_then(|()| file.sync_all()).map_err(failed("truncate", path))?;
    warn!(
        "'{}' ends in a command or transaction that is cut off. Its {bytes} bytes from offset \
         {offset} on were {fate}",
        path.display()
    );
    Ok(())
}

/// Reads the commands of one file, checks their framing, and applies them in batches.
struct CommandReader<'a, R> {
    source: Source<R>,
    path: &'a Path,
    executor: &'a mut (dyn Executor + 'static),
    /// Input that has been checked, and has yet to go to the query buffer.
    batch: Vec<u8>,
    query_buffer: QueryBuffer,
    /// The file offset of each command that has been read and not yet applied.
    starts: VecDeque<u64>,
    /// The file offset of the latest command outside a transaction, or of the open one's MULTI.
    transaction_start: u64,
}

/// Why a command could not be read.
enum ReadError {
    /// The file ends inside the command.
    CutOff,
    Failed(Error),
}

impl<'a, R: Read> CommandReader<'a, R> {
    fn new(executor: &'a mut (dyn Executor + 'static), source: Source<R>, path: &'a Path) -> Self {
        CommandReader {
            source,
            path,
            executor,
            batch: Vec::new(),
            query_buffer: QueryBuffer::default(),
            starts: VecDeque::new(),
            transaction_start: 0,
        }
    }

    /// Applies the rest of the file. If its last command or transaction is cut off, returns the
    /// offset at which that starts.
    fn apply_all(mut self, offsets: &mut OffsetReader) -> Result<Option<u64>, Error> {
        let cut_at = loop {
            let start = self.source.offset();
            let read = match self.source.fill_buf().ok().and_then(<[u8]>::first) {
                None => break None,
                Some(b'#') => self.read_annotation().map(|line| offsets.annotation(&line, start)),
                Some(_) => self.read_command(),
            };
            match read {
                Ok(()) => {}
                Err(ReadError::CutOff) => break Some(start),
                Err(ReadError::Failed(error)) => return Err(error),
            }
        };
        if self.source.failure.is_some() {
            return Err(Error::at(&mut self.source, self.path, "it cannot be read"));
        }
        self.apply_batch()?;
        Ok(if self.executor.is_in_transaction() { Some(self.transaction_start) } else { cut_at })
    }

    fn read_annotation(&mut self) -> Result<Vec<u8>, ReadError> {
        let mut line = Vec::new();
        _ = self.source.read_until(b'\n', &mut line);
        if line.ends_with(b"\n") { Ok(line) } else { Err(ReadError::CutOff) }
    }

    /// Adds one command to the batch, and applies the batch whenever it is full.
    fn read_command(&mut self) -> Result<(), ReadError> {
        self.starts.push_back(self.source.offset());
        let arguments = self.read_length(b'*', 1, "a command must start with '*' and a count")?;
        for _ in 0..arguments {
            let mut missing =
                self.read_length(b'$', 0, "an argument must start with '$' and a length")?;
            while missing > 0 {
                let available = self.source.fill_buf().unwrap_or_default();
                let count = missing.min(available.len());
                if count == 0 {
                    return Err(ReadError::CutOff);
                }
                self.batch.extend_from_slice(&available[..count]);
                self.source.consume(count);
                missing -= count;
                if self.batch.len() >= BATCH_BYTES {
                    self.apply_batch().map_err(ReadError::Failed)?;
                }
            }
            self.read_line(
                |line| b"\r\n".starts_with(line),
                "an argument does not end at its length",
            )?;
        }
        Ok(())
    }

    /// Adds a line of `marker` and a length of at least `min` to the batch, and returns the length.
    /// `why` is the error for any other line.
    fn read_length(&mut self, marker: u8, min: i64, why: &str) -> Result<usize, ReadError> {
        let offset = self.source.offset();
        let start = self.batch.len();
        let may_be_length = |line: &[u8]| {
            let digits = line[1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            line[0] == marker && digits <= 10 && b"\r\n".starts_with(&line[1 + digits..])
        };
        self.read_line(may_be_length, why)?;
        let digits = &self.batch[start + 1..self.batch.len() - 2];
        match parse_integer(digits) {
            Some(len) if (min..=REPLAY_LIMITS.argument_bytes as i64).contains(&len) => {
                Ok(len as usize)
            }
            _ => Err(ReadError::Failed(Error::damaged(self.path, offset, why))),
        }
    }

    /// Adds a line to the batch. Even one that is cut off must be the start of a valid line.
    fn read_line(
        &mut self,
        is_valid_start: impl Fn(&[u8]) -> bool,
        why: &str,
    ) -> Result<(), ReadError> {
        let offset = self.source.offset();
        let start = self.batch.len();
        _ = self.source.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut self.batch);
        let line = &self.batch[start..];
        if !line.is_empty() && !is_valid_start(line) {
            return Err(ReadError::Failed(Error::damaged(self.path, offset, why)));
        }
        if line.ends_with(b"\n") { Ok(()) } else { Err(ReadError::CutOff) }
    }

    /// Moves the batch to the query buffer, and applies the commands that are complete.
    fn apply_batch(&mut self) -> Result<(), Error> {
        let CommandReader {
            source,
            path,
            executor,
            batch,
            query_buffer,
            starts,
            transaction_start,
        } = self;
        query_buffer.room().0.append(batch);
        query_buffer.parse(REPLAY_LIMITS).map_err(|why| Error::at(source, path, why))?;
        executor.drain(query_buffer, |executor, args| {
            let start = starts.pop_front().expect("each command has its start");
            if !executor.is_in_transaction() {
                *transaction_start = start;
            }
            executor.apply(args).map_err(|refusal| Error::damaged(path, start, refusal))
        })
    }
}
