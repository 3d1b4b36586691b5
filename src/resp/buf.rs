//! The buffer in which encoded commands wait for replicas, the append-only file or another node.

use std::collections::VecDeque;

use bytes::Bytes;

/// The tail is sealed into a piece at this size, which bounds what is ever copied in one step.
const PIECE_BYTES: usize = 16 * 1024;

/// A queue of bytes that grows at its end and is trimmed at its start. Large values are shared, not
/// copied.
///
/// Offsets count from the first byte that was ever written, so trimming does not change them.
#[derive(Default)]
pub struct RespBuf {
    /// The sealed pieces, each with the offset of its first byte.
    pieces: VecDeque<(u64, Bytes)>,
    /// The latest bytes, which follow the pieces.
    tail: Vec<u8>,
    tail_start: u64,
}

impl RespBuf {
    /// Returns an empty buffer whose first byte will have `offset`.
    pub fn starting_at(offset: u64) -> RespBuf {
        RespBuf { tail_start: offset, ..RespBuf::default() }
    }

    /// Returns the offset of the first byte that is kept.
    pub fn start(&self) -> u64 {
        self.pieces.front().map_or(self.tail_start, |(start, _)| *start)
    }

    /// Returns the offset that the next byte will have.
    pub fn end(&self) -> u64 {
        self.tail_start + self.tail.len() as u64
    }

    pub fn len(&self) -> u64 {
        self.end() - self.start()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn write(&mut self, bytes: &[u8]) {
        if self.tail.len() + bytes.len() > PIECE_BYTES {
            self.seal_tail();
        }
        self.tail.extend_from_slice(bytes);
    }

    /// Appends `piece` without copying it.
    pub fn share(&mut self, piece: Bytes) {
        self.seal_tail();
        self.push(piece);
    }

    /// Appends all of `other`, sharing its pieces and copying its tail.
    #[inline]
    pub fn append(&mut self, other: &RespBuf) {
        for (_, piece) in &other.pieces {
            self.share(piece.clone());
        }
        self.write(&other.tail);
    }

    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().map(|(_, piece)| &piece[..]).chain([&self.tail[..]])
    }

    /// Returns the bytes from `offset` to the end of its piece. `offset` must lie between the start
    /// and the end.
    pub fn piece_at(&self, offset: u64) -> Bytes {
        if offset >= self.tail_start {
            return Bytes::copy_from_slice(&self.tail[(offset - self.tail_start) as usize..]);
        }
        let index = self.pieces.partition_point(|(start, _)| *start <= offset) - 1;
        let (start, piece) = &self.pieces[index];
        piece.slice((offset - start) as usize..)
    }

    /// Drops the pieces that lie wholly before `offset`.
    pub fn trim_to(&mut self, offset: u64) {
        while self.pieces.front().is_some_and(|(start, piece)| start + piece.len() as u64 <= offset)
        {
            self.pieces.pop_front();
        }
    }

    /// Drops all bytes. Offsets go on from the old end.
    pub fn clear(&mut self) {
        self.tail_start = self.end();
        self.pieces.clear();
        self.tail.clear();
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.push(Bytes::copy_from_slice(&self.tail));
            self.tail.clear();
        }
    }

    fn push(&mut self, piece: Bytes) {
        let start = self.tail_start;
        self.tail_start += piece.len() as u64;
        self.pieces.push_back((start, piece));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_gives_back_what_was_written_from_any_offset_that_it_keeps() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut buf = RespBuf::default();
            let mut model = Vec::new();
            let mut kept_from = 0;
            for step in 0..100 {
                let bytes = vec![step; random.usize(1..PIECE_BYTES) >> random.u8(..8) | 1];
                let mut other = RespBuf::starting_at(7);
                if random.bool() {
                    other.write(&bytes);
                } else {
                    other.share(bytes.clone().into());
                }
                buf.append(&other);
                model.extend(bytes);
                if random.u8(..9) == 0 {
                    kept_from = random.usize(kept_from..model.len());
                    buf.trim_to(kept_from as u64);
                }
                let offset = random.usize(kept_from..model.len());
                let piece = buf.piece_at(offset as u64);
                assert!(!piece.is_empty() && model[offset..].starts_with(&piece), "seed {seed}");
            }
            assert!(buf.slices().collect::<Vec<_>>().concat() == model[buf.start() as usize..]);
        }
    }
}
