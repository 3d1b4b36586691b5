//! A run of bytes that grows at its end and is cut at its start. Large values are shared, not copied.

use std::collections::VecDeque;

use bytes::Bytes;

/// Bounds what is ever copied in one step.
const PIECE_BYTES: usize = 16 * 1024;

/// Places are counted from the first byte that was ever written.
#[derive(Default)]
pub struct RespBuf {
    /// Each with the place of its first byte.
    pieces: VecDeque<(u64, Bytes)>,
    tail: Vec<u8>,
    tail_start: u64,
}

impl RespBuf {
    pub fn starting_at(place: u64) -> RespBuf {
        RespBuf { tail_start: place, ..RespBuf::default() }
    }

    pub fn start(&self) -> u64 {
        self.pieces.front().map_or(self.tail_start, |(start, _)| *start)
    }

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

    pub fn share(&mut self, piece: Bytes) {
        self.seal_tail();
        self.push(piece);
    }

    #[inline]
    pub fn append(&mut self, other: &RespBuf) {
        other.pieces.iter().for_each(|(_, piece)| self.share(piece.clone()));
        self.write(&other.tail);
    }

    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().map(|(_, piece)| &piece[..]).chain([&self.tail[..]])
    }

    /// The next bytes from `place` on, which lies between the start and the end.
    pub fn piece_at(&self, place: u64) -> Bytes {
        if place >= self.tail_start {
            return Bytes::copy_from_slice(&self.tail[(place - self.tail_start) as usize..]);
        }
        let (start, piece) = &self.pieces[self.pieces.partition_point(|it| it.0 <= place) - 1];
        piece.slice((place - start) as usize..)
    }

    /// Drops the whole pieces before `place`.
    pub fn cut(&mut self, place: u64) {
        while self.pieces.front().is_some_and(|(start, piece)| start + piece.len() as u64 <= place)
        {
            self.pieces.pop_front();
        }
    }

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
    fn a_tape_gives_back_what_was_written_from_any_place_that_it_keeps() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut tape, mut model, mut kept_from) = (RespBuf::default(), Vec::new(), 0);
            for step in 0..100 {
                let bytes = vec![step; random.usize(1..PIECE_BYTES) >> random.u8(..8) | 1];
                let mut other = RespBuf::starting_at(7);
                match random.bool() {
                    true => other.write(&bytes),
                    false => other.share(bytes.clone().into()),
                }
                tape.append(&other);
                model.extend(bytes);
                if random.u8(..9) == 0 {
                    kept_from = random.usize(kept_from..model.len());
                    tape.cut(kept_from as u64);
                }
                let place = random.usize(kept_from..model.len());
                let piece = tape.piece_at(place as u64);
                assert!(!piece.is_empty() && model[place..].starts_with(&piece), "seed {seed}");
            }
            assert!(tape.slices().collect::<Vec<_>>().concat() == model[tape.start() as usize..]);
        }
    }
}
