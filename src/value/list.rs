//! Lists. A small one is a single listpack, and a large one is a sequence of shared listpacks, like
//! Redis's quicklist.

use std::collections::VecDeque;
use std::ops::Range;

use either::Either;
use triomphe::Arc;

use super::buffer::{Buffer, GrowableBuffer};
use super::item::Item;
use super::listpack::{Items, Listpack};
use crate::config::ListLimits;
use crate::memory::defrag::Defragger;
use crate::memory::lazyfree;

#[derive(Clone)]
pub enum List {
    Packed(Listpack),
    Chunked(Arc<Chunks>),
}

/// The chunks of a large list, none of which is empty.
#[derive(Clone, Default)]
pub struct Chunks {
    chunks: VecDeque<Chunk>,
    /// The number of elements in all chunks.
    len: usize,
    /// The size of all the listpacks.
    packed_bytes: usize,
    /// The size of their allocations, with the spare capacity.
    heap_bytes: usize,
}

#[derive(Clone)]
struct Chunk {
    pack: Arc<Pack>,
    /// The listpack's length, repeated here so that seeking an index reads no listpack.
    len: usize,
}

type Pack = Listpack<GrowableBuffer>;

/// A frozen view of some consecutive elements of one chunk.
pub struct ListSlice {
    pack: Arc<Pack>,
    range: Range<usize>,
}

impl ListSlice {
    pub fn iter(&self) -> Items<'_> {
        self.pack.range(self.range.clone())
    }

    /// Estimates the size of the elements, as their share of the chunk.
    pub fn packed_bytes(&self) -> usize {
        self.pack.as_bytes().len() * self.range.len() / self.pack.len().max(1)
    }
}

impl Default for List {
    fn default() -> List {
        List::Packed(Listpack::default())
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            List::Packed(pack) => pack.len(),
            List::Chunked(chunks) => chunks.len,
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            List::Packed(pack) => pack.as_bytes().len(),
            List::Chunked(chunks) => {
                let directory_bytes = chunks.chunks.len() * size_of::<(Chunk, usize, Pack)>();
                size_of::<Chunks>() + directory_bytes + chunks.heap_bytes
            }
        }
    }

    /// Returns the bytes of each listpack, in order.
    pub fn listpacks(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        match self {
            List::Packed(pack) => Either::Left(std::iter::once(pack.as_bytes())),
            List::Chunked(all) => {
                Either::Right(all.chunks.iter().map(|chunk| chunk.pack.as_bytes()))
            }
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Item<'_>> {
        match self {
            List::Packed(pack) => Either::Left(pack.iter()),
            List::Chunked(all) => {
                Either::Right(all.chunks.iter().flat_map(|chunk| chunk.pack.iter()))
            }
        }
    }

    /// Returns the elements in `range`, which must lie within the list.
    pub fn range(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = Item<'_>> {
        match self {
            List::Packed(pack) => Either::Left(pack.range(range)),
            List::Chunked(chunks) => {
                Either::Right(chunks.parts(range).flat_map(|(pack, part)| pack.range(part)))
            }
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Item<'_>> {
        match self {
            List::Packed(pack) => pack.get(index),
            List::Chunked(chunks) => {
                let (number, offset) = chunks.locate(index);
                chunks.chunks.get(number)?.pack.get(offset)
            }
        }
    }

    /// Returns frozen views of the elements in `range`, which must lie within the list.
    pub fn slices(&self, range: Range<usize>) -> Vec<ListSlice> {
        match self {
            List::Packed(pack) => {
                vec![ListSlice { pack: Arc::new(pack.clone().into_growable()), range }]
            }
            List::Chunked(chunks) => chunks
                .parts(range)
                .map(|(pack, range)| ListSlice { pack: pack.clone(), range })
                .collect(),
        }
    }

    /// Inserts `element` before the one at `index`, or at the end if that is the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: ListLimits) {
        let item = Item::packed(element);
        let chunk_limit = ChunkLimit::of(limits);
        match self {
            List::Packed(pack) if chunk_limit.has_room(pack, item) => {
                pack.splice(index..index, &[item])
            }
            _ => self.chunks_mut().insert(index, item, chunk_limit),
        }
    }

    /// Appends the elements of a listpack from a snapshot or a payload. The listpack is kept as it
    /// is if it makes a chunk of the right size.
    pub fn append(&mut self, pack: Listpack, limits: ListLimits) {
        let chunk_limit = ChunkLimit::of(limits);
        let len = pack.len();
        let bytes = pack.as_bytes().len();
        let (last_len, last_bytes) = match self {
            List::Packed(last) => (last.len(), last.as_bytes().len()),
            List::Chunked(all) => match all.chunks.back() {
                Some(last) => (last.len, last.pack.as_bytes().len()),
                None => (0, 0),
            },
        };
        let fits_alone = chunk_limit.allows(len, bytes);
        let fits_in_last = chunk_limit.allows(last_len + len, last_bytes + bytes);
        if fits_alone && last_len == 0 {
            *self = List::Packed(pack);
        } else if fits_alone && !fits_in_last {
            let chunks = self.chunks_mut();
            chunks.add(chunks.chunks.len(), pack.into_growable());
        } else {
            for item in pack.iter() {
                self.insert(self.len(), &item.bytes(), limits);
            }
        }
    }

    /// Removes the elements in `range`, which must lie within the list.
    pub fn remove(&mut self, range: Range<usize>, limits: ListLimits) {
        match self {
            List::Packed(pack) => pack.splice(range, &[]),
            List::Chunked(chunks) => Arc::make_mut(chunks).remove(range),
        }
        self.repack_if_small(limits);
    }

    /// Removes up to `max_count` elements that equal `element`, and returns how many it removed.
    pub fn remove_equal(
        &mut self,
        element: &[u8],
        max_count: usize,
        from_back: bool,
        limits: ListLimits,
    ) -> usize {
        let unwanted = Item::packed(element);
        let mut left = max_count;
        match self {
            List::Packed(pack) => {
                if let Some(rest) = without_equal(pack.iter(), unwanted, &mut left, from_back) {
                    *pack = rest;
                }
            }
            List::Chunked(chunks) => {
                let chunks = Arc::make_mut(chunks);
                let count = chunks.chunks.len();
                let mut visited = 0;
                while visited < count && left > 0 {
                    let number = if from_back { count - 1 - visited } else { visited };
                    visited += 1;
                    let items = chunks.chunks[number].pack.iter();
                    if let Some(rest) = without_equal(items, unwanted, &mut left, from_back) {
                        chunks.change(number, |pack| *pack = rest.into_growable());
                    }
                }
                chunks.drop_empty(visited, from_back);
            }
        }
        self.repack_if_small(limits);
        max_count - left
    }

    /// Returns the chunks for writing, after converting a single listpack into one.
    #[inline]
    fn chunks_mut(&mut self) -> &mut Chunks {
        if let List::Packed(pack) = self {
            let mut chunks = Chunks::default();
            chunks.add(0, std::mem::take(pack).into_growable());
            *self = List::Chunked(Arc::new(chunks));
        }
        let List::Chunked(chunks) = self else { unreachable!("just replaced") };
        Arc::make_mut(chunks)
    }

    /// Converts back to a single listpack at half the limit. A list near the limit itself would
    /// convert back and forth.
    #[inline]
    fn repack_if_small(&mut self, limits: ListLimits) {
        if let List::Chunked(chunks) = self
            && chunks.chunks.len() <= 1
            && ChunkLimit::of(limits).allows(2 * chunks.len, 2 * chunks.packed_bytes)
        {
            *self = List::Packed(self.iter().collect());
        }
    }
}

/// Copies `items` without up to `left` of those that equal `unwanted`, and subtracts their number
/// from `left`. Returns `None` if there is nothing to remove.
fn without_equal(
    items: Items,
    unwanted: Item,
    left: &mut usize,
    from_back: bool,
) -> Option<Listpack> {
    let matches = items.clone().filter(|&item| item == unwanted).count();
    let count = matches.min(*left);
    if count == 0 {
        return None;
    }
    *left -= count;
    let removed_matches = if from_back { matches - count..matches } else { 0..count };
    let mut match_number = 0;
    let is_kept = |item: &Item| {
        if *item != unwanted {
            return true;
        }
        let is_removed = removed_matches.contains(&match_number);
        match_number += 1;
        !is_removed
    };
    Some(items.filter(is_kept).collect())
}

/// The most that a chunk may hold. An element that is larger by itself gets a chunk of its own.
#[derive(Clone, Copy)]
struct ChunkLimit {
    elements: usize,
    bytes: usize,
}

impl ChunkLimit {
    /// Decodes `list-max-listpack-size`. From -1 to -5 it means 4 KB to 64 KB, and otherwise it is
    /// a number of elements.
    fn of(limits: ListLimits) -> ChunkLimit {
        match limits.max_listpack_size {
            class @ ..0 => {
                ChunkLimit { elements: usize::MAX, bytes: 2048 << class.unsigned_abs().min(5) }
            }
            elements => ChunkLimit { elements: elements.max(1) as usize, bytes: 8192 },
        }
    }

    fn allows(self, elements: usize, bytes: usize) -> bool {
        elements <= self.elements && bytes <= self.bytes
    }

    #[inline]
    fn has_room(self, pack: &Listpack<impl Buffer>, item: Item) -> bool {
        self.allows(pack.len() + 1, pack.as_bytes().len() + Listpack::size_of(item))
    }
}

impl Chunks {
    /// Defragments the chunk with this number, and returns whether more chunks follow.
    pub(super) fn relocate(&mut self, number: usize, defragger: &mut Defragger) -> bool {
        if number == 0 {
            defragger.visit(&mut self.chunks);
        }
        if let Some(chunk) = self.chunks.get_mut(number) {
            defragger.visit(&mut chunk.pack);
            if let Some(pack) = Arc::get_mut(&mut chunk.pack) {
                pack.relocate(defragger);
            }
        }
        number + 1 < self.chunks.len()
    }

    /// Returns the number of the chunk that holds `index`, and the index within it. It walks from
    /// the nearer end. For the end of the list it returns the number of chunks, and 0.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let (mut number, mut start) =
            if index < self.len / 2 { (0, 0) } else { (self.chunks.len(), self.len) };
        while start > index {
            number -= 1;
            start -= self.chunks[number].len;
        }
        while let Some(chunk) = self.chunks.get(number)
            && start + chunk.len <= index
        {
            number += 1;
            start += chunk.len;
        }
        (number, index - start)
    }

    /// Returns the chunks that `range` overlaps, each with its part of the range.
    fn parts(
        &self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (&Arc<Pack>, Range<usize>)> {
        let (first, start) = self.locate(range.start);
        let (last, end) = self.locate(range.end);
        (first..last + usize::from(end > 0)).map(move |number| {
            let Chunk { pack, len } = &self.chunks[number];
            let from = if number == first { start } else { 0 };
            let to = if number == last { end } else { *len };
            (pack, from..to)
        })
    }

    fn insert(&mut self, index: usize, item: Item, chunk_limit: ChunkLimit) {
        let (number, offset) = self.locate(index);
        let has_room = |number| {
            self.chunks
                .get(number)
                .is_some_and(|chunk: &Chunk| chunk_limit.has_room(&chunk.pack, item))
        };
        if has_room(number) {
            self.change(number, |pack| pack.splice(offset..offset, &[item]));
        } else if offset > 0 {
            // Split the full chunk at the insertion point, and try again.
            let chunk = &self.chunks[number];
            let len = chunk.len;
            let back = chunk.pack.range(offset..len).collect();
            self.change(number, |pack| pack.splice(offset..len, &[]));
            self.add(number + 1, back);
            self.insert(index, item, chunk_limit);
        } else if number > 0 && has_room(number - 1) {
            self.change(number - 1, |pack| pack.push(&[item]));
        } else {
            self.add(number, [item].into_iter().collect());
        }
    }

    fn remove(&mut self, range: Range<usize>) {
        let (mut first, start) = self.locate(range.start);
        let (last, end) = self.locate(range.end);
        // Trim the chunks at the two ends, and then remove the whole chunks between them.
        if end > 0 {
            let from = if first == last { start } else { 0 };
            self.change(last, |pack| pack.splice(from..end, &[]));
        }
        if start > 0 && first < last {
            self.change(first, |pack| pack.splice(start..pack.len(), &[]));
            first += 1;
        }
        if first < last {
            let chunks: VecDeque<_> = self.chunks.drain(first..last).collect();
            let len = chunks.iter().map(|chunk| chunk.len).sum();
            let packed_bytes = chunks.iter().map(|chunk| chunk.pack.as_bytes().len()).sum();
            let heap_bytes = chunks.iter().map(|chunk| chunk.pack.heap_bytes()).sum();
            self.len -= len;
            self.heap_bytes -= heap_bytes;
            self.packed_bytes -= packed_bytes;
            // `Chunks` frees them lazily if there are many.
            drop(Chunks { chunks, len, packed_bytes, heap_bytes });
        }
    }

    /// Inserts `pack` as the chunk with this number, unless it is empty.
    fn add(&mut self, number: usize, pack: Pack) {
        if pack.is_empty() {
            return;
        }
        // Only the chunks at the ends of the list need spare capacity.
        let neighbours = number.saturating_sub(1)..self.chunks.len().min(number + 1);
        for neighbour in self.chunks.range_mut(neighbours) {
            if let Some(pack) = Arc::get_mut(&mut neighbour.pack) {
                self.heap_bytes -= pack.heap_bytes();
                pack.fit();
                self.heap_bytes += pack.heap_bytes();
            }
        }
        self.len += pack.len();
        self.packed_bytes += pack.as_bytes().len();
        self.heap_bytes += pack.heap_bytes();
        self.chunks.insert(number, Chunk { len: pack.len(), pack: Arc::new(pack) });
    }

    /// Changes one chunk, after copying it if it is shared, and updates the totals.
    #[inline]
    fn change(&mut self, number: usize, change: impl FnOnce(&mut Pack)) {
        let chunk = &mut self.chunks[number];
        self.heap_bytes -= chunk.pack.heap_bytes();
        let pack = Arc::make_mut(&mut chunk.pack);
        let bytes_before = pack.as_bytes().len();
        change(pack);
        self.heap_bytes += pack.heap_bytes();
        self.packed_bytes = self.packed_bytes + pack.as_bytes().len() - bytes_before;
        self.len = self.len + pack.len() - chunk.len;
        chunk.len = pack.len();
    }

    /// Drops the empty chunks among the `count` at one end of the list.
    fn drop_empty(&mut self, count: usize, at_back: bool) {
        let start = if at_back { self.chunks.len() - count } else { 0 };
        let (empty, kept): (Vec<_>, Vec<_>) =
            self.chunks.drain(start..start + count).partition(|chunk| chunk.len == 0);
        self.packed_bytes -= empty.iter().map(|chunk| chunk.pack.as_bytes().len()).sum::<usize>();
        self.heap_bytes -= empty.iter().map(|chunk| chunk.pack.heap_bytes()).sum::<usize>();
        if at_back {
            self.chunks.extend(kept);
            return;
        }
        for chunk in kept.into_iter().rev() {
            self.chunks.push_front(chunk);
        }
    }
}

impl Drop for Chunks {
    fn drop(&mut self) {
        if self.chunks.len() > lazyfree::HEAVY_CHUNKS {
            lazyfree::free(std::mem::take(&mut self.chunks));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;

    fn listed<'a>(items: impl Iterator<Item = Item<'a>>) -> Vec<Vec<u8>> {
        items.map(|item| item.bytes().to_vec()).collect()
    }

    #[test]
    fn a_list_acts_as_a_vector_and_its_clones_stay_frozen() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let settings = Settings {
                list_max_listpack_size: [-1, 0, 3, 20][seed as usize % 4],
                ..Settings::default()
            };
            let mut list = List::default();
            let mut model = Vec::new();
            let mut views = Vec::new();
            for step in 0..400 {
                let element = random
                    .u8(..6)
                    .to_string()
                    .repeat(random.choice([1, 1, 1, 300, 5000]).unwrap())
                    .into_bytes();
                let index =
                    random.choice([0, model.len(), random.clone().usize(..=model.len())]).unwrap();
                let range = index..model.len().min(index + random.choice([0, 1, 2, 30]).unwrap());
                assert!(listed(list.range(range.clone())) == model[range.clone()], "seed {seed}");
                assert!(
                    listed(list.slices(range.clone()).iter().flat_map(ListSlice::iter))
                        == model[range.clone()]
                );
                match random.u8(..16) {
                    0 => {
                        list.remove(range.clone(), settings.list_limits());
                        model.drain(range);
                    }
                    1 => {
                        let max_count = random.usize(1..5);
                        let from_back = random.bool();
                        let mut removed: Vec<_> =
                            (0..model.len()).filter(|&at| model[at] == element).collect();
                        let kept = removed.len().saturating_sub(max_count);
                        removed.drain(if from_back {
                            0..kept
                        } else {
                            removed.len() - kept..removed.len()
                        });
                        for &at in removed.iter().rev() {
                            model.remove(at);
                        }
                        assert_eq!(
                            list.remove_equal(
                                &element,
                                max_count,
                                from_back,
                                settings.list_limits()
                            ),
                            removed.len(),
                            "seed {seed}"
                        );
                    }
                    _ => {
                        list.insert(index, &element, settings.list_limits());
                        model.insert(index, element);
                    }
                }
                if step % 40 == 39 {
                    views.push((list.clone(), model.clone()));
                }
            }
            for (view, model) in views {
                assert!(listed(view.iter()) == model && view.len() == model.len(), "seed {seed}");
                if let List::Chunked(chunks) = &view {
                    let heap_bytes = chunks.chunks.iter().map(|chunk| chunk.pack.heap_bytes());
                    assert_eq!(chunks.heap_bytes, heap_bytes.sum::<usize>(), "seed {seed}");
                    assert_eq!(
                        chunks.packed_bytes,
                        view.listpacks().map(<[u8]>::len).sum::<usize>(),
                        "seed {seed}"
                    );
                    assert!(
                        chunks
                            .chunks
                            .iter()
                            .map(|chunk| &chunk.pack)
                            .all(|pack| pack.len() == 1
                                || (8..=8192).contains(&pack.as_bytes().len()))
                    );
                }
            }
        }
    }
}
