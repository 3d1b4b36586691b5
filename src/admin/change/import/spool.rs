//! A queue of bytes in a temporary file. A shard's stream waits there until it is applied, so it
//! takes memory neither here nor in the source's output buffer.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// A queue of the bytes of a replication stream. Its offsets are the stream's.
pub struct Spool {
    file: File,
    /// The offset of the file's first byte.
    start: u64,
    /// The offset of the next byte to be taken.
    taken: u64,
    /// The offset of the next byte to be added.
    end: u64,
}

impl Spool {
    pub fn starting_at(offset: u64) -> io::Result<Spool> {
        Ok(Spool { file: tempfile::tempfile()?, start: offset, taken: offset, end: offset })
    }

    pub fn taken(&self) -> u64 {
        self.taken
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn add(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.end - self.start)?;
        self.end += bytes.len() as u64;
        Ok(())
    }

    /// Moves up to `max_bytes` to the end of `buffer`, and returns how many that were. The file is
    /// emptied whenever all of it has been taken.
    pub fn take(&mut self, buffer: &mut Vec<u8>, max_bytes: u64) -> io::Result<usize> {
        let count = max_bytes.min(self.end - self.taken) as usize;
        if count == 0 {
            return Ok(0);
        }
        let old_len = buffer.len();
        buffer.resize(old_len + count, 0);
        self.file.read_exact_at(&mut buffer[old_len..], self.taken - self.start)?;
        self.taken += count as u64;
        if self.taken == self.end {
            self.file.set_len(0)?;
            self.start = self.end;
        }
        Ok(count)
    }
}
