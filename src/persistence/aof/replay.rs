//! Applies an append-only file's parts. Unlike a client's input, every byte of framing is checked.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use tracing::warn;

use crate::clients::{Executor, REPLAY_LIMITS};
use crate::persistence::dataset::Dataset;
use crate::persistence::error::{Error, failed};
use crate::persistence::files::{self, Draft};
use crate::persistence::image::Image;
use crate::persistence::load::Loading;
use crate::rdb::Source;
use crate::resp::QueryBuffer;
use crate::store::{OffsetReader, StoredOffset};
use crate::util::number::parse_integer;

const BATCH_BYTES: usize = 64 * 1024;
/// More than any line that announces a length.
const LINE_BYTES: u64 = 32;

/// No file is changed unless all of them could be applied. Returns the data's replication offset.
pub fn replay(
    data: &Dataset,
    executor: &mut (dyn Executor + 'static),
    loading: &Loading,
    paths: &[PathBuf],
) -> Result<StoredOffset, Error> {
    let settings = data.settings.get();
    let sizes = paths.iter().map(|path| files::size(path)).collect::<Result<Vec<_>, _>>()?;
    loading.begin(sizes.iter().sum());
    let mut offsets = OffsetReader::default();
    for (number, path) in paths.iter().enumerate() {
        let mut source = loading.open(path)?;
        let is_rdb = |start: &[u8]| start.starts_with(b"REDIS") || start.starts_with(b"VALKEY");
        if number == 0
            && (source.fill_buf().is_ok_and(is_rdb) || path.extension() == Some("rdb".as_ref()))
        {
            let image = Image::read(&mut source, path, &settings)?;
            offsets.snapshot(image.offset, source.offset());
            data.store.stop_all(|locks| image.install(data, locks));
        }
        source.take_checksum();
        let cut_at = Commands::new(executor, source, path).apply_all(&mut offsets)?;
        offsets.end_part(cut_at.unwrap_or(sizes[number]));
        let Some(offset) = cut_at else { continue };
        // No crash cuts off a base, which gets its name only when it is whole.
        let is_base = number + 1 < paths.len() && !path.to_string_lossy().ends_with(".incr.aof");
        if is_base || sizes[number + 1..].iter().any(|&size| size > 0) {
            return Err(Error::damaged(path, offset, "it is cut off, and is not the last file"));
        }
        if !settings.aof_load_truncated {
            let why = "the last command or transaction is cut off, and aof-load-truncated is no";
            return Err(Error::damaged(path, offset, why));
        }
        drop_tail(path, offset, sizes[number] - offset)?;
        break;
    }
    Ok(offsets.finish())
}

/// A damaged length can make all that follows it look cut off, so the bytes are kept aside.
fn drop_tail(path: &Path, offset: u64, bytes: u64) -> Result<(), Error> {
    let mut file =
        File::options().read(true).write(true).open(path).map_err(failed("open", path))?;
    let aside = PathBuf::from(format!("{}.cut-at-{offset}", path.display()));
    let copy = Draft::write(&aside, |draft| {
        file.seek(SeekFrom::Start(offset))?;
        io::copy(&mut file, draft).map(drop)
    });
    let fate = match copy.and_then(Draft::commit) {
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

struct Commands<'a, R> {
    source: Source<R>,
    path: &'a Path,
    executor: &'a mut (dyn Executor + 'static),
    /// Checked, and on its way to the query buffer.
    batch: Vec<u8>,
    query_buffer: QueryBuffer,
    /// The offset of each command that has not been applied.
    starts: VecDeque<u64>,
    /// The offset of the latest command outside a transaction, or of its MULTI.
    record_start: u64,
}

enum Stop {
    CutOff,
    Failed(Error),
}

impl<'a, R: Read> Commands<'a, R> {
    fn new(executor: &'a mut (dyn Executor + 'static), source: Source<R>, path: &'a Path) -> Self {
        let (batch, query_buffer, starts, record_start) = Default::default();
        Commands { source, path, executor, batch, query_buffer, starts, record_start }
    }

    /// Returns the offset of a last command or transaction that is cut off.
    fn apply_all(mut self, offsets: &mut OffsetReader) -> Result<Option<u64>, Error> {
        let cut_at = loop {
            let start = self.source.offset();
            let read = match self.source.fill_buf().ok().and_then(<[u8]>::first) {
                None => break None,
                Some(b'#') => self.annotation().map(|line| offsets.annotation(&line, start)),
                Some(_) => self.command(),
            };
            match read {
                Ok(()) => {}
                Err(Stop::CutOff) => break Some(start),
                Err(Stop::Failed(error)) => return Err(error),
            }
        };
        if self.source.failure.is_some() {
            return Err(Error::at(&mut self.source, self.path, "it cannot be read"));
        }
        self.apply_batch()?;
        Ok(if self.executor.is_in_transaction() { Some(self.record_start) } else { cut_at })
    }

    fn annotation(&mut self) -> Result<Vec<u8>, Stop> {
        let mut line = Vec::new();
        _ = self.source.read_until(b'\n', &mut line);
        if line.ends_with(b"\n") { Ok(line) } else { Err(Stop::CutOff) }
    }

    fn command(&mut self) -> Result<(), Stop> {
        self.starts.push_back(self.source.offset());
        for _ in 0..self.length(b'*', 1, "a command must start with '*' and a count")? {
            let mut missing =
                self.length(b'$', 0, "an argument must start with '$' and a length")?;
            while missing > 0 {
                let available = self.source.fill_buf().unwrap_or_default();
                let piece = &available[..missing.min(available.len())];
                self.batch.extend_from_slice(piece);
                let count @ 1.. = piece.len() else { return Err(Stop::CutOff) };
                self.source.consume(count);
                missing -= count;
                if self.batch.len() >= BATCH_BYTES {
                    self.apply_batch().map_err(Stop::Failed)?;
                }
            }
            self.line(|line| b"\r\n".starts_with(line), "an argument does not end at its length")?;
        }
        Ok(())
    }

    fn length(&mut self, marker: u8, least: i64, why: &str) -> Result<usize, Stop> {
        let (offset, start) = (self.source.offset(), self.batch.len());
        let may_be_length = |line: &[u8]| {
            let digits = line[1..].iter().take_while(|it| it.is_ascii_digit()).count();
            line[0] == marker && digits <= 10 && b"\r\n".starts_with(&line[1 + digits..])
        };
        self.line(may_be_length, why)?;
        let len = parse_integer(&self.batch[start + 1..self.batch.len() - 2]);
        let len = len.filter(|len| (least..=REPLAY_LIMITS.argument_bytes as i64).contains(len));
        len.map(|len| len as usize)
            .ok_or_else(|| Stop::Failed(Error::damaged(self.path, offset, why)))
    }

    /// Adds a line to the batch. Even one that is cut off must be the start of a sound one.
    fn line(&mut self, is_sound: impl Fn(&[u8]) -> bool, why: &str) -> Result<(), Stop> {
        let (offset, start) = (self.source.offset(), self.batch.len());
        _ = self.source.by_ref().take(LINE_BYTES).read_until(b'\n', &mut self.batch);
        match &self.batch[start..] {
            line @ [_, ..] if !is_sound(line) => {
                Err(Stop::Failed(Error::damaged(self.path, offset, why)))
            }
            [.., b'\n'] => Ok(()),
            _ => Err(Stop::CutOff),
        }
    }

    fn apply_batch(&mut self) -> Result<(), Error> {
        let Commands { source, path, executor, batch, query_buffer, starts, record_start } = self;
        query_buffer.room().0.append(batch);
        query_buffer.parse(REPLAY_LIMITS).map_err(|why| Error::at(source, path, why))?;
        executor.drain(query_buffer, |executor, args| {
            let start = starts.pop_front().expect("each command has its start");
            if !executor.is_in_transaction() {
                *record_start = start;
            }
            executor.apply(args).map_err(|refusal| Error::damaged(path, start, refusal))
        })
    }
}
