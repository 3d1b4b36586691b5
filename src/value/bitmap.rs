//! Bit operations on strings. Bit 0 is the highest bit of the first byte, and bits past the end
//! read as zero.

use std::ops::Range;

use super::Entry;
use crate::util::paged_bytes::{PAGE_BYTES, PagedBuf, PagedBytes};

/// Reads up to 64 bits as a number. The first bit is the most significant.
pub fn read(string: PagedBytes<'_>, bits: Range<usize>) -> u64 {
    (load_bytes(string, &bits) << (bits.start % 8) >> (128 - bits.len())) as u64
}

/// Writes the low bits of `number` into a string, padding the string with zeros as needed.
pub fn write(entry: &mut Entry, bits: Range<usize>, number: u64) {
    let old = load_bytes(entry.string().expect("the caller checked the type"), &bits);
    let shifted = |number: u64| u128::from(number) << (128 - bits.len()) >> (bits.start % 8);
    let new = old & !shifted(u64::MAX) | shifted(number);
    let bytes = byte_range(&bits);
    entry.write_string(bytes.start, PagedBytes::Flat(&new.to_be_bytes()[..bytes.len()]));
}

/// Counts the set bits in a range, which must lie within the string.
pub fn count_ones(string: PagedBytes<'_>, bits: Range<usize>) -> usize {
    let (head, bytes, tail) = split(bits);
    let in_whole_bytes: usize = string.slice(bytes).map(count_ones_in_bytes).sum();
    let at_the_edges = head.chain(tail).filter(|&at| is_set(string, at)).count();
    in_whole_bytes + at_the_edges
}

fn count_ones_in_bytes(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks();
    let words = words.iter().map(|word| u64::from_ne_bytes(*word));
    let rest = rest.iter().map(|&byte| u64::from(byte));
    words.chain(rest).map(|word| word.count_ones() as usize).sum()
}

/// Returns the position of the first bit that equals `wanted`. The range must lie within the
/// string.
pub fn find(string: PagedBytes<'_>, bits: Range<usize>, wanted: bool) -> Option<usize> {
    let unwanted = [if wanted { 0 } else { 0xff }; 16];
    let search = |mut bits: Range<usize>| bits.find(|&at| is_set(string, at) == wanted);
    let (head, bytes, _) = split(bits.clone());
    if let Some(position) = search(head.clone()) {
        return Some(position);
    }
    // Skip the bytes that cannot hold the bit: 16 at a time, and then one at a time.
    let mut start = head.end;
    for piece in string.slice(bytes) {
        let blocks = piece.as_chunks().0.iter().take_while(|block| **block == unwanted).count();
        let rest = &piece[blocks * unwanted.len()..];
        let unskipped = rest.iter().skip_while(|byte| **byte == unwanted[0]).count();
        start += 8 * (piece.len() - unskipped);
        if unskipped > 0 {
            break;
        }
    }
    search(start..bits.end)
}

pub fn is_set(string: PagedBytes<'_>, at: usize) -> bool {
    read(string, at..at + 1) == 1
}

/// An operation of BITOP.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    Not,
    /// The bits of the first source that no other has.
    Diff,
    /// The bits of the other sources that the first lacks.
    Diff1,
    /// The bits of the first source that some other has too.
    AndOr,
    /// The bits that exactly one source has.
    One,
}

/// Applies BITOP to `sources`, a page at a time. The result is as long as the longest source.
pub fn combine(operator: Operator, sources: &[PagedBytes<'_>]) -> PagedBuf {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let mut result = PagedBuf::default();
    let mut page = Vec::new();
    // These are the bits that more than one source has, for `One`.
    let mut repeated = Vec::new();
    for start in (0..len).step_by(PAGE_BYTES) {
        use Operator::*;
        let bytes = start..len.min(start + PAGE_BYTES);
        let mut pieces = sources.iter().map(|source| source.piece(clamp(*source, bytes.clone())));
        let first = pieces.next().unwrap_or_default();
        page.clear();
        if matches!(operator, Diff | Diff1 | AndOr) {
            page.resize(bytes.len(), 0);
            pieces.by_ref().for_each(|piece| merge(&mut page, piece, |own, other| own | other));
        } else {
            page.extend_from_slice(first);
            page.resize(bytes.len(), 0);
        }
        match operator {
            And => pieces.for_each(|piece| merge(&mut page, piece, |own, other| own & other)),
            Or => pieces.for_each(|piece| merge(&mut page, piece, |own, other| own | other)),
            Xor => pieces.for_each(|piece| merge(&mut page, piece, |own, other| own ^ other)),
            Not => page.iter_mut().for_each(|own| *own = !*own),
            Diff => merge(&mut page, first, |others, first| first & !others),
            Diff1 => merge(&mut page, first, |others, first| others & !first),
            AndOr => merge(&mut page, first, |others, first| first & others),
            One => {
                repeated.clear();
                repeated.resize(bytes.len(), 0);
                for piece in pieces {
                    for ((own, repeated), other) in page.iter_mut().zip(&mut repeated).zip(piece) {
                        *repeated |= *own & other;
                        *own |= other;
                    }
                }
                merge(&mut page, &repeated, |own, repeated| own & !repeated);
            }
        }
        result.append(&page);
    }
    result
}

/// Combines each byte of `page` with that of `piece`, which counts as padded with zeros.
#[inline]
fn merge(page: &mut [u8], piece: &[u8], combine: impl Fn(u8, u8) -> u8) {
    let (covered, beyond) = page.split_at_mut(piece.len());
    covered.iter_mut().zip(piece).for_each(|(own, other)| *own = combine(*own, *other));
    beyond.iter_mut().for_each(|own| *own = combine(*own, 0));
}

/// Returns the bytes that hold `bits` as a big-endian number, aligned to its high end.
fn load_bytes(string: PagedBytes<'_>, bits: &Range<usize>) -> u128 {
    let mut loaded = [0; 16];
    let bytes = string.slice(clamp(string, byte_range(bits))).flatten();
    for (target, byte) in loaded.iter_mut().zip(bytes) {
        *target = *byte;
    }
    u128::from_be_bytes(loaded)
}

/// Returns the range of the bytes that hold `bits`.
fn byte_range(bits: &Range<usize>) -> Range<usize> {
    bits.start / 8..bits.end.div_ceil(8)
}

/// Clamps a range of bytes to the string.
fn clamp(string: PagedBytes<'_>, bytes: Range<usize>) -> Range<usize> {
    bytes.start.min(string.len())..bytes.end.min(string.len())
}

/// Splits a range into the bits before its first whole byte, the whole bytes, and the bits after
/// them.
fn split(bits: Range<usize>) -> (Range<usize>, Range<usize>, Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end / 8 * 8).max(start);
    (bits.start..start, start / 8..end / 8, end..bits.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_acts_as_a_vector_of_bits_across_its_pages() {
        for seed in 0..8 {
            let mut random = fastrand::Rng::with_seed(seed);
            let len = [90, 2 * PAGE_BYTES + 20][seed as usize % 2];
            let filler = seed % 4 < 2;
            let bytes = vec![if filler { 0xff } else { 0 }; len];
            let mut entry = Entry::with_string(b"k", PagedBytes::Flat(&bytes), None);
            let mut model = vec![filler; 8 * len];
            let near_an_edge = |random: &mut fastrand::Rng| {
                let edge = random.usize(..3) * 8 * PAGE_BYTES;
                (edge + random.usize(..700)).saturating_sub(200) % (8 * len - 64)
            };
            for _ in 0..12 {
                let start = near_an_edge(&mut random);
                let end = near_an_edge(&mut random);
                let view = entry.clone();
                let bits = start.min(end)..start.max(end);
                let field = start..start + random.usize(1..=64);
                let number = random.u64(..);
                write(&mut entry, field.clone(), number);

                let string = view.string().unwrap();
                let ones = model[bits.clone()].iter().filter(|bit| **bit).count();
                assert_eq!(count_ones(string, bits.clone()), ones, "seed {seed}");
                let first = bits.clone().find(|&at| model[at] != filler);
                assert_eq!(find(string, bits, !filler), first, "seed {seed}");
                let old =
                    model[field.clone()].iter().fold(0, |sum, &bit| sum << 1 | u64::from(bit));
                assert_eq!(read(string, field.clone()), old, "seed {seed}");
                for (shift, at) in field.rev().enumerate() {
                    model[at] = number >> shift & 1 == 1;
                }
            }
        }
    }
}
