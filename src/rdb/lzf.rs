//! LZF, the compression of Redis's strings: runs of literal bytes, and references to earlier output.

use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes};

const LONGEST_LITERAL: usize = 32;
const LONGEST_REFERENCE: usize = 264;
const FARTHEST_REFERENCE: usize = 8192;
/// Shorter strings gain nothing, and the compressed form of longer ones would take much memory.
const WORTHWHILE_BYTES: std::ops::RangeInclusive<usize> = 21..=8 << 20;
const HASH_BITS: u32 = 12;

pub struct Compressor {
    /// Where each hash of four bytes was last seen. Every guess is checked, so the table need not be
    /// cleared between strings, which would cost more than compressing a short one.
    seen: Box<[u32; 1 << HASH_BITS]>,
    /// Left by a string that did not compress.
    spare: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Compressor {
        Compressor { seen: Box::new([0; 1 << HASH_BITS]), spare: Vec::new() }
    }
}

impl Compressor {
    /// `None` unless that saves space.
    pub fn compress(&mut self, text: PagedBytes<'_>) -> Option<Vec<u8>> {
        let mut output =
            WORTHWHILE_BYTES.contains(&text.len()).then(|| std::mem::take(&mut self.spare))?;
        output.clear();
        output.reserve(text.len() + text.len() / LONGEST_LITERAL + 1);
        text.pieces().for_each(|piece| self.append(piece, &mut output));
        if output.len() + 4 < text.len() {
            return Some(output);
        }
        self.spare = output;
        None
    }

    fn append(&mut self, input: &[u8], output: &mut Vec<u8>) {
        let word = |at: usize| Some(u32::from_le_bytes(*input.get(at..)?.first_chunk()?));
        let (mut at, mut done) = (0, 0);
        while let Some(here) = word(at) {
            let hash = here.wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS);
            let guess = std::mem::replace(&mut self.seen[hash as usize], at as u32) as usize;
            if guess >= at || at - guess > FARTHEST_REFERENCE || word(guess) != Some(here) {
                // Strides grow in bytes that do not compress.
                at += 1 + (at - done) / 32;
                continue;
            }
            let mut len = 4;
            while len + 4 <= LONGEST_REFERENCE && word(at + len) == word(guess + len) {
                // Both are `None` only past the end.
                if word(at + len).is_none() {
                    break;
                }
                len += 4;
            }
            while len < LONGEST_REFERENCE && input.get(at + len) == Some(&input[guess + len]) {
                len += 1;
            }
            literals(&input[done..at], output);
            let (run, distance) = (len - 2, at - guess - 1);
            output.push((run.min(7) << 5 | distance >> 8) as u8);
            output.extend(run.checked_sub(7).map(|extra| extra as u8));
            output.push(distance as u8);
            at += len;
            done = at;
        }
        literals(&input[done..], output);
    }
}

fn literals(bytes: &[u8], output: &mut Vec<u8>) {
    for run in bytes.chunks(LONGEST_LITERAL) {
        output.push(run.len() as u8 - 1);
        output.extend_from_slice(run);
    }
}

/// A reference of three bytes gives at most 264.
const MAX_RATIO: usize = 88;
/// Copying a fixed length, and cutting off what is too much, is quicker than copying a short run.
const STRIDE: usize = LONGEST_LITERAL;

/// `None` unless the input expands to exactly `len` bytes. Memory grows with what is produced.
pub fn expand(mut input: &[u8], len: usize) -> Option<Vec<u8>> {
    if len / MAX_RATIO > input.len() {
        return None;
    }
    let mut output = Vec::with_capacity(len.min(PAGE_BYTES) + STRIDE);
    while let Some(&control) = input.split_off_first() {
        let (run, low_bits) = (usize::from(control >> 5), usize::from(control & 31));
        if run == 0 {
            let (stride, end) = (input.first_chunk::<STRIDE>(), output.len() + low_bits + 1);
            match (input.split_off(..low_bits + 1)?, stride) {
                (_, Some(stride)) => output.extend_from_slice(stride),
                (literal, None) => output.extend_from_slice(literal),
            }
            output.truncate(end);
        } else {
            let extra = if run == 7 { *input.split_off_first()? } else { 0 };
            let distance = (low_bits << 8 | usize::from(*input.split_off_first()?)) + 1;
            let start = output.len().checked_sub(distance)?;
            let end = output.len() + run + usize::from(extra) + 2;
            if end - output.len() <= distance.min(STRIDE) {
                output.extend_from_slice(&[0; STRIDE]);
                let here = output.len() - STRIDE;
                output.copy_within(start..start + STRIDE, here);
                output.truncate(end);
            }
            // A reference may run into the bytes that it produces.
            while output.len() < end {
                let available = (output.len() - start).min(end - output.len());
                output.extend_from_within(start..start + available);
            }
        }
        if output.len() > len {
            return None;
        }
    }
    (output.len() == len).then_some(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_repeat_earlier_output() {
        assert_eq!(expand(b"\x01ab\xe0\x01\x01\x00c", 13).unwrap(), b"ababababababc");
    }

    #[test]
    fn what_is_compressed_expands_to_itself() {
        let (mut compressor, mut compressed_count) = (Compressor::default(), 0);
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (len, letters) = (random.usize(..100_000) >> random.u8(..12), random.u8(1..6));
            let bytes: Vec<u8> = (0..len).map(|_| random.u8(..letters)).collect();
            let pages = PagedBytes::Flat(&bytes).to_pages();
            let text =
                if random.bool() { PagedBytes::Flat(&bytes) } else { PagedBytes::Paged(&pages) };
            let Some(compressed) = compressor.compress(text) else { continue };
            assert!(expand(&compressed, len) == Some(bytes), "seed {seed}");
            compressed_count += 1;
        }
        assert!(compressed_count > 200);
    }

    #[test]
    fn the_tightest_compression_is_read() {
        let input = [&b"\x00a"[..], &b"\xe0\xff\x00".repeat(1000)].concat();
        assert!(expand(&input, 264_001).unwrap() == [b'a'; 264_001]);
    }

    #[test]
    fn damage_is_refused() {
        assert_eq!(expand(b"\x05ab", 6), None);
        assert_eq!(expand(b"\x00a\x20\x01", 4), None);
        assert_eq!(expand(b"\x00a", usize::MAX), None);
    }
}
