//! An ordered map in bounded chunks that are shared and copied on write.
//!
//! Made for queues: adding at the back fills each chunk, and removing at the front moves nothing.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::ops::RangeInclusive;

use triomphe::Arc;

use crate::memory::lazyfree;
use crate::memory::prefetch::Prefetcher;

const CHUNK_PAIRS: usize = if cfg!(test) { 6 } else { 128 };

/// What a map can hold, since any thread may be the one to copy or free it.
pub trait Shared: Clone + Send + Sync + 'static {}
impl<T: Clone + Send + Sync + 'static> Shared for T {}

#[derive(Clone)]
pub struct SortedMap<K: Shared, V: Shared> {
    /// None is empty.
    chunks: VecDeque<Arc<VecDeque<(K, V)>>>,
    len: usize,
}

/// The number of a chunk and an index in it. The end of the map is the start of one chunk more.
type Place = (usize, usize);

impl<K: Shared + Ord, V: Shared> SortedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    pub fn first(&self) -> Option<&(K, V)> {
        self.chunks.front()?.front()
    }

    pub fn last(&self) -> Option<&(K, V)> {
        self.chunks.back()?.back()
    }

    #[inline]
    pub(super) fn scout_last(&self, scout: &mut Prefetcher) -> Option<&V> {
        let chunk = scout.hop_to(self.chunks.back()?)?;
        let (_, value) = scout.hop_to(&**chunk)?.back()?;
        scout.hop_to(value)
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.find(key).ok().map(|(chunk, index)| &self.chunks[chunk][index].1)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let (chunk, index) = self.find(key).ok()?;
        Some(&mut Arc::make_mut(&mut self.chunks[chunk])[index].1)
    }

    pub fn last_mut(&mut self) -> Option<&mut V> {
        Arc::make_mut(self.chunks.back_mut()?).back_mut().map(|(_, value)| value)
    }

    /// The pair with the greatest key that is not above `key`.
    pub fn floor(&self, key: &K) -> Option<&(K, V)> {
        match self.place_after(|other| other <= key) {
            (chunk, 0) => self.chunks[chunk.checked_sub(1)?].back(),
            (chunk, index) => self.chunks[chunk].get(index - 1),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> + Clone {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }

    pub fn range(&self, keys: RangeInclusive<K>) -> impl DoubleEndedIterator<Item = &(K, V)> {
        let start = self.place_after(|key| key < keys.start());
        let end = self.place_after(|key| key <= keys.end()).max(start);
        (start.0..self.chunks.len().min(end.0 + 1)).flat_map(move |number| {
            let chunk = &self.chunks[number];
            let from = if number == start.0 { start.1 } else { 0 };
            chunk.range(from..if number == end.0 { end.1 } else { chunk.len() })
        })
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (number, index) = match self.find(&key) {
            Ok((number, index)) => {
                let old = &mut Arc::make_mut(&mut self.chunks[number])[index].1;
                return Some(std::mem::replace(old, value));
            }
            Err(place) => self.make_room(place),
        };
        Arc::make_mut(&mut self.chunks[number]).insert(index, (key, value));
        self.len += 1;
        None
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (number, index) = self.find(key).ok()?;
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

    fn find<Q: Ord + ?Sized>(&self, key: &Q) -> Result<Place, Place>
    where
        K: Borrow<Q>,
    {
        let place = self.place_after(|other| other.borrow() < key);
        let found = self.chunks.get(place.0).is_some_and(|chunk| chunk[place.1].0.borrow() == key);
        if found { Ok(place) } else { Err(place) }
    }

    /// The place of the first key that is not `before`.
    fn place_after(&self, before: impl Fn(&K) -> bool) -> Place {
        if self.last().is_none_or(|(key, _)| before(key)) {
            return (self.chunks.len(), 0);
        }
        let number = self.chunks.partition_point(|chunk| before(&chunk[chunk.len() - 1].0));
        (number, self.chunks[number].partition_point(|(key, _)| before(key)))
    }

    /// Gives the same place in a chunk that is not full.
    fn make_room(&mut self, (number, index): Place) -> Place {
        const HALF: usize = CHUNK_PAIRS / 2;
        if index == 0 && number > 0 && self.chunks[number - 1].len() < CHUNK_PAIRS {
            return (number - 1, self.chunks[number - 1].len());
        }
        if number == self.chunks.len() {
            self.chunks.push_back(Arc::new(VecDeque::with_capacity(1)));
        } else if self.chunks[number].len() == CHUNK_PAIRS {
            let upper = Arc::make_mut(&mut self.chunks[number]).split_off(HALF);
            self.chunks.insert(number + 1, Arc::new(upper));
            if index > HALF {
                return (number + 1, index - HALF);
            }
        }
        (number, index)
    }

    /// Moves a chunk into the one before it, so that scattered survivors do not keep a chunk each.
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
