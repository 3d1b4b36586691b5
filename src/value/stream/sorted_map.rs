//! An ordered map in bounded chunks that are shared and copied on write.
//!
//! It suits queues: adding at the back fills each chunk, and removing at the front moves nothing.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::ops::RangeInclusive;

use triomphe::Arc;

use crate::memory::defrag::Defragger;
use crate::memory::lazyfree;
use crate::memory::prefetch::Prefetcher;

const CHUNK_PAIRS: usize = if cfg!(test) { 6 } else { 128 };

/// The bounds on a map's keys and values, which any thread may have to copy or free.
pub trait Shared: Clone + Send + Sync + 'static {}
impl<T: Clone + Send + Sync + 'static> Shared for T {}

/// An ordered map whose clone is a frozen view.
#[derive(Clone)]
pub struct SortedMap<K: Shared, V: Shared> {
    /// The pairs in order. No chunk is empty.
    chunks: VecDeque<Arc<VecDeque<(K, V)>>>,
    len: usize,
}

/// Where a pair is or belongs. The end of the map is index 0 of the chunk after the last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    chunk: usize,
    index: usize,
}

impl<K: Shared + Ord, V: Shared> SortedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    /// Estimates the memory that the map takes besides its pairs.
    pub(super) fn overhead_bytes(&self) -> usize {
        /// The least that a `VecDeque` of chunks allocates.
        const DIRECTORY_BYTES: usize = 4 * size_of::<usize>();
        let chunk_bytes = size_of::<(usize, usize, VecDeque<(K, V)>)>();
        if self.len == 0 { 0 } else { DIRECTORY_BYTES + self.chunks.len() * chunk_bytes }
    }

    pub fn first(&self) -> Option<&(K, V)> {
        self.chunks.front()?.front()
    }

    pub fn last(&self) -> Option<&(K, V)> {
        self.chunks.back()?.back()
    }

    /// Takes the next prefetch step toward the last value, and returns that once it is loaded.
    #[inline]
    pub(super) fn prefetch_last(&self, prefetcher: &mut Prefetcher) -> Option<&V> {
        let chunk = prefetcher.hop_to(self.chunks.back()?)?;
        let (_, value) = prefetcher.hop_to(&**chunk)?.back()?;
        prefetcher.hop_to(value)
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let Position { chunk, index } = self.find(key).ok()?;
        Some(&self.chunks[chunk][index].1)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let Position { chunk, index } = self.find(key).ok()?;
        Some(&mut Arc::make_mut(&mut self.chunks[chunk])[index].1)
    }

    pub fn last_mut(&mut self) -> Option<&mut V> {
        Arc::make_mut(self.chunks.back_mut()?).back_mut().map(|(_, value)| value)
    }

    /// Returns the pair with the greatest key that is not above `key`.
    pub fn floor(&self, key: &K) -> Option<&(K, V)> {
        match self.partition_point(|other| other <= key) {
            Position { chunk, index: 0 } => self.chunks[chunk.checked_sub(1)?].back(),
            Position { chunk, index } => self.chunks[chunk].get(index - 1),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> + Clone {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }

    pub fn range(&self, keys: RangeInclusive<K>) -> impl DoubleEndedIterator<Item = &(K, V)> {
        let start = self.partition_point(|key| key < keys.start());
        let end = self.partition_point(|key| key <= keys.end()).max(start);
        (start.chunk..self.chunks.len().min(end.chunk + 1)).flat_map(move |number| {
            let chunk = &self.chunks[number];
            let from = if number == start.chunk { start.index } else { 0 };
            let to = if number == end.chunk { end.index } else { chunk.len() };
            chunk.range(from..to)
        })
    }

    /// Inserts a pair, and returns the value that the key had before.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let Position { chunk, index } = match self.find(&key) {
            Ok(Position { chunk, index }) => {
                let old = &mut Arc::make_mut(&mut self.chunks[chunk])[index].1;
                return Some(std::mem::replace(old, value));
            }
            Err(position) => self.prepare_insert(position),
        };
        Arc::make_mut(&mut self.chunks[chunk]).insert(index, (key, value));
        self.len += 1;
        None
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let Position { chunk: number, index } = self.find(key).ok()?;
        let (_, value) = Arc::make_mut(&mut self.chunks[number]).remove(index)?;
        self.len -= 1;
        if self.chunks[number].is_empty() {
            self.chunks.remove(number);
        } else {
            self.join_if_sparse(number + 1);
            self.join_if_sparse(number);
        }
        Some(value)
    }

    /// Defragments one chunk, unless a view shares it, and returns whether more chunks follow.
    /// `each` defragments a value.
    pub(super) fn relocate(
        &mut self,
        number: usize,
        defragger: &mut Defragger,
        mut each: impl FnMut(&mut V, &mut Defragger),
    ) -> bool {
        if number == 0 {
            defragger.visit(&mut self.chunks);
        }
        let Some(chunk) = self.chunks.get_mut(number) else { return false };
        defragger.visit(chunk);
        if let Some(pairs) = Arc::get_mut(chunk) {
            defragger.visit(pairs);
            for (_, value) in pairs {
                each(value, defragger);
            }
        }
        number + 1 < self.chunks.len()
    }

    /// Returns the value at `index` in the order of the keys, unless a view shares its chunk.
    pub(super) fn nth_unshared(&mut self, mut index: usize) -> Option<&mut V> {
        for chunk in &mut self.chunks {
            if index < chunk.len() {
                return Some(&mut Arc::get_mut(chunk)?[index].1);
            }
            index -= chunk.len();
        }
        None
    }

    /// Returns the position of `key`, or else the one where it belongs.
    fn find<Q: Ord + ?Sized>(&self, key: &Q) -> Result<Position, Position>
    where
        K: Borrow<Q>,
    {
        let position = self.partition_point(|other| other.borrow() < key);
        let found = self
            .chunks
            .get(position.chunk)
            .is_some_and(|chunk| chunk[position.index].0.borrow() == key);
        if found { Ok(position) } else { Err(position) }
    }

    /// Returns the position of the first key for which `before` is false.
    fn partition_point(&self, before: impl Fn(&K) -> bool) -> Position {
        if self.last().is_none_or(|(key, _)| before(key)) {
            return Position { chunk: self.chunks.len(), index: 0 };
        }
        let number = self.chunks.partition_point(|chunk| before(&chunk[chunk.len() - 1].0));
        let index = self.chunks[number].partition_point(|(key, _)| before(key));
        Position { chunk: number, index }
    }

    /// Returns an equivalent position in a chunk that is not full, adding or splitting a chunk if
    /// needed.
    fn prepare_insert(&mut self, position: Position) -> Position {
        const HALF: usize = CHUNK_PAIRS / 2;
        let Position { chunk: number, index } = position;
        if index == 0 && number > 0 && self.chunks[number - 1].len() < CHUNK_PAIRS {
            return Position { chunk: number - 1, index: self.chunks[number - 1].len() };
        }
        if number == self.chunks.len() {
            self.chunks.push_back(Arc::new(VecDeque::with_capacity(1)));
        } else if self.chunks[number].len() == CHUNK_PAIRS {
            let upper = Arc::make_mut(&mut self.chunks[number]).split_off(HALF);
            self.chunks.insert(number + 1, Arc::new(upper));
            if index > HALF {
                return Position { chunk: number + 1, index: index - HALF };
            }
        }
        position
    }

    /// Merges a chunk into the one before it if both are sparse, so that scattered pairs do not
    /// keep a chunk each.
    fn join_if_sparse(&mut self, number: usize) {
        if (1..self.chunks.len()).contains(&number)
            && self.chunks[number - 1].len() + self.chunks[number].len() <= CHUNK_PAIRS / 2
            && let Some(upper) = self.chunks.remove(number)
        {
            Arc::make_mut(&mut self.chunks[number - 1]).extend(Arc::unwrap_or_clone(upper));
        }
    }
}

impl<K: Shared, V: Shared> Default for SortedMap<K, V> {
    fn default() -> Self {
        SortedMap { chunks: VecDeque::new(), len: 0 }
    }
}

impl<K: Shared, V: Shared> Drop for SortedMap<K, V> {
    fn drop(&mut self) {
        if self.chunks.len() > lazyfree::HEAVY_CHUNKS {
            lazyfree::free(std::mem::take(&mut self.chunks));
        }
    }
}
