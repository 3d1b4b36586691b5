//! Writes a snapshot of version 10.

use std::fmt::Display;
use std::io::{self, Write};

use crc_fast::Digest;

use super::{ACTIVE_TIMES, opcode};
use crate::config::{Settings, Victim};
use crate::rdb::lzf::Compressor;
use crate::rdb::write::{Sink, Writer};
use crate::rdb::{WRITTEN_VERSION, start_checksum, stream};
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::Entry;

const BUFFER_BYTES: usize = 64 * 1024;

/// A failure to write shows at the next key, or at the end.
pub struct FileWriter<W>(Writer<Output<W>>, Usages);

/// What is written of each key's use. As in Redis, it is what the eviction policy goes by.
struct Usages {
    victim: Option<Victim>,
    decay_minutes: u32,
    now: UnixMillis,
}

struct Output<W> {
    output: W,
    buffer: Vec<u8>,
    digest: Option<Digest>,
    compressor: Option<Compressor>,
    outcome: io::Result<()>,
}

impl<W: Write> FileWriter<W> {
    pub fn new(output: W, settings: &Settings) -> FileWriter<W> {
        let sink = Output {
            output,
            buffer: format!("REDIS{WRITTEN_VERSION:04}").into_bytes(),
            digest: settings.rdbchecksum.then(start_checksum),
            compressor: settings.rdbcompression.then(Compressor::default),
            outcome: Ok(()),
        };
        let (victim, decay_minutes) = (settings.maxmemory_policy.victim(), settings.lfu_decay_time);
        FileWriter(Writer { sink }, Usages { victim, decay_minutes, now: UnixMillis::now() })
    }

    pub fn aux(&mut self, name: &str, value: impl Display) {
        self.strings(opcode::AUX, &[name.as_bytes(), value.to_string().as_bytes()]);
    }

    pub fn library(&mut self, source: &[u8]) {
        self.strings(opcode::FUNCTION, &[source]);
    }

    /// Comes before the keys.
    pub fn database(&mut self, keys: u64, expiring: u64) {
        self.0.bytes(&[opcode::DATABASE, 0, opcode::SIZES]);
        self.0.length(keys);
        self.0.length(expiring);
    }

    pub fn entry(&mut self, entry: &Entry) -> io::Result<()> {
        if let Some(times) = stream::active_times(entry) {
            self.strings(opcode::AUX, &[ACTIVE_TIMES, &times]);
        }
        if let Some(deadline) = entry.deadline() {
            self.0.bytes(&[opcode::DEADLINE_MILLIS]);
            self.0.bytes(&deadline.0.to_le_bytes());
        }
        let Usages { victim, decay_minutes, now } = self.1;
        match victim {
            Some(Victim::LeastRecent) => {
                self.0.bytes(&[opcode::IDLE]);
                self.0.length(entry.usage().idle_time(now).as_secs());
            }
            Some(Victim::LeastFrequent) => {
                self.0.bytes(&[opcode::FREQUENCY, entry.usage().count(now, decay_minutes)])
            }
            _ => {}
        }
        self.0.bytes(&[crate::rdb::write::kind_of(entry)]);
        self.0.string(PagedBytes::Flat(entry.key()));
        self.0.contents(entry);
        std::mem::replace(&mut self.0.sink.outcome, Ok(()))
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.0.bytes(&[opcode::END]);
        self.0.sink.empty_buffer();
        let Output { mut output, digest, outcome, .. } = self.0.sink;
        outcome?;
        output.write_all(&digest.map_or(0, |digest| digest.finalize()).to_le_bytes())?;
        output.flush()
    }

    fn strings(&mut self, opcode: u8, strings: &[&[u8]]) {
        self.0.bytes(&[opcode]);
        strings.iter().for_each(|string| self.0.string(PagedBytes::Flat(string)));
    }
}

impl<W: Write> Output<W> {
    fn empty_buffer(&mut self) {
        if self.outcome.is_ok() {
            self.digest.iter_mut().for_each(|digest| digest.update(&self.buffer));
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
            self.empty_buffer();
        }
    }

    fn compress(&mut self, text: PagedBytes<'_>) -> Option<Vec<u8>> {
        self.compressor.as_mut()?.compress(text)
    }
}
