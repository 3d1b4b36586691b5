//! The buffers that a listpack can lie in: an exact one, and one with room at its ends.

use std::ops::Range;

use super::listpack::HEADER_BYTES;
use crate::memory::defrag::Block;

pub trait Buffer: AsRef<[u8]> + From<Vec<u8>> {
    /// Gives `part` a new length, keeping what lies around it, and returns the whole.
    fn resize_part(&mut self, part: Range<usize>, len: usize) -> &mut [u8];
}

impl Buffer for Box<[u8]> {
    #[inline]
    fn resize_part(&mut self, part: Range<usize>, len: usize) -> &mut [u8] {
        if len != part.len() {
            let mut bytes = std::mem::take(self).into_vec();
            bytes.reserve_exact(len.saturating_sub(part.len()));
            move_tail(&mut bytes, part, len);
            *self = bytes.into_boxed_slice();
        }
        self
    }
}

/// For a chunk of a list, where a push or a pop then moves only the header, and seldom allocates.
pub struct Roomy {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer for Roomy {
    #[inline]
    fn resize_part(&mut self, part: Range<usize>, len: usize) -> &mut [u8] {
        let (old_len, growth) = (self.as_ref().len(), len.saturating_sub(part.len()));
        let new_len = old_len + len - part.len();
        if part.start == HEADER_BYTES {
            if growth > self.start {
                self.repack(roomy_len(new_len) - old_len, 0);
            }
            // The caller rewrites the header.
            self.start = self.start + part.len() - len;
        } else {
            if growth > self.bytes.capacity() - self.bytes.len() {
                let is_at_end = part.end == old_len - 1;
                self.repack(0, if is_at_end { roomy_len(new_len) - old_len } else { growth });
            }
            move_tail(&mut self.bytes, self.start + part.start..self.start + part.end, len);
        }
        if new_len < self.bytes.capacity() / 4 {
            self.fit();
        }
        &mut self.bytes[self.start..]
    }
}

impl Roomy {
    /// Gives its room back, unless that is too little to matter.
    pub fn fit(&mut self) {
        if self.as_ref().len() < self.bytes.capacity() / 8 * 7 {
            self.repack(0, 0);
        }
    }

    pub fn block(&self) -> Block {
        Block::new(self.bytes.as_ptr().addr(), self.bytes.capacity())
    }

    #[cold]
    fn repack(&mut self, room_before: usize, room_after: usize) {
        let mut bytes = Vec::with_capacity(room_before + self.as_ref().len() + room_after);
        bytes.resize(room_before, 0);
        bytes.extend_from_slice(self.as_ref());
        *self = Roomy { bytes, start: room_before };
    }
}

impl Clone for Roomy {
    fn clone(&self) -> Roomy {
        self.as_ref().to_vec().into()
    }
}

impl From<Vec<u8>> for Roomy {
    fn from(mut bytes: Vec<u8>) -> Roomy {
        bytes.shrink_to_fit();
        Roomy { bytes, start: 0 }
    }
}

impl AsRef<[u8]> for Roomy {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

/// Chunks are limited to powers of two, so a full one has no room left over.
fn roomy_len(len: usize) -> usize {
    if len <= 64 * 1024 { len.next_power_of_two() } else { len }
}

#[inline]
fn move_tail(bytes: &mut Vec<u8>, part: Range<usize>, len: usize) {
    let (old_len, new_len) = (bytes.len(), bytes.len() + len - part.len());
    bytes.resize(new_len.max(old_len), 0);
    bytes.copy_within(part.end..old_len, part.start + len);
    bytes.truncate(new_len);
}
