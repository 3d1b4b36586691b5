//! Listpacks: short sequences of items in one allocation. The format is Redis's, so a snapshot
//! stores the bytes as they are.
//!
//! ```text
//! listpack:  | total bytes: u32 | count: u16 | element... | 0xff |
//! element:   | encoding | data | trailer: the size of those two, to be read backward |
//! ```

use std::ops::Range;

use super::buffer::{Buffer, GrowableBuffer};
use super::hashing::hash_key;
use super::item::Item;
use crate::memory::defrag::Defragger;
use crate::memory::prefetch::prefetch_lines;

pub(super) const HEADER_BYTES: usize = 6;
pub(super) const END: u8 = 0xff;
const STRING_32: u8 = 0xf0;
/// The encodings of integers that take whole bytes, each with its width in bytes.
const WIDE_INTEGERS: [(u8, usize); 4] = [(0xf1, 2), (0xf2, 3), (0xf3, 4), (0xf4, 8)];

/// A valid listpack, stored in a [`Buffer`].
#[derive(Clone)]
pub struct Listpack<B = Box<[u8]>>(B);

/// An iterator over consecutive items of a listpack.
#[derive(Clone)]
pub struct Items<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) count: usize,
}

impl Listpack {
    pub(super) fn relocate(&mut self, defragger: &mut Defragger) {
        defragger.visit(&mut self.0);
    }

    /// The most that a listpack of several items may take, whatever the settings say. It bounds the
    /// cost of any change, and keeps the count within its 16 bits.
    pub const MAX_BYTES: usize = 120 * 1024;

    /// Returns the number of bytes that `item` takes in a listpack.
    #[inline]
    pub fn size_of(item: Item<'_>) -> usize {
        let mut size = 0;
        encode(item, |piece| size += piece.len());
        size
    }

    /// Copies an untrusted listpack. Returns `None` if it is corrupt or too long.
    pub fn from_bytes(bytes: &[u8]) -> Option<Listpack> {
        let items = Listpack::read(bytes)?;
        if bytes.len() > Listpack::MAX_BYTES {
            return None;
        }
        Some(Listpack::with_header(bytes.to_vec(), items.len()))
    }

    /// Validates an untrusted listpack of any length and returns its items, or `None` if it is
    /// corrupt.
    pub fn read(bytes: &[u8]) -> Option<Items<'_>> {
        let (header, [body @ .., END]) = bytes.split_first_chunk::<HEADER_BYTES>()? else {
            return None;
        };
        let mut rest = body;
        let mut count = 0;
        while !rest.is_empty() {
            let (_, size) = decode(rest)?;
            let (element, after) = rest.split_at_checked(size + trailer_bytes(size))?;
            if read_trailer(element) != Some(size) {
                return None;
            }
            rest = after;
            count += 1;
        }
        let [a, b, c, d, low, high] = *header;
        let stated_bytes = u32::from_le_bytes([a, b, c, d]) as usize;
        let stated_count = usize::from(u16::from_le_bytes([low, high]));
        // The highest count means that there are too many items to count in 16 bits.
        let is_valid =
            stated_bytes == bytes.len() && (stated_count == count || stated_count == 0xffff);
        is_valid.then_some(Items { bytes: body, count })
    }

    pub(super) fn into_growable(self) -> Listpack<GrowableBuffer> {
        Listpack(self.0.into_vec().into())
    }
}

impl Listpack<GrowableBuffer> {
    pub(super) fn relocate(&mut self, defragger: &mut Defragger) {
        self.0.relocate(defragger);
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    pub(super) fn fit(&mut self) {
        self.0.fit();
    }
}

impl<B: Buffer> Listpack<B> {
    #[inline]
    pub fn len(&self) -> usize {
        usize::from(u16::from_le_bytes([self.as_bytes()[4], self.as_bytes()[5]]))
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    #[inline]
    pub fn iter(&self) -> Items<'_> {
        let bytes = self.as_bytes();
        Items { bytes: &bytes[HEADER_BYTES..bytes.len() - 1], count: self.len() }
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch_lines(self.as_bytes());
    }

    /// Searches every `stride`th item for `wanted`. Returns its index, and the items after it.
    #[inline]
    pub fn find(&self, wanted: &[u8], stride: usize) -> Option<(usize, Items<'_>)> {
        let wanted = Item::packed(wanted);
        let mut items = self.iter();
        while items.next()? != wanted {
            items.skip_over(stride - 1);
        }
        Some((self.len() - items.len() - 1, items))
    }

    /// Returns the item at `index`, walking from the nearer end.
    #[inline]
    pub fn get(&self, index: usize) -> Option<Item<'_>> {
        let count = self.len().checked_sub(index)?;
        Items { bytes: &self.as_bytes()[self.offset(index)..], count }.next()
    }

    /// Returns the items in `range`, which is clamped to the listpack.
    #[inline]
    pub fn range(&self, range: Range<usize>) -> Items<'_> {
        let range = range.start.min(self.len())..range.end.min(self.len());
        Items {
            bytes: &self.as_bytes()[self.offset(range.start)..self.offset(range.end)],
            count: range.len(),
        }
    }

    pub fn push(&mut self, items: &[Item<'_>]) {
        self.splice(self.len()..self.len(), items);
    }

    /// Replaces the items in `range`, which may be empty, with `items`.
    #[inline]
    pub fn splice(&mut self, range: Range<usize>, items: &[Item<'_>]) {
        let count = self.len() - range.len() + items.len();
        let start = self.offset(range.start);
        let mut removed = Items { bytes: &self.as_bytes()[start..], count: range.len() };
        removed.skip_over(range.len());
        let end = self.as_bytes().len() - removed.bytes.len();
        let added = items.iter().map(|item| Listpack::size_of(*item)).sum();

        let bytes = self.0.resize_part(start..end, added);
        let mut unwritten = &mut bytes[start..];
        for item in items {
            encode(*item, |piece| {
                unwritten.split_off_mut(..piece.len()).expect("measured").copy_from_slice(piece)
            });
        }
        write_header(bytes, count);
    }

    /// Returns true only if every `stride`th item is unique. It compares hashes, so a collision
    /// makes it return false for items that do differ.
    pub(super) fn is_surely_distinct(&self, stride: usize) -> bool {
        let mut items = self.iter();
        let mut hashes = Vec::with_capacity(self.len() / stride);
        while let Some(name) = items.next() {
            hashes.push(hash_key(&name.bytes()));
            items.skip_over(stride - 1);
        }
        // For a few hashes, sorting is slower, because its branches are unpredictable.
        if hashes.len() <= 32 {
            return (1..hashes.len()).all(|at| !hashes[..at].contains(&hashes[at]));
        }
        hashes.sort_unstable();
        hashes.is_sorted_by(|one, next| one < next)
    }

    /// Returns the byte offset of the item at `index`, walking from the nearer end.
    #[inline]
    fn offset(&self, index: usize) -> usize {
        let mut items = self.iter();
        if index <= self.len() / 2 {
            items.skip_over(index);
            self.as_bytes().len() - 1 - items.bytes.len()
        } else {
            items.by_ref().rev().take(self.len() - index).for_each(drop);
            HEADER_BYTES + items.bytes.len()
        }
    }

    /// Completes a listpack whose items and end marker are in `bytes`, by writing its header.
    fn with_header(mut bytes: Vec<u8>, count: usize) -> Listpack<B> {
        write_header(&mut bytes, count);
        Listpack(bytes.into())
    }
}

#[inline]
fn write_header(bytes: &mut [u8], count: usize) {
    let len = u32::try_from(bytes.len()).expect("requests are smaller");
    bytes[..4].copy_from_slice(&len.to_le_bytes());
    bytes[4..HEADER_BYTES]
        .copy_from_slice(&u16::try_from(count).expect("within MAX_BYTES").to_le_bytes());
}

impl<B: Buffer> Default for Listpack<B> {
    fn default() -> Listpack<B> {
        Listpack::with_header([&[0; HEADER_BYTES][..], &[END]].concat(), 0)
    }
}

impl<'a, B: Buffer> FromIterator<Item<'a>> for Listpack<B> {
    fn from_iter<I: IntoIterator<Item = Item<'a>>>(items: I) -> Listpack<B> {
        let mut bytes = Vec::with_capacity(256);
        bytes.resize(HEADER_BYTES, 0);
        let mut count = 0;
        items.into_iter().for_each(|item| {
            encode(item, |piece| bytes.extend_from_slice(piece));
            count += 1;
        });
        bytes.push(END);
        // Copy to the exact size, since the allocator does not move a block that shrinks by less
        // than half.
        let bytes = if bytes.len() <= Listpack::MAX_BYTES { bytes.to_vec() } else { bytes };
        Listpack::with_header(bytes, count)
    }
}

impl<'a> Items<'a> {
    /// Skips `count` items, or all that are left. Small integers and short strings are not decoded.
    #[inline(always)]
    fn skip_over(&mut self, count: usize) {
        for _ in 0..count.min(self.count) {
            match self.bytes[0] {
                ..0x80 => self.bytes = &self.bytes[2..],
                first @ 0x80..0xc0 => self.bytes = &self.bytes[usize::from(first & 0x3f) + 2..],
                _ => {
                    self.next();
                    continue;
                }
            }
            self.count -= 1;
        }
    }

    /// Returns the items two at a time, as a hash or a sorted set stores them.
    pub fn pairs(mut self) -> impl Iterator<Item = (Item<'a>, Item<'a>)> + Clone {
        std::iter::from_fn(move || self.next().zip(self.next()))
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    /// Decodes small integers and short strings inline, and leaves the rest to `decode`.
    #[inline(always)]
    fn next(&mut self) -> Option<Item<'a>> {
        self.count = self.count.checked_sub(1)?;
        let (item, bytes) = match *self.bytes.first()? {
            small @ ..0x80 => (Item::Int(small.into()), 2),
            first @ 0x80..0xc0 => {
                let len = usize::from(first & 0x3f);
                (Item::Bytes(self.bytes.get(1..len + 1)?), len + 2)
            }
            _ => decode(self.bytes).map(|(item, size)| (item, size + trailer_bytes(size)))?,
        };
        self.bytes = &self.bytes[bytes..];
        Some(item)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count, Some(self.count))
    }
}

impl DoubleEndedIterator for Items<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.count = self.count.checked_sub(1)?;
        let size = read_trailer(self.bytes)?;
        let element = self.bytes.split_off(self.bytes.len() - size - trailer_bytes(size)..)?;
        decode(element).map(|(item, _)| item)
    }
}

impl ExactSizeIterator for Items<'_> {}

/// Decodes the first element. Returns its item, and its size without the trailer.
fn decode(bytes: &[u8]) -> Option<(Item<'_>, usize)> {
    let string =
        |head: usize, len: usize| Some((Item::Bytes(bytes.get(head..head + len)?), head + len));
    match *bytes {
        [small @ ..0x80, ..] => Some((Item::Int(small.into()), 1)),
        [first @ 0x80..0xc0, ..] => string(1, usize::from(first & 0x3f)),
        [first @ 0xc0..0xe0, low, ..] => {
            // The shifts extend the sign of a 13-bit integer.
            Some((Item::Int((i16::from_be_bytes([first, low]) << 3 >> 3).into()), 2))
        }
        [first @ 0xe0..0xf0, low, ..] => {
            string(2, usize::from(first & 0x0f) << 8 | usize::from(low))
        }
        [STRING_32, a, b, c, d, ..] => string(5, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => {
            let index = bytes.first()?.checked_sub(WIDE_INTEGERS[0].0)?;
            let (_, width) = *WIDE_INTEGERS.get(usize::from(index))?;
            Some((Item::Int(signed_little_endian(bytes.get(1..=width)?)), 1 + width))
        }
    }
}

/// Decodes a signed little-endian integer of one to eight bytes.
#[inline]
pub fn signed_little_endian(bytes: &[u8]) -> i64 {
    let high = bytes.iter().fold(0, |sum: u64, &byte| sum >> 8 | u64::from(byte) << 56);
    high as i64 >> (64 - 8 * bytes.len())
}

/// Passes the encoding of `item`, with its trailer, to `put` in pieces. Small integers, and short
/// strings that cannot be integers, are encoded inline.
#[inline(always)]
pub(super) fn encode(item: Item<'_>, mut put: impl FnMut(&[u8])) {
    match item {
        Item::Int(small @ 0..0x80) => put(&[small as u8, 1]),
        Item::Bytes(bytes @ [first, ..])
            if bytes.len() < 0x40 && !matches!(first, b'-' | b'1'..=b'9') && bytes != b"0" =>
        {
            put(&[0x80 | bytes.len() as u8]);
            put(bytes);
            put(&[bytes.len() as u8 + 1]);
        }
        _ => encode_any(item, put),
    }
}

fn encode_any(item: Item<'_>, mut put: impl FnMut(&[u8])) {
    let mut size = 0;
    let mut put_counted = |piece: &[u8]| {
        size += piece.len();
        put(piece);
    };
    match (item.integer(), item) {
        (Some(small @ 0..0x80), _) => put_counted(&[small as u8]),
        (Some(number @ -0x1000..0x1000), _) => {
            put_counted(&(number as u16 & 0x1fff | 0xc000).to_be_bytes())
        }
        (Some(number), _) => {
            let fits = |&(_, width): &(u8, usize)| matches!(number >> (8 * width - 1), 0 | -1);
            let (encoding, width) =
                WIDE_INTEGERS.into_iter().find(fits).expect("the widest fits all");
            put_counted(&[encoding]);
            put_counted(&number.to_le_bytes()[..width]);
        }
        (None, item) => {
            let bytes = item.bytes();
            match bytes.len() {
                len @ ..0x40 => put_counted(&[0x80 | len as u8]),
                len @ ..0x1000 => put_counted(&(0xe000 | len as u16).to_be_bytes()),
                len => {
                    put_counted(&[STRING_32]);
                    put_counted(&(len as u32).to_le_bytes());
                }
            }
            put_counted(&bytes);
        }
    }
    // The trailer has seven bits in each byte. The high bit says that another byte precedes it.
    let digits = trailer_bytes(size);
    for digit in (0..digits).rev() {
        let high_bit = if digit + 1 < digits { 0x80 } else { 0 };
        put(&[(size >> (7 * digit)) as u8 & 0x7f | high_bit]);
    }
}

/// Returns the length of the trailer for an element of `size` bytes. In Redis's format, every limit
/// but the first is one lower than seven bits a byte would allow.
#[inline]
fn trailer_bytes(size: usize) -> usize {
    match size {
        ..0x80 => 1,
        0x80..0x3fff => 2,
        0x3fff..0x1f_ffff => 3,
        0x1f_ffff..0xfff_ffff => 4,
        _ => 5,
    }
}

/// Decodes the trailer that `bytes` end with.
#[inline]
fn read_trailer(bytes: &[u8]) -> Option<usize> {
    let mut size = 0;
    for (digit, byte) in bytes.iter().rev().take(5).enumerate() {
        size |= usize::from(byte & 0x7f) << (7 * digit);
        if byte & 0x80 == 0 {
            return Some(size);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed<'a>(items: impl Iterator<Item = Item<'a>>) -> Vec<Vec<u8>> {
        items.map(|item| item.bytes().to_vec()).collect()
    }

    fn random_bytes(random: &mut fastrand::Rng) -> Vec<u8> {
        if random.bool() {
            return (random.i64(..) >> random.u32(..64)).to_string().into_bytes();
        }
        let lengths = [0, 1, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378];
        vec![b'x'; random.choice(lengths).unwrap()]
    }

    #[test]
    fn a_listpack_acts_as_a_vector() {
        act_as_a_vector(<Listpack>::default);
        act_as_a_vector(|| Listpack::default().into_growable());
    }

    fn act_as_a_vector<B: Buffer>(new: fn() -> Listpack<B>) {
        for seed in 0..30 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut pack = new();
            let mut model = Vec::<Vec<u8>>::new();
            for _ in 0..60 {
                let start = [0, model.len(), random.usize(..=model.len())][random.usize(..3)];
                if let Some(wanted) = model.get(start) {
                    assert!(pack.get(start) == Some(Item::Bytes(wanted)), "seed {seed}");
                    let first = model.iter().step_by(2).position(|it| it == wanted);
                    assert_eq!(pack.find(wanted, 2).map(|it| it.0), first.map(|it| 2 * it));
                }
                let range = start..random.usize(start..=model.len().min(start + 2));
                let added: Vec<_> =
                    (0..random.usize(..4)).map(|_| random_bytes(&mut random)).collect();
                assert!(listed(pack.range(range.clone())) == model[range.clone()], "seed {seed}");
                pack.splice(
                    range.clone(),
                    &added.iter().map(|bytes| Item::Bytes(bytes)).collect::<Vec<_>>(),
                );
                model.splice(range, added);
            }
            assert!(listed(Listpack::read(pack.as_bytes()).unwrap()) == model, "seed {seed}");
            model.reverse();
            assert!(listed(pack.iter().rev()) == model, "seed {seed}");
        }
    }

    #[test]
    fn whatever_damage_passes_reads_the_same_both_ways() {
        let valid: Listpack = ["7", "-300", "word", "70000", ""]
            .map(|text| Item::Bytes(text.as_bytes()))
            .into_iter()
            .collect();
        for (at, byte) in
            (0..valid.as_bytes().len()).flat_map(|at| (0..=255).map(move |byte| (at, byte)))
        {
            let mut damaged = valid.as_bytes().to_vec();
            damaged[at] = byte;
            if let Some(items) = Listpack::read(&damaged) {
                let backward: Vec<_> = listed(items.clone().rev()).into_iter().rev().collect();
                assert_eq!((listed(items), backward.len()), (backward, 5));
            }
        }
    }
}
