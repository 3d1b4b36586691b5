//! Lists: one listpack while small, then a sequence of shared ones.

use std::collections::VecDeque;
use std::ops::Range;

use either::Either;
use triomphe::Arc;

use super::buffer::{Buffer, Roomy};
use super::item::Item;
use super::listpack::{Items, Listpack};
use crate::config::Settings;
use crate::memory::defrag::Compactor;
use crate::memory::lazyfree;

#[derive(Clone)]
pub enum List {
    Packed(Listpack),
    Chunked(Arc<Chunks>),
}

/// No chunk is empty.
#[derive(Clone, Default)]
pub struct Chunks {
    chunks: VecDeque<Chunk>,
    len: usize,
    packed_bytes: usize,
}

#[derive(Clone)]
struct Chunk {
    pack: Arc<Pack>,
    /// Kept here so that seeking an index touches no listpack.
    len: usize,
}

type Pack = Listpack<Roomy>;

/// A frozen view of some neighbouring elements.
pub struct Piece(Arc<Pack>, Range<usize>);

impl Piece {
    pub fn iter(&self) -> Items<'_> {
        self.0.range(self.1.clone())
    }

    /// Its share of its chunk.
    pub fn packed_bytes(&self) -> usize {
        self.0.as_bytes().len() * self.1.len() / self.0.len().max(1)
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
                chunks.packed_bytes + chunks.chunks.len() * size_of::<(Chunk, usize, Pack)>()
            }
        }
    }

    /// The bytes of its listpacks.
    pub fn packs(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        match self {
            List::Packed(pack) => Either::Left(std::iter::once(pack.as_bytes())),
            List::Chunked(all) => Either::Right(all.chunks.iter().map(|it| it.pack.as_bytes())),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Item<'_>> {
        match self {
            List::Packed(pack) => Either::Left(pack.iter()),
            List::Chunked(all) => Either::Right(all.chunks.iter().flat_map(|it| it.pack.iter())),
        }
    }

    /// `range` lies within the list, here and below.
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
                let (number, place) = chunks.locate(index);
                chunks.chunks.get(number)?.pack.get(place)
            }
        }
    }

    pub fn pieces(&self, range: Range<usize>) -> Vec<Piece> {
        match self {
            List::Packed(pack) => vec![Piece(Arc::new(pack.clone().into_roomy()), range)],
            List::Chunked(chunks) => {
                chunks.parts(range).map(|(pack, part)| Piece(pack.clone(), part)).collect()
            }
        }
    }

    pub fn insert(&mut self, index: usize, element: &[u8], settings: &Settings) {
        let (item, limit) = (Item::packed(element), Limit::of(settings));
        match self {
            List::Packed(pack) if limit.has_room(pack, item) => pack.splice(index..index, &[item]),
            _ => self.chunks_mut().insert(index, item, limit),
        }
    }

    /// Adds the elements of a listpack from outside at the end, as one chunk if they make one.
    pub fn append(&mut self, pack: Listpack, settings: &Settings) {
        let (limit, len, bytes) = (Limit::of(settings), pack.len(), pack.as_bytes().len());
        let last = match self {
            List::Packed(last) => Some((last.len(), last.as_bytes().len())),
            List::Chunked(all) => all.chunks.back().map(|it| (it.len, it.pack.as_bytes().len())),
        };
        match last.filter(|last| last.0 > 0) {
            None if limit.allows(len, bytes) => *self = List::Packed(pack),
            Some(last)
                if limit.allows(len, bytes) && !limit.allows(last.0 + len, last.1 + bytes) =>
            {
                let chunks = self.chunks_mut();
                chunks.add(chunks.chunks.len(), pack.into_roomy());
            }
            _ => pack.iter().for_each(|it| self.insert(self.len(), &it.bytes(), settings)),
        }
    }

    pub fn remove(&mut self, range: Range<usize>, settings: &Settings) {
        match self {
            List::Packed(pack) => pack.splice(range, &[]),
            List::Chunked(chunks) => Arc::make_mut(chunks).remove(range),
        }
        self.repack_if_small(settings);
    }

    /// Removes up to `most` elements equal to `element`, and returns how many.
    pub fn remove_equal(
        &mut self,
        element: &[u8],
        most: usize,
        from_back: bool,
        settings: &Settings,
    ) -> usize {
        let (unwanted, mut left) = (Item::packed(element), most);
        let mut thinned = |items: Items| {
            let matches =
                items.clone().take_while(|_| left > 0).filter(|&item| item == unwanted).count();
            let removed = Some(matches.min(left)).filter(|&removed| removed > 0)?;
            left -= removed;
            let doomed = if from_back { matches - removed..matches } else { 0..removed };
            let mut ranks = 0..;
            let survives = |item: &Item| {
                *item != unwanted || ranks.next().is_some_and(|rank| !doomed.contains(&rank))
            };
            Some(items.filter(survives).collect::<Listpack>())
        };
        match self {
            List::Packed(pack) => {
                thinned(pack.iter()).into_iter().for_each(|thinned| *pack = thinned)
            }
            List::Chunked(chunks) => {
                let chunks = Arc::make_mut(chunks);
                let numbers = 0..chunks.chunks.len();
                for number in
                    if from_back { Either::Left(numbers.rev()) } else { Either::Right(numbers) }
                {
                    if let Some(thinned) = thinned(chunks.chunks[number].pack.iter()) {
                        chunks.change(number, |pack| *pack = thinned.into_roomy());
                    }
                }
                chunks.drop_empty();
            }
        }
        self.repack_if_small(settings);
        most - left
    }

    #[inline]
    fn chunks_mut(&mut self) -> &mut Chunks {
        if let List::Packed(pack) = self {
            let mut chunks = Chunks::default();
            chunks.add(0, std::mem::take(pack).into_roomy());
            *self = List::Chunked(Arc::new(chunks));
        }
        let List::Chunked(chunks) = self else { unreachable!("just replaced") };
        Arc::make_mut(chunks)
    }

    /// Only at half the limit, so that a list near it does not change its form back and forth.
    #[inline]
    fn repack_if_small(&mut self, settings: &Settings) {
        if let List::Chunked(chunks) = self
            && chunks.chunks.len() <= 1
            && Limit::of(settings).allows(2 * chunks.len, 2 * chunks.packed_bytes)
        {
            *self = List::Packed(self.iter().collect());
        }
    }
}

/// How large a chunk may grow. An element that is larger by itself has a chunk of its own.
#[derive(Clone, Copy)]
struct Limit {
    elements: usize,
    bytes: usize,
}

impl Limit {
    fn of(settings: &Settings) -> Limit {
        match settings.list_max_listpack_size {
            class @ ..0 => {
                Limit { elements: usize::MAX, bytes: 2048 << class.unsigned_abs().min(5) }
            }
            elements => Limit { elements: elements.max(1) as usize, bytes: 8192 },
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
    /// Moves one chunk, and returns whether there are more.
    pub(super) fn relocate(&mut self, number: usize, compactor: &mut Compactor) -> bool {
        if let Some(pack) = self.chunks.get_mut(number).and_then(|it| Arc::get_mut(&mut it.pack)) {
            pack.relocate(compactor);
        }
        number + 1 < self.chunks.len()
    }

    /// The chunk that holds `index`, and the place in it. The end of the list is in no chunk.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let (mut number, mut start) =
            if index < self.len / 2 { (0, 0) } else { (self.chunks.len(), self.len) };
        while start > index {
            number -= 1;
            start -= self.chunks[number].len;
        }
        while let Some(chunk) = self.chunks.get(number).filter(|chunk| start + chunk.len <= index) {
            (number, start) = (number + 1, start + chunk.len);
        }
        (number, index - start)
    }

    /// The chunks that `range` touches, each with its share of it.
    fn parts(
        &self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (&Arc<Pack>, Range<usize>)> {
        let ((first, start), (last, end)) = (self.locate(range.start), self.locate(range.end));
        (first..last + usize::from(end > 0)).map(move |number| {
            let Chunk { pack, len } = &self.chunks[number];
            (pack, if number == first { start } else { 0 }..if number == last { end } else { *len })
        })
    }

    fn insert(&mut self, index: usize, item: Item, limit: Limit) {
        let (number, place) = self.locate(index);
        let has_room = |number| {
            self.chunks.get(number).is_some_and(|chunk: &Chunk| limit.has_room(&chunk.pack, item))
        };
        if has_room(number) {
            self.change(number, |pack| pack.splice(place..place, &[item]));
        } else if place > 0 {
            let Chunk { pack, len } = &self.chunks[number];
            let (back, len) = (pack.range(place..*len).collect(), *len);
            self.change(number, |pack| pack.splice(place..len, &[]));
            self.add(number + 1, back);
            self.insert(index, item, limit);
        } else if number > 0 && has_room(number - 1) {
            self.change(number - 1, |pack| pack.push(&[item]));
        } else {
            self.add(number, [item].into_iter().collect());
        }
    }

    fn remove(&mut self, range: Range<usize>) {
        let ((mut first, start), (last, end)) = (self.locate(range.start), self.locate(range.end));
        if end > 0 {
            self.change(last, |pack| pack.splice(if first == last { start } else { 0 }..end, &[]));
        }
        if start > 0 && first < last {
            self.change(first, |pack| pack.splice(start..pack.len(), &[]));
            first += 1;
        }
        if first < last {
            let chunks: VecDeque<_> = self.chunks.drain(first..last).collect();
            let sum = |amount: fn(&Chunk) -> usize| chunks.iter().map(amount).sum::<usize>();
            let (len, packed_bytes) =
                (sum(|chunk| chunk.len), sum(|chunk| chunk.pack.as_bytes().len()));
            (self.len, self.packed_bytes) = (self.len - len, self.packed_bytes - packed_bytes);
            drop(Chunks { chunks, len, packed_bytes });
        }
    }

    fn add(&mut self, number: usize, pack: Pack) {
        if !pack.is_empty() {
            // Only the chunks at the ends need their room.
            for neighbour in
                self.chunks.range_mut(number.saturating_sub(1)..self.chunks.len().min(number + 1))
            {
                Arc::get_mut(&mut neighbour.pack).map(Pack::fit);
            }
            self.len += pack.len();
            self.packed_bytes += pack.as_bytes().len();
            self.chunks.insert(number, Chunk { len: pack.len(), pack: Arc::new(pack) });
        }
    }

    #[inline]
    fn change(&mut self, number: usize, change: impl FnOnce(&mut Pack)) {
        let chunk = &mut self.chunks[number];
        let pack = Arc::make_mut(&mut chunk.pack);
        let bytes_before = pack.as_bytes().len();
        change(pack);
        self.packed_bytes = self.packed_bytes + pack.as_bytes().len() - bytes_before;
        self.len = self.len + pack.len() - std::mem::replace(&mut chunk.len, pack.len());
    }

    fn drop_empty(&mut self) {
        self.chunks.retain(|chunk| {
            self.packed_bytes -= if chunk.len == 0 { chunk.pack.as_bytes().len() } else { 0 };
            chunk.len > 0
        });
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
            let (mut list, mut model, mut views) = (List::default(), Vec::new(), Vec::new());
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
                    listed(list.pieces(range.clone()).iter().flat_map(Piece::iter))
                        == model[range.clone()]
                );
                match random.u8(..16) {
                    0 => {
                        list.remove(range.clone(), &settings);
                        model.drain(range);
                    }
                    1 => {
                        let (most, from_back) = (random.usize(1..5), random.bool());
                        let mut doomed: Vec<_> =
                            (0..model.len()).filter(|&at| model[at] == element).collect();
                        let spared = doomed.len().saturating_sub(most);
                        doomed.drain(if from_back {
                            0..spared
                        } else {
                            doomed.len() - spared..doomed.len()
                        });
                        doomed.iter().rev().for_each(|&at| drop(model.remove(at)));
                        assert_eq!(
                            list.remove_equal(&element, most, from_back, &settings),
                            doomed.len(),
                            "seed {seed}"
                        );
                    }
                    _ => {
                        list.insert(index, &element, &settings);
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
                    assert_eq!(
                        chunks.packed_bytes,
                        view.packs().map(<[u8]>::len).sum::<usize>(),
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
