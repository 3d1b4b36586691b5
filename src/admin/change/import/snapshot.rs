//! The source's data at one moment, as a file for each shard, which can be read any number of times.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::link::{self, Link, Sync};
use super::scan::scan;
use super::source::{Layout, Server, Shard};
use crate::admin::access::Access;
use crate::admin::{Context, Error, Result, fail};
use crate::config::{RdbOptions, Settings};
use crate::rdb::{self, FileReader, RdbError, Record, Refusal};
use crate::slot::{Slot, SlotSet};
use crate::util::time::UnixMillis;
use crate::value::Entry;

/// The most items in a batch, and the memory at which a batch ends.
const BATCH_ITEMS: usize = 2048;
const BATCH_BYTES: usize = 4 << 20;

/// The files of all shards. Clones share them.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub parts: Vec<Part>,
    /// If this is set, the keys that had expired by then are passed over. It is not while a stream
    /// follows, which may extend their deadlines.
    pub skips_expired_by: Option<UnixMillis>,
    /// What the user should know of how it was made.
    pub notes: Vec<String>,
}

/// The file of one shard.
#[derive(Clone)]
pub struct Part {
    /// The words that name it in a message.
    name: String,
    file: Arc<File>,
    /// The slots that the shard owned. Its other keys are those of moves, and are passed over.
    slots: SlotSet,
    /// The shard's replication offset at the snapshot.
    pub offset: u64,
}

/// One thing in a snapshot.
pub enum Item {
    Key {
        database: u64,
        entry: Entry,
    },
    /// The source of a function library.
    Library(Vec<u8>),
    /// Something that cannot be stored.
    Refused(Refusal),
}

/// Some items, in order.
#[derive(Default)]
pub struct Batch {
    pub items: Vec<Item>,
    /// How many bytes of the files have been read so far.
    pub read_bytes: u64,
    memory_bytes: usize,
}

/// The receiving end of a thread that decodes a snapshot. The thread ends when this is dropped.
pub struct Batches(mpsc::Receiver<Result<Batch>>);

impl Snapshot {
    pub fn of_files(paths: &[PathBuf]) -> Result<Snapshot> {
        let mut snapshot = Snapshot::default();
        for path in paths {
            let name = path.display().to_string();
            let file = Arc::new(File::open(path).context(format!("cannot open {name}"))?);
            snapshot.parts.push(Part { name, file, slots: Slot::all().collect(), offset: 0 });
        }
        Ok(snapshot)
    }

    /// Receives a snapshot from all shards at once, and counts its bytes in `received`. If it
    /// `follows`, it also returns a link to each shard.
    pub async fn receive(
        server: &Server,
        layout: &Layout,
        follows: bool,
        received: &Arc<AtomicU64>,
    ) -> Result<(Snapshot, Vec<Link>)> {
        let mut tasks = JoinSet::new();
        for (index, shard) in layout.shards.iter().cloned().enumerate() {
            let access = server.access.clone();
            let received = received.clone();
            tasks.spawn(
                async move { (index, receive_part(&access, shard, follows, &received).await) },
            );
        }
        let mut all = Vec::new();
        while let Some(ended) = tasks.join_next().await {
            let (index, outcome) = ended.expect("the task does not panic");
            all.push((index, outcome?));
        }
        all.sort_by_key(|(index, _)| *index);
        let mut snapshot = Snapshot::default();
        let mut links = Vec::new();
        for (_, Received { part, link, notes }) in all {
            snapshot.parts.push(part);
            snapshot.notes.extend(notes);
            links.extend(link);
        }
        Ok((snapshot, links))
    }

    /// Returns the size of all files.
    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(Part::bytes).sum()
    }

    /// Starts to decode the files, one after the other.
    pub fn read(&self) -> Result<Batches> {
        let (sender, receiver) = mpsc::channel(1);
        let snapshot = self.clone();
        let decode = move || {
            let mut earlier_bytes = 0;
            for part in &snapshot.parts {
                let send = |mut batch: Batch| {
                    batch.read_bytes += earlier_bytes;
                    sender.blocking_send(Ok(batch)).is_ok()
                };
                if let Err(error) = part.decode(snapshot.skips_expired_by, send) {
                    _ = sender.blocking_send(Err(error));
                    return;
                }
                earlier_bytes += part.bytes();
            }
        };
        std::thread::Builder::new().spawn(decode).context("cannot start a thread")?;
        Ok(Batches(receiver))
    }
}

impl Batches {
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        self.0.recv().await.transpose()
    }
}

/// All that comes from one shard.
struct Received {
    part: Part,
    link: Option<Link>,
    notes: Vec<String>,
}

async fn receive_part(
    access: &Access,
    shard: Shard,
    follows: bool,
    received: &AtomicU64,
) -> Result<Received> {
    let address = &shard.address;
    let mut notes = Vec::new();
    let (file, offset, link) = match link::sync(access, &shard, follows, received).await? {
        Sync::Done { file, offset, link } => (file, offset, link),
        Sync::Refused(error) if follows => {
            fail!("{address} refuses PSYNC, so it can be copied only without --follow: {error}")
        }
        Sync::Refused(_) => {
            notes.push(format!(
                "{address} refuses PSYNC, so it was read by SCAN, which may miss what is written meanwhile"
            ));
            let (file, refusal) = scan(access, &shard, received).await?;
            if let Some(error) = refusal {
                notes.push(format!("no function library of {address} is copied: {error}"));
            }
            (file, 0, None)
        }
    };
    let name = format!("the snapshot of {address}");
    let part = Part { name, file: Arc::new(file), slots: shard.slots, offset };
    Ok(Received { part, link, notes })
}

impl Part {
    fn bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }

    fn input(&self) -> rdb::Source<FileCursor<'_>> {
        rdb::Source::new(FileCursor { file: &self.file, offset: 0 })
    }

    /// Returns the database in which the shard's stream starts. A replica passes on its primary's
    /// stream, and so cannot begin it with a SELECT.
    pub fn stream_database(&self) -> u64 {
        let mut input = self.input();
        let Ok(mut reader) = FileReader::open(&mut input, options()) else {
            return 0;
        };
        while let Ok(Some(Record::Aux(name, value))) = reader.record() {
            if name == b"repl-stream-db" {
                return String::from_utf8_lossy(&value).parse().unwrap_or(0);
            }
        }
        0
    }

    /// Passes all items to `send`, for as long as that returns true.
    fn decode(&self, expired_by: Option<UnixMillis>, send: impl FnMut(Batch) -> bool) -> Result {
        let mut input = self.input();
        let outcome = self.decode_from(&mut input, expired_by, send);
        let name = &self.name;
        if let Some(error) = input.failure.take() {
            fail!("cannot read {name}: {error}");
        }
        let offset = input.offset();
        match outcome {
            Err(error) => {
                Err(Error::Failed(format!("cannot read {name} at byte {offset}: {error}")))
            }
            Ok(true) if offset < self.bytes() => fail!(
                "{name} goes on after its snapshot, as an append-only file does; load it into a server, and import that"
            ),
            Ok(_) => Ok(()),
        }
    }

    /// Returns whether it has read to the end of the snapshot.
    fn decode_from(
        &self,
        input: &mut rdb::Source<FileCursor>,
        expired_by: Option<UnixMillis>,
        mut send: impl FnMut(Batch) -> bool,
    ) -> Result<bool, RdbError> {
        let mut reader = FileReader::open(input, options())?;
        let mut batch = Batch::default();
        loop {
            let item = match next_item(&mut reader) {
                Ok(Some(item)) => item,
                Ok(None) => return Ok(send(batch)),
                Err(RdbError::Refused(refusal)) if refusal.is_skipped() => Item::Refused(*refusal),
                Err(error) => return Err(error),
            };
            if let Item::Key { entry, .. } = &item {
                let has_expired = expired_by.is_some_and(|time| entry.is_expired(time));
                let slot = Slot::of_key(entry.key());
                // A file's writer may have been receiving the slot, which another file has whole.
                let is_incomplete = reader.imports.iter().any(|import| import.slots.contains(slot));
                if has_expired || is_incomplete || !self.slots.contains(slot) {
                    continue;
                }
                batch.memory_bytes += entry.memory_bytes();
            }
            batch.items.push(item);
            batch.read_bytes = reader.offset();
            let is_full = batch.items.len() >= BATCH_ITEMS || batch.memory_bytes >= BATCH_BYTES;
            if is_full && !send(std::mem::take(&mut batch)) {
                return Ok(false);
            }
        }
    }
}

/// Returns the options for reading, which allow any database. What the target has is checked later.
fn options() -> RdbOptions {
    RdbOptions { databases: usize::MAX, ..Settings::default().rdb_options() }
}

fn next_item(reader: &mut FileReader<FileCursor>) -> Result<Option<Item>, RdbError> {
    loop {
        match reader.record()? {
            None => return Ok(None),
            Some(Record::Aux(..)) => {}
            Some(Record::Library(source)) => return Ok(Some(Item::Library(source))),
            Some(Record::Key(kind)) => {
                if let Some(entry) = reader.entry(kind)? {
                    return Ok(Some(Item::Key { database: reader.database(), entry }));
                }
            }
        }
    }
}

/// A reader of a file that has its own offset, so that several can share the file.
struct FileCursor<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for FileCursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}
