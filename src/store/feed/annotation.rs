//! The annotations that tell a restarted node which replication offset its append-only file holds.
//!
//! ```text
//! #REPL:<offset> <bytes>                              the same replid, role and database as before
//! #REPL:<offset> <bytes> <replid> <primary|replica> [<database>]
//! ```
//!
//! Each says that the commands before it give the data at that offset. Redis and Valkey skip such
//! lines. `bytes` is the size of the commands since the annotation before, or `-` if there was
//! none, and shows whether the file has been edited. A replid of zeros says that no offset is
//! counted. `database` is the one that the replication stream has selected, unless that is 0.
//!
//! A primary's offset rises by the size of each command, so it needs an annotation only when it
//! sends its replicas something else, such as PING. A replica may spell a command otherwise than
//! its primary, so it needs one after each batch. A node that has never taken part in replication
//! writes none.

use std::sync::atomic::Ordering::Relaxed;

use super::position::{ReplId, ReplOffset, ReplPosition};
use super::{Feed, State};
use crate::slot::Database;

const PREFIX: &str = "#REPL:";

/// The latest annotation in the AOF buffer.
#[derive(Clone, Copy)]
pub(super) struct Annotation {
    replid: ReplId,
    is_replica: bool,
    database: Database,
    /// The AOF offset just after it.
    aof_offset: u64,
}

impl Feed {
    /// Writes a full annotation, because what follows in the AOF buffer goes to a new file.
    pub fn annotate_new_file(&self) {
        let mut state = self.state.lock();
        state.last_annotation = None;
        state.admit_reader();
        self.annotate(&mut state);
    }

    /// Adds the current replication offset to the AOF buffer. The data must be exactly that of the
    /// offset.
    pub(super) fn annotate(&self, state: &mut State) {
        let (replid, offset) = match state.backlog.replid() {
            Some(replid) => (replid, state.repl_offset),
            None => (ReplId::NONE, ReplOffset(0)),
        };
        let last = state.last_annotation;
        let last_replid = last.map_or(ReplId::NONE, |last| last.replid);
        if replid == ReplId::NONE && last_replid == ReplId::NONE {
            return;
        }
        let Some(buffer) = &mut state.aof_buffer else { return };
        let is_replica = state.is_relaying;
        let bytes = last.map_or("-".into(), |last| (buffer.end() - last.aof_offset).to_string());
        let database = state.stream_database;
        let is_unchanged = last.is_some_and(|last| {
            last.replid == replid && last.is_replica == is_replica && last.database == database
        });
        let line = if is_unchanged {
            format!("{PREFIX}{offset} {bytes}\r\n")
        } else {
            let role = if is_replica { "replica" } else { "primary" };
            full_annotation(ReplPosition { replid, offset, database }, &bytes, role)
        };
        buffer.write(line.as_bytes());
        self.progress.aof_offset.store(buffer.end(), Relaxed);
        state.last_annotation =
            Some(Annotation { replid, is_replica, database, aof_offset: buffer.end() });
    }
}

impl ReplPosition {
    /// Returns the line that ends an AOF base made of commands, which holds the data at this
    /// position.
    pub fn annotation(&self) -> String {
        full_annotation(*self, "-", "replica")
    }
}

fn full_annotation(position: ReplPosition, bytes: &str, role: &str) -> String {
    let ReplPosition { replid, offset, database } = position;
    if database == Database::ZERO {
        format!("{PREFIX}{offset} {bytes} {replid} {role}\r\n")
    } else {
        format!("{PREFIX}{offset} {bytes} {replid} {role} {database}\r\n")
    }
}

/// The replication offset of the data in a node's files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StoredOffset {
    /// Another program wrote the files, or a version that did not annotate them.
    #[default]
    Unknown,
    /// The node had neither a primary nor a replica.
    Uncounted,
    At(ReplPosition),
}

impl StoredOffset {
    pub fn position(self) -> Option<ReplPosition> {
        match self {
            StoredOffset::At(position) => Some(position),
            StoredOffset::Unknown | StoredOffset::Uncounted => None,
        }
    }
}

/// Works out the offset of an append-only file while its parts are replayed.
#[derive(Default)]
pub struct OffsetReader {
    /// The latest offset that a snapshot or an annotation has stated.
    stated: StoredOffset,
    /// What stated that offset.
    source: Source,
    /// The size of the commands since the offset was stated.
    command_bytes: u64,
    /// The number of bytes of the current part that have been accounted for.
    file_offset: u64,
    /// Whether an annotation was damaged, or disagreed with the size of the commands before it.
    is_edited: bool,
}

/// What stated the offset, which decides the meaning of the commands after it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Source {
    #[default]
    Snapshot,
    Primary,
    Replica,
}

impl OffsetReader {
    /// Takes the snapshot that the first part starts with, and that is `len` bytes long.
    pub fn snapshot(&mut self, stated: StoredOffset, len: u64) {
        self.stated = stated;
        self.file_offset = len;
    }

    /// Takes an annotation of any kind, which starts at `start` in the current part.
    pub fn annotation(&mut self, line: &[u8], start: u64) {
        self.command_bytes += start - self.file_offset;
        self.file_offset = start + line.len() as u64;
        if let Some(fields) = line.strip_prefix(PREFIX.as_bytes())
            && self.restate(fields).is_none()
        {
            self.is_edited = true;
        }
    }

    /// Returns whether the first `len` bytes of the current part end in commands.
    pub fn has_commands_in_part(&self, len: u64) -> bool {
        len > self.file_offset
    }

    /// Ends the current part, of which `len` bytes were applied.
    pub fn end_part(&mut self, len: u64) {
        self.command_bytes += len.saturating_sub(self.file_offset);
        self.file_offset = 0;
    }

    /// Returns the offset of the data. One that is only nearly right gets a new random replid. It
    /// then still ranks the node among its replicas, but allows no partial sync. `selected` is the
    /// database of the last command that was replayed.
    pub fn finish(self, selected: Database) -> StoredOffset {
        let StoredOffset::At(stated) = self.stated else { return self.stated };
        let has_more = self.command_bytes > 0;
        if has_more && self.source == Source::Snapshot {
            return StoredOffset::Unknown;
        }
        let is_exact = !self.is_edited && (!has_more || self.source == Source::Primary);
        StoredOffset::At(ReplPosition {
            replid: if is_exact { stated.replid } else { ReplId::random() },
            offset: ReplOffset(stated.offset.0 + self.command_bytes),
            database: if has_more { selected } else { stated.database },
        })
    }

    /// Takes the offset from an annotation's fields. Returns `None` if they are damaged.
    fn restate(&mut self, fields: &[u8]) -> Option<()> {
        let mut fields = str::from_utf8(fields).ok()?.split_ascii_whitespace();
        let offset = u64::try_from(fields.next()?.parse::<i64>().ok()?).ok()?;
        let bytes = fields.next()?;
        if bytes != "-" && bytes.parse() != Ok(self.command_bytes) {
            self.is_edited = true;
        }
        let (replid, database) = match (fields.next(), self.stated) {
            (Some(replid), _) => {
                self.source = match fields.next()? {
                    "primary" => Source::Primary,
                    "replica" => Source::Replica,
                    _ => return None,
                };
                let number: u16 = fields.next().unwrap_or("0").parse().ok()?;
                (ReplId::parse(replid.as_bytes())?, Database::new(number)?)
            }
            (None, StoredOffset::At(last)) => (last.replid, last.database),
            (None, _) => return None,
        };
        self.stated = if replid == ReplId::NONE {
            StoredOffset::Uncounted
        } else {
            StoredOffset::At(ReplPosition { replid, offset: ReplOffset(offset), database })
        };
        self.command_bytes = 0;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::RespBuf;
    use crate::resp::cmd;

    const COMMAND: &[u8] = b"*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n";

    fn write(feed: &Feed, database: Database) {
        let mut uncommitted = crate::store::feed::Uncommitted::default();
        uncommitted.push(database, |buffer| buffer.write(COMMAND));
        feed.commit(&mut uncommitted);
    }

    fn drain(feed: &Feed, file: &mut Vec<u8>) {
        feed.drain_aof_buffer().0.slices().for_each(|bytes| file.extend(bytes));
    }

    fn read(file: &[u8]) -> StoredOffset {
        let mut reader = OffsetReader::default();
        let mut start = 0;
        let mut selected = Database::ZERO;
        let lines: Vec<_> = file.split_inclusive(|&byte| byte == b'\n').collect();
        for (number, line) in lines.iter().enumerate() {
            if line.starts_with(b"SELECT") {
                selected = Database::new(lines[number + 2][0] - b'0').unwrap();
            }
            if line.starts_with(b"#") {
                reader.annotation(line, start);
            }
            start += line.len() as u64;
        }
        reader.end_part(start);
        reader.finish(selected)
    }

    #[test]
    fn the_file_has_the_feeds_position_after_each_step() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let feed = Feed::new();
            let mut file = Vec::new();
            let mut is_replica = false;
            feed.start_aof_buffer();
            drop(feed.open_cursor_at_end());
            for _ in 0..100 {
                let database = Database::new(random.u8(..3)).unwrap();
                match random.u8(..10) {
                    0 => feed.shift_replid(ReplId::random()),
                    1 => feed.restart_at(None),
                    2 | 3 => drop(feed.open_cursor_at_end()),
                    4 => _ = feed.tell_replicas(&cmd!["PING"], || true),
                    5 => file.extend(b"#TS:1\r\n"),
                    6 => {
                        is_replica = !is_replica;
                        feed.shift_replid(ReplId::random());
                        feed.set_relaying(is_replica);
                    }
                    _ if is_replica => {
                        write(&feed, database);
                        let mut sent = RespBuf::default();
                        sent.push_command(&cmd!["INCRBY", "n", "1"]);
                        feed.relay(&sent, Database::new(random.u8(..3)).unwrap());
                    }
                    _ => write(&feed, database),
                }
                drain(&feed, &mut file);
                let expected = feed.position().map_or(StoredOffset::Uncounted, StoredOffset::At);
                assert_eq!(read(&file), expected, "seed {seed}");
            }
        }
    }

    #[test]
    fn an_edited_file_or_a_replicas_torn_batch_keeps_its_offset_but_not_its_replid() {
        let replid = ReplId::random();
        for (rest, offset) in [("primary\r\n#REPL:150 21\r\n", 150), ("replica\r\n*1\r\n", 104)] {
            let file = format!("#REPL:100 - {replid} {rest}");
            let StoredOffset::At(found) = read(file.as_bytes()) else { panic!("{file}") };
            assert_eq!(found.offset, ReplOffset(offset));
            assert_ne!(found.replid, replid);
        }
    }

    #[test]
    fn a_snapshots_offset_says_nothing_of_commands_that_were_appended_without_annotations() {
        let stated = StoredOffset::At(ReplPosition {
            replid: ReplId::random(),
            offset: ReplOffset(7),
            database: Database::ZERO,
        });
        for (appended, expected) in [(0, stated), (21, StoredOffset::Unknown)] {
            let mut reader = OffsetReader::default();
            reader.snapshot(stated, 90);
            reader.end_part(90);
            reader.end_part(appended);
            assert_eq!(reader.finish(Database::ZERO), expected);
        }
    }
}
