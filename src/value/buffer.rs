//! The two kinds of storage for a listpack: a boxed slice of the exact size, and a buffer with
//! spare capacity at its ends.

use std::ops::Range;

use super::listpack::HEADER_BYTES;
use crate::memory::allocator::block_bytes;
use crate::memory::defrag::Defragger;

/// The storage of a listpack.
pub trait Buffer: AsRef<[u8]> + From<Vec<u8>> {
    /// Resizes `part` to `len` bytes, keeping the items around it, and returns the whole buffer.
    /// The caller must then fill the part and rewrite the header.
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

/// A buffer that can grow at either end, for a chunk of a list. A push or a pop moves no other
/// item, and seldom allocates.
pub struct GrowableBuffer {
    bytes: Vec<u8>,
    /// The offset of the listpack in `bytes`. What comes before it is spare.
    start: usize,
}

impl Buffer for GrowableBuffer {
    #[inline]
    fn resize_part(&mut self, part: Range<usize>, len: usize) -> &mut [u8] {
        let old_len = self.as_ref().len();
        let growth = len.saturating_sub(part.len());
        let new_len = old_len + len - part.len();
        if part.start == HEADER_BYTES {
            if growth > self.start {
                self.reallocate(capacity_for(new_len) - old_len, 0);
            }
            // The caller rewrites the header.
            self.start = self.start + part.len() - len;
        } else {
            if growth > self.bytes.capacity() - self.bytes.len() {
                let is_at_end = part.end == old_len - 1;
                let spare = if is_at_end { capacity_for(new_len) - old_len } else { growth };
                self.reallocate(0, spare);
            }
            move_tail(&mut self.bytes, self.start + part.start..self.start + part.end, len);
        }
        if new_len < self.bytes.capacity() / 4 {
            self.fit();
        }
        &mut self.bytes[self.start..]
    }
}

impl GrowableBuffer {
    /// Frees the spare capacity, unless there is too little to matter.
    pub fn fit(&mut self) {
        if self.as_ref().len() < self.bytes.capacity() / 8 * 7 {
            self.reallocate(0, 0);
        }
    }

    /// Returns the size of the allocation, with its spare capacity.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        block_bytes(self.bytes.capacity())
    }

    pub fn relocate(&mut self, defragger: &mut Defragger) {
        defragger.visit(&mut self.bytes);
    }

    #[cold]
    fn reallocate(&mut self, spare_before: usize, spare_after: usize) {
        let mut bytes = Vec::with_capacity(spare_before + self.as_ref().len() + spare_after);
        bytes.resize(spare_before, 0);
        bytes.extend_from_slice(self.as_ref());
        *self = GrowableBuffer { bytes, start: spare_before };
    }
}

impl Clone for GrowableBuffer {
    fn clone(&self) -> GrowableBuffer {
        self.as_ref().to_vec().into()
    }
}

impl From<Vec<u8>> for GrowableBuffer {
    fn from(mut bytes: Vec<u8>) -> GrowableBuffer {
        bytes.shrink_to_fit();
        GrowableBuffer { bytes, start: 0 }
    }
}

impl AsRef<[u8]> for GrowableBuffer {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

/// Returns the capacity to allocate for `len` bytes. The size limit of a chunk is a power of two,
/// so a full chunk wastes nothing.
fn capacity_for(len: usize) -> usize {
    if len <= 64 * 1024 { len.next_power_of_two() } else { len }
}

/// Moves the bytes after `part` so that the part becomes `len` bytes long.
#[inline]
fn move_tail(bytes: &mut Vec<u8>, part: Range<usize>, len: usize) {
    let old_len = bytes.len();
    let new_len = old_len + len - part.len();
    bytes.resize(new_len.max(old_len), 0);
    bytes.copy_within(part.end..old_len, part.start + len);
    bytes.truncate(new_len);
}
