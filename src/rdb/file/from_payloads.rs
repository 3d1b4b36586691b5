//! Writes a snapshot from DUMP payloads, without encoding them again. A payload is a record of a
//! snapshot that lacks only its key, except that a stream's extras come after it instead of before.

use std::io::{self, Seek, Write};

use super::{STREAM_EXTRAS, opcode};
use crate::rdb::Format;
use crate::rdb::format::file_header;
use crate::rdb::stream_extras::split_off_extras;
use crate::rdb::write::Writer;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;

/// A writer of a snapshot without a checksum, whose version is that of its newest payload.
pub struct PayloadWriter<W> {
    output: W,
    version: u16,
}

impl<W: Write + Seek> PayloadWriter<W> {
    pub fn new(mut output: W) -> io::Result<PayloadWriter<W>> {
        let version = Format::Redis10.version();
        output.write_all(file_header(version).as_bytes())?;
        Ok(PayloadWriter { output, version })
    }

    /// Writes the payload of FUNCTION DUMP.
    pub fn libraries(&mut self, payload: &[u8]) -> io::Result<()> {
        let records = self.strip_footer(payload)?;
        self.output.write_all(records)
    }

    /// Starts the keys of a database.
    pub fn database(&mut self, number: u64) -> io::Result<()> {
        let mut record = vec![opcode::DATABASE];
        encoder(&mut record).length(number);
        self.output.write_all(&record)
    }

    pub fn key(
        &mut self,
        key: &[u8],
        payload: &[u8],
        deadline: Option<UnixMillis>,
    ) -> io::Result<()> {
        let (&kind, mut value) =
            self.strip_footer(payload)?.split_first().ok_or_else(not_a_payload)?;
        let mut start = Vec::new();
        if let Some((stream, extras)) = split_off_extras(kind, value) {
            value = stream;
            start.push(opcode::AUX);
            encoder(&mut start).string(PagedBytes::Flat(STREAM_EXTRAS));
            encoder(&mut start).string(PagedBytes::Flat(extras));
        }
        if let Some(deadline) = deadline {
            start.push(opcode::DEADLINE_MILLIS);
            start.extend(deadline.0.to_le_bytes());
        }
        start.push(kind);
        encoder(&mut start).string(PagedBytes::Flat(key));
        self.output.write_all(&start)?;
        self.output.write_all(value)
    }

    /// Ends the snapshot, and returns the flushed output.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.write_all(&[opcode::END])?;
        self.output.write_all(&0u64.to_le_bytes())?;
        self.output.rewind()?;
        self.output.write_all(file_header(self.version).as_bytes())?;
        self.output.flush()?;
        Ok(self.output)
    }

    /// Notes a payload's version, and returns the bytes before it.
    fn strip_footer<'p>(&mut self, payload: &'p [u8]) -> io::Result<&'p [u8]> {
        let (body, &[low, high, ..]) =
            payload.split_last_chunk::<10>().ok_or_else(not_a_payload)?;
        self.version = self.version.max(u16::from_le_bytes([low, high]));
        Ok(body)
    }
}

fn encoder(buffer: &mut Vec<u8>) -> Writer<impl FnMut(&[u8])> {
    Writer { sink: |bytes: &[u8]| buffer.extend_from_slice(bytes), format: Format::Redis10 }
}

fn not_a_payload() -> io::Error {
    io::Error::other("a reply to DUMP is too short")
}
