//! Strings as arrays of bits. Bit 0 is the highest of the first byte, and zeros follow the end.

use std::ops::Range;

use super::Entry;
use crate::util::paged_bytes::{PAGE_BYTES, PagedBuf, PagedBytes};

/// The number that up to 64 bits make, the first of them its highest.
pub fn read(text: PagedBytes<'_>, bits: Range<usize>) -> u64 {
    (window(text, &bits) << (bits.start % 8) >> (128 - bits.len())) as u64
}

/// Puts the low bits of `number` in a string, padding it with zeros as needed.
pub fn write(entry: &mut Entry, bits: Range<usize>, number: u64) {
    let old = window(entry.string().expect("the caller checked the type"), &bits);
    let in_place = |number: u64| u128::from(number) << (128 - bits.len()) >> (bits.start % 8);
    let new = old & !in_place(u64::MAX) | in_place(number);
    let bytes = bytes_over(&bits);
    entry.write_string(bytes.start, PagedBytes::Flat(&new.to_be_bytes()[..bytes.len()]));
}

/// Of a range within the string.
pub fn count_ones(text: PagedBytes<'_>, bits: Range<usize>) -> usize {
    let count_piece = |piece: &[u8]| {
        let (words, rest) = piece.as_chunks();
        let words = words.iter().map(|word| u64::from_ne_bytes(*word));
        words.chain(rest.iter().map(|&byte| byte.into())).map(|it| it.count_ones() as usize).sum()
    };
    let (head, bytes, tail) = split(bits);
    let in_whole_bytes: usize = text.slice(bytes).map::<usize, _>(count_piece).sum();
    in_whole_bytes + head.chain(tail).filter(|&at| is_set(text, at)).count()
}

/// The position of the first bit that is `wanted`, in a range within the string.
pub fn find(text: PagedBytes<'_>, bits: Range<usize>, wanted: bool) -> Option<usize> {
    let unwanted = [if wanted { 0 } else { 0xff }; 16];
    let search = |mut bits: Range<usize>| bits.find(|&at| is_set(text, at) == wanted);
    let (head, bytes, _) = split(bits.clone());
    search(head.clone()).or_else(|| {
        let mut start = head.end;
        for piece in text.slice(bytes) {
            let words = piece.as_chunks().0.iter().take_while(|word| **word == unwanted).count();
            let rest = &piece[words * unwanted.len()..];
            let left = rest.iter().skip_while(|byte| **byte == unwanted[0]).count();
            start += 8 * (piece.len() - left);
            if left > 0 {
                break;
            }
        }
        search(start..bits.end)
    })
}

pub fn is_set(text: PagedBytes<'_>, at: usize) -> bool {
    read(text, at..at + 1) == 1
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    Not,
}

/// As long as the longest source.
pub fn combine(operator: Operator, sources: &[PagedBytes<'_>]) -> PagedBuf {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let (mut result, mut page) = (PagedBuf::default(), Vec::new());
    for start in (0..len).step_by(PAGE_BYTES) {
        page.clear();
        let neutral = if matches!(operator, Operator::And | Operator::Not) { 0xff } else { 0 };
        page.resize(PAGE_BYTES.min(len - start), neutral);
        for source in sources {
            let piece = source.piece(within(*source, start..start + page.len()));
            let (covered, beyond) = page.split_at_mut(piece.len());
            let pairs = covered.iter_mut().zip(piece);
            match operator {
                Operator::And => {
                    pairs.for_each(|(own, other)| *own &= other);
                    beyond.fill(0);
                }
                Operator::Or => pairs.for_each(|(own, other)| *own |= other),
                Operator::Xor | Operator::Not => pairs.for_each(|(own, other)| *own ^= other),
            }
        }
        result.append(&page);
    }
    result
}

/// The bytes that hold `bits`, from the top of a number down.
fn window(text: PagedBytes<'_>, bits: &Range<usize>) -> u128 {
    let mut window = [0; 16];
    let bytes = text.slice(within(text, bytes_over(bits))).flatten();
    window.iter_mut().zip(bytes).for_each(|(place, byte)| *place = *byte);
    u128::from_be_bytes(window)
}

fn bytes_over(bits: &Range<usize>) -> Range<usize> {
    bits.start / 8..bits.end.div_ceil(8)
}

fn within(text: PagedBytes<'_>, bytes: Range<usize>) -> Range<usize> {
    bytes.start.min(text.len())..bytes.end.min(text.len())
}

/// The bits before the first whole byte, the whole bytes, and the bits after them.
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
            let (len, filler) = ([90, 2 * PAGE_BYTES + 20][seed as usize % 2], seed % 4 < 2);
            let bytes = vec![if filler { 0xff } else { 0 }; len];
            let mut entry = Entry::with_string(b"k", PagedBytes::Flat(&bytes), None);
            let mut model = vec![filler; 8 * len];
            let near_an_edge = |random: &mut fastrand::Rng| {
                let edge = random.usize(..3) * 8 * PAGE_BYTES;
                (edge + random.usize(..700)).saturating_sub(200) % (8 * len - 64)
            };
            for _ in 0..12 {
                let (start, end) = (near_an_edge(&mut random), near_an_edge(&mut random));
                let (view, bits) = (entry.clone(), start.min(end)..start.max(end));
                let (field, number) = (start..start + random.usize(1..=64), random.u64(..));
                write(&mut entry, field.clone(), number);

                let text = view.string().unwrap();
                let ones = model[bits.clone()].iter().filter(|bit| **bit).count();
                assert_eq!(count_ones(text, bits.clone()), ones, "seed {seed}");
                let first = bits.clone().find(|&at| model[at] != filler);
                assert_eq!(find(text, bits, !filler), first, "seed {seed}");
                let old =
                    model[field.clone()].iter().fold(0, |sum, &bit| sum << 1 | u64::from(bit));
                assert_eq!(read(text, field.clone()), old, "seed {seed}");
                field.rev().zip(0..).for_each(|(at, place)| model[at] = number >> place & 1 == 1);
            }
        }
    }
}
