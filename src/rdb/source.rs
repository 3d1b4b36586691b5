//! Buffered input that knows its offset and the checksum of what was consumed.

use std::io::{self, BufRead, Read};

use crc_fast::Digest;

use super::start_checksum;

const BUFFER_BYTES: usize = 64 * 1024;

pub struct Source<R> {
    input: R,
    buffer: Box<[u8]>,
    /// The offset of the buffer's first byte.
    start: u64,
    consumed: usize,
    filled: usize,
    /// Of all before the buffer, until it is asked for.
    digest: Option<Digest>,
    /// Why the input ended early. To the decoders, that looks like a value that is cut off.
    pub failure: Option<io::Error>,
}

impl<R: Read> Source<R> {
    pub fn new(input: R) -> Source<R> {
        let (buffer, digest) = (vec![0; BUFFER_BYTES].into(), Some(start_checksum()));
        Source { input, buffer, start: 0, consumed: 0, filled: 0, digest, failure: None }
    }

    pub fn offset(&self) -> u64 {
        self.start + self.consumed as u64
    }

    /// Of all that was consumed. Nothing is summed from then on.
    pub fn take_checksum(&mut self) -> Option<u64> {
        let mut digest = self.digest.take()?;
        digest.update(&self.buffer[..self.consumed]);
        Some(digest.finalize())
    }

    #[cold]
    fn refill(&mut self) {
        self.digest.iter_mut().for_each(|digest| digest.update(&self.buffer[..self.filled]));
        (self.start, self.consumed, self.filled) = (self.offset(), 0, 0);
        while self.failure.is_none() {
            match self.input.read(&mut self.buffer) {
                Ok(count) => return self.filled = count,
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
