//! Writes a snapshot.

use std::fmt::Display;
use std::io::{self, Write};

use crc_fast::Digest;

use super::{ACTIVE_TIMES, PEER_IMPORT, STREAM_EXTRAS, opcode};
use crate::config::{RdbOptions, Victim};
use crate::rdb::lzf::Compressor;
use crate::rdb::stream_extras::{Extras, stream_with_extras};
use crate::rdb::write::{Sink, Writer, kind_of};
use crate::rdb::{Format, PeerImport, start_checksum, stream};
use crate::slot::Database;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::Entry;

const BUFFER_BYTES: usize = 64 * 1024;

/// A writer of a snapshot. An IO error is reported by the next call of `entry`, or by `finish`.
pub struct FileWriter<W> {
    writer: Writer<Output<W>>,
    /// What the eviction policy goes by. As in Redis, it decides whether each key is saved with its
    /// idle time, with its LFU counter or with neither.
    victim: Option<Victim>,
    lfu_decay_minutes: u32,
    now: UnixMillis,
    /// The database that was selected last.
    database: Option<Database>,
}

/// A [`Sink`] that buffers, checksums and compresses.
struct Output<W> {
    output: W,
    buffer: Vec<u8>,
    digest: Option<Digest>,
    compressor: Option<Compressor>,
    /// The first IO error that has not been reported. While there is one, nothing is written.
    outcome: io::Result<()>,
}

impl<W: Write> FileWriter<W> {
    /// Starts a snapshot in `format`, which must hold all the entries.
    pub fn new(output: W, format: Format, options: RdbOptions) -> FileWriter<W> {
        let sink = Output {
            output,
            buffer: format.file_header().into_bytes(),
            digest: options.checksum.then(start_checksum),
            compressor: options.compression.then(Compressor::default),
            outcome: Ok(()),
        };
        FileWriter {
            writer: Writer { sink, format },
            victim: options.maxmemory_policy.victim(),
            lfu_decay_minutes: options.lfu_decay_minutes,
            now: UnixMillis::now(),
            database: None,
        }
    }

    /// Writes an AUX field.
    pub fn aux(&mut self, name: &str, value: impl Display) {
        self.strings(opcode::AUX, &[name.as_bytes(), value.to_string().as_bytes()]);
    }

    /// Writes a move that is under way. It must precede the keys.
    pub fn peer_import(&mut self, import: &PeerImport) {
        self.strings(opcode::AUX, &[PEER_IMPORT, &import.encode()]);
    }

    /// Writes the source of a function library.
    pub fn library(&mut self, source: &[u8]) {
        self.strings(opcode::FUNCTION, &[source]);
    }

    /// Selects a database, and gives its numbers of keys and of keys with a deadline. It must
    /// precede the database's keys.
    pub fn database(&mut self, database: Database, keys: u64, expiring: u64) {
        self.select(database);
        self.writer.bytes(&[opcode::SIZES]);
        self.writer.length(keys);
        self.writer.length(expiring);
    }

    /// Makes `database` that of the keys that follow.
    #[inline]
    pub fn select(&mut self, database: Database) {
        if self.database.replace(database) != Some(database) {
            self.writer.bytes(&[opcode::DATABASE]);
            self.writer.length(database.index() as u64);
        }
    }

    /// Writes a key with its value, deadline and eviction data.
    pub fn entry(&mut self, entry: &Entry) -> io::Result<()> {
        // The newest format has its own places for these two.
        if self.writer.format != Format::Redis14 {
            if let Some(times) = stream::active_times(entry) {
                self.strings(opcode::AUX, &[ACTIVE_TIMES, &times]);
            }
            if let Some(stream) = stream_with_extras(entry) {
                self.strings(opcode::AUX, &[STREAM_EXTRAS, &Extras::encode(stream)]);
            }
        }
        if let Some(deadline) = entry.deadline() {
            self.writer.bytes(&[opcode::DEADLINE_MILLIS]);
            self.writer.bytes(&deadline.0.to_le_bytes());
        }
        match self.victim {
            Some(Victim::LeastRecent | Victim::LeastRecentlyModified) => {
                self.writer.bytes(&[opcode::IDLE]);
                self.writer.length(entry.usage().idle_time(self.now).as_secs());
            }
            Some(Victim::LeastFrequent) => {
                let count = entry.usage().lfu_count(self.now, self.lfu_decay_minutes);
                self.writer.bytes(&[opcode::FREQUENCY, count]);
            }
            _ => {}
        }
        self.writer.bytes(&[kind_of(entry, self.writer.format)]);
        self.writer.string(PagedBytes::Flat(entry.key()));
        self.writer.contents(entry);
        std::mem::replace(&mut self.writer.sink.outcome, Ok(()))
    }

    /// Writes the end marker and the checksum, and flushes the output.
    pub fn finish(mut self) -> io::Result<()> {
        self.writer.bytes(&[opcode::END]);
        self.writer.sink.flush_buffer();
        let Output { mut output, digest, outcome, .. } = self.writer.sink;
        outcome?;
        output.write_all(&digest.map_or(0, |digest| digest.finalize()).to_le_bytes())?;
        output.flush()
    }

    fn strings(&mut self, opcode: u8, strings: &[&[u8]]) {
        self.writer.bytes(&[opcode]);
        for string in strings {
            self.writer.string(PagedBytes::Flat(string));
        }
    }
}

impl<W: Write> Output<W> {
    fn flush_buffer(&mut self) {
        if self.outcome.is_ok() {
            if let Some(digest) = &mut self.digest {
                digest.update(&self.buffer);
            }
            self.outcome = self.output.write_all(&self.buffer);
        }
        self.buffer.clear();
    }
}

impl<W: Write> Sink for Output<W> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= BUFFER_BYTES {
            self.flush_buffer();
        }
    }

    fn compress(&mut self, string: PagedBytes<'_>) -> Option<Vec<u8>> {
        self.compressor.as_mut()?.compress(string)
    }
}
