//! LZF, the compression of strings in RDB. The data is a sequence of literal runs and references to
//! earlier output.
//!
//! ```text
//! 000lllll byte...             a literal run of l + 1 bytes
//! lllddddd dddddddd            a reference of l + 2 bytes, from d + 1 bytes back
//! 111ddddd llllllll dddddddd   a reference of l + 9 bytes, from d + 1 bytes back
//! ```

use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes, Pages};

const LONGEST_LITERAL: usize = 32;
const LONGEST_REFERENCE: usize = 264;
const FARTHEST_REFERENCE: usize = 8192;
/// The lengths of the strings that are compressed. Shorter ones gain nothing, and the compressed
/// form of longer ones would take much memory.
const WORTHWHILE_BYTES: std::ops::RangeInclusive<usize> = 21..=8 << 20;
const HASH_BITS: u32 = 12;

/// The state that is reused from one string to the next.
pub struct Compressor {
    /// Where each hash of four bytes was last seen. Every guess is checked, so the table need not be
    /// cleared between strings, which would cost more than compressing a short one.
    seen: Box<[u32; 1 << HASH_BITS]>,
    /// The output buffer of the last string that did not compress, for reuse.
    spare: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Compressor {
        Compressor { seen: Box::new([0; 1 << HASH_BITS]), spare: Vec::new() }
    }
}

impl Compressor {
    /// Returns the compressed string, or `None` if that would not save space.
    pub fn compress(&mut self, string: PagedBytes<'_>) -> Option<Vec<u8>> {
        if !WORTHWHILE_BYTES.contains(&string.len()) {
            return None;
        }
        let mut output = std::mem::take(&mut self.spare);
        output.clear();
        output.reserve(string.len() + string.len() / LONGEST_LITERAL + 1);
        for piece in string.pieces() {
            self.append(piece, &mut output);
        }
        if output.len() + 4 < string.len() {
            return Some(output);
        }
        self.spare = output;
        None
    }

    /// Compresses one contiguous piece onto the end of `output`.
    fn append(&mut self, input: &[u8], output: &mut Vec<u8>) {
        let four_bytes = |at: usize| Some(u32::from_le_bytes(*input.get(at..)?.first_chunk()?));
        let mut at = 0;
        // The input before this offset has been encoded.
        let mut done = 0;
        while let Some(here) = four_bytes(at) {
            let hash = here.wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS);
            let guess = std::mem::replace(&mut self.seen[hash as usize], at as u32) as usize;
            if guess >= at || at - guess > FARTHEST_REFERENCE || four_bytes(guess) != Some(here) {
                // Take longer steps, the longer nothing has matched.
                at += 1 + (at - done) / 32;
                continue;
            }
            let mut len = 4;
            while len + 4 <= LONGEST_REFERENCE && four_bytes(at + len) == four_bytes(guess + len) {
                // Both are `None` only past the end.
                if four_bytes(at + len).is_none() {
                    break;
                }
                len += 4;
            }
            while len < LONGEST_REFERENCE && input.get(at + len) == Some(&input[guess + len]) {
                len += 1;
            }
            push_literals(&input[done..at], output);
            let run = len - 2;
            let distance = at - guess - 1;
            output.push((run.min(7) << 5 | distance >> 8) as u8);
            if run >= 7 {
                output.push((run - 7) as u8);
            }
            output.push(distance as u8);
            at += len;
            done = at;
        }
        push_literals(&input[done..], output);
    }
}

fn push_literals(bytes: &[u8], output: &mut Vec<u8>) {
    for run in bytes.chunks(LONGEST_LITERAL) {
        output.push(run.len() as u8 - 1);
        output.extend_from_slice(run);
    }
}

/// The highest possible compression ratio: a reference of three bytes gives at most 264.
const MAX_RATIO: u64 = 88;
/// The length of a fixed copy. Copying this much and truncating the excess is quicker than copying
/// a short run of variable length.
const STRIDE: usize = LONGEST_LITERAL;

/// Returns whether any data of `compressed_len` bytes can give `len` bytes.
pub fn can_expand(compressed_len: u64, len: u64) -> bool {
    len / MAX_RATIO <= compressed_len
}

/// Decompresses `input`, or returns `None` unless it gives exactly `len` bytes. Memory grows with
/// the output, so a false `len` cannot exhaust it.
pub fn decompress(input: &[u8], len: usize) -> Option<Vec<u8>> {
    expand(input, len, |_| 0)
}

/// Decompresses as [`decompress`] does, but into pages, so that a huge string is never held twice.
pub fn decompress_to_pages(input: &[u8], len: usize) -> Option<Pages> {
    let mut pages = Pages::default();
    let rest = expand(input, len, |output| {
        if output.len() < PAGE_BYTES + FARTHEST_REFERENCE {
            return 0;
        }
        pages.append(&output[..PAGE_BYTES]);
        output.drain(..PAGE_BYTES);
        PAGE_BYTES
    })?;
    pages.append(&rest);
    Some(pages)
}

/// Decompresses `len` bytes. After each step `spill` may take bytes that no reference can reach off
/// the front of the output, and returns how many. The result is what it has left.
fn expand(
    mut input: &[u8],
    mut len: usize,
    mut spill: impl FnMut(&mut Vec<u8>) -> usize,
) -> Option<Vec<u8>> {
    if !can_expand(input.len() as u64, len as u64) {
        return None;
    }
    let mut output = Vec::with_capacity(len.min(PAGE_BYTES) + STRIDE);
    while let Some(&control) = input.split_off_first() {
        let run = usize::from(control >> 5);
        let low_bits = usize::from(control & 31);
        if run == 0 {
            let stride = input.first_chunk::<STRIDE>();
            let literal = input.split_off(..low_bits + 1)?;
            let end = output.len() + literal.len();
            match stride {
                Some(stride) => output.extend_from_slice(stride),
                None => output.extend_from_slice(literal),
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
        len -= spill(&mut output);
    }
    (output.len() == len).then_some(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_repeat_earlier_output() {
        assert_eq!(decompress(b"\x01ab\xe0\x01\x01\x00c", 13).unwrap(), b"ababababababc");
    }

    #[test]
    fn what_is_compressed_expands_to_itself() {
        let mut compressor = Compressor::default();
        let mut compressed_count = 0;
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let len = random.usize(..100_000) >> random.u8(..12);
            let letters = random.u8(1..6);
            let bytes: Vec<u8> = (0..len).map(|_| random.u8(..letters)).collect();
            let pages = PagedBytes::Flat(&bytes).to_pages();
            let string =
                if random.bool() { PagedBytes::Flat(&bytes) } else { PagedBytes::Paged(&pages) };
            let Some(compressed) = compressor.compress(string) else { continue };
            let pages = decompress_to_pages(&compressed, len).unwrap();
            assert!(PagedBytes::Paged(&pages).contiguous() == bytes, "seed {seed}");
            assert!(decompress(&compressed, len) == Some(bytes), "seed {seed}");
            compressed_count += 1;
        }
        assert!(compressed_count > 200);
    }

    #[test]
    fn the_tightest_compression_is_read() {
        let input = [&b"\x00a"[..], &b"\xe0\xff\x00".repeat(1000)].concat();
        assert!(decompress(&input, 264_001).unwrap() == [b'a'; 264_001]);
    }

    #[test]
    fn damage_is_refused() {
        assert_eq!(decompress(b"\x05ab", 6), None);
        assert_eq!(decompress(b"\x00a\x20\x01", 4), None);
        assert_eq!(decompress(b"\x00a", usize::MAX), None);
    }
}
