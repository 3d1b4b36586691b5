//! Buffered input that knows its offset and the checksum of what was consumed.

use std::io::{self, BufRead, Read};

use crc_fast::Digest;

use super::start_checksum;

const BUFFER_BYTES: usize = 64 * 1024;

/// A buffered reader that tracks its offset and a running CRC-64.
pub struct Source<R> {
    input: R,
    buffer: Box<[u8]>,
    /// The offset of the buffer's first byte.
    start: u64,
    consumed: usize,
    filled: usize,
    /// The checksum of all input before the buffer. It is `None` once it has been taken.
    digest: Option<Digest>,
    /// The IO error that ended the input early. The decoders see only a value that is cut off.
    pub failure: Option<io::Error>,
}

impl<R: Read> Source<R> {
    pub fn new(input: R) -> Source<R> {
        Source {
            input,
            buffer: vec![0; BUFFER_BYTES].into(),
            start: 0,
            consumed: 0,
            filled: 0,
            digest: Some(start_checksum()),
            failure: None,
        }
    }

    /// Returns the number of bytes consumed so far.
    pub fn offset(&self) -> u64 {
        self.start + self.consumed as u64
    }

    /// Returns the checksum of all consumed input, and stops computing it.
    pub fn take_checksum(&mut self) -> Option<u64> {
        let mut digest = self.digest.take()?;
        digest.update(&self.buffer[..self.consumed]);
        Some(digest.finalize())
    }

    #[cold]
    fn refill(&mut self) {
        if let Some(digest) = &mut self.digest {
            digest.update(&self.buffer[..self.filled]);
        }
        self.start = self.offset();
        self.consumed = 0;
        self.filled = 0;
        while self.failure.is_none() {
            match self.input.read(&mut self.buffer) {
                Ok(count) => {
                    self.filled = count;
                    return;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => self.failure = Some(error),
            }
        }
    }
}

impl<R: Read> Read for Source<R> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl<R: Read> BufRead for Source<R> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.filled {
            self.refill();
        }
        Ok(&self.buffer[self.consumed..self.filled])
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        self.consumed += count;
    }
}
