//! Finds the chunk for a hash, and splits and merges chunks one at a time (extendible hashing).

use super::chunk::{Chunk, Prefix};
use crate::memory::lazyfree;
use crate::memory::prefetch::{Prefetcher, prefetch, prefetch_all, prefetch_lines};
use crate::util::time::UnixMillis;
use crate::value::entry::{Entry, Object};
use crate::value::hashing::hash_key;

/// Two sibling chunks merge when they hold no more than this together.
const MERGE_ENTRIES: usize = 96;

#[derive(Clone)]
pub struct Directory<V: Object> {
    /// In no order. Their prefixes cover every hash once.
    pub chunks: Vec<Chunk<V>>,
    /// The number of the chunk for each value of a hash's first `depth` bits.
    index: Vec<u32>,
    depth: u32,
}

impl<V: Object> Drop for Directory<V> {
    fn drop(&mut self) {
        if self.chunks.len() > lazyfree::HEAVY_CHUNKS {
            lazyfree::free(std::mem::take(&mut self.chunks));
        }
    }
}

impl<V: Object> Directory<V> {
    pub fn new(only: Chunk<V>) -> Directory<V> {
        Directory { chunks: vec![only], index: vec![0], depth: 0 }
    }

    /// With all its chunks at one `depth`, however large that makes them. `None` if two entries have
    /// one key.
    pub fn of_distinct(entries: Vec<Entry<V>>, depth: u32) -> Option<Directory<V>> {
        let index = (0..1 << depth).collect();
        let mut directory = Directory { chunks: Vec::with_capacity(1 << depth), index, depth };
        let room = (entries.len() >> depth) * 9 / 8;
        let mut shares: Vec<_> =
            Prefix::all(depth).map(|it| (it, Vec::with_capacity(room))).collect();
        for mut entry in entries {
            let hash = hash_key(entry.key());
            let (prefix, share) = &mut shares[directory.index_of(hash)];
            entry.set_tag(prefix.tag(hash));
            share.push(entry);
        }
        for (prefix, mut share) in shares {
            share.sort_unstable_by_key(Entry::tag);
            for alike in share.chunk_by(|one, next| one.tag() == next.tag()) {
                let is_repeated =
                    |at: usize| alike[..at].iter().any(|it| it.key() == alike[at].key());
                if (1..alike.len()).any(is_repeated) {
                    return None;
                }
            }
            let earliest = share.iter().filter_map(Entry::deadline).min();
            directory.chunks.push(Chunk::new(prefix, share, earliest.unwrap_or(UnixMillis::NEVER)));
        }
        Some(directory)
    }

    #[inline]
    pub fn locate(&self, hash: u64) -> usize {
        self.index[self.index_of(hash)] as usize
    }

    /// A few chunks are loaded along with their index. The index of many is likely to be cached.
    #[inline]
    pub fn scout(&self, scout: &mut Prefetcher, hash: u64) -> Option<&Chunk<V>> {
        scout.hop(|| match self.chunks.len() {
            ..=8 => {
                prefetch(&self.index[self.index_of(hash)]);
                prefetch_lines(&self.chunks);
            }
            _ => prefetch_all(&self.chunks[self.locate(hash)]),
        })?;
        Some(&self.chunks[self.locate(hash)])
    }

    /// Returns by how many bytes the cells grew.
    pub fn split(&mut self, number: usize) -> isize {
        let chunk = &mut self.chunks[number];
        let (halves, earliest, bytes_before) =
            (chunk.prefix.halves(), chunk.earliest, chunk.cell_bytes());
        let entries = chunk.take_entries();
        entries.iter().for_each(|entry| entry.prefetch());
        let mut sides = [Vec::new(), Vec::new()];
        for mut entry in entries {
            let side = usize::from(entry.tag() >> 15);
            entry.set_tag(halves[side].tag(hash_key(entry.key())));
            sides[side].push(entry);
        }
        let [low, high] = [0, 1].map(|side| {
            let mut entries = std::mem::take(&mut sides[side]);
            entries.sort_by_key(|entry| entry.tag());
            Chunk::new(halves[side], entries, earliest)
        });
        let growth = (low.cell_bytes() + high.cell_bytes()) as isize - bytes_before as isize;
        if halves[0].depth() > self.depth {
            self.index = self.index.iter().flat_map(|&number| [number; 2]).collect();
            self.depth += 1;
        }
        self.chunks[number] = low;
        self.chunks.push(high);
        self.point_at(self.chunks.len() - 1);
        growth
    }

    /// Merges the chunk for `hash` with its sibling if both are sparse, and then returns by how
    /// many bytes the cells grew.
    pub fn merge(&mut self, hash: u64) -> Option<isize> {
        let chunk = &self.chunks[self.locate(hash)];
        let parent = chunk.prefix.parent().filter(|_| chunk.len() <= MERGE_ENTRIES)?;
        let numbers = parent.halves().map(|half| self.locate(half.first_hash()));
        let [low, high] = self.chunks.get_disjoint_mut(numbers).expect("siblings differ");
        if [low.prefix, high.prefix] != parent.halves() || low.len() + high.len() > MERGE_ENTRIES {
            return None;
        }
        let bytes_before = low.cell_bytes() + high.cell_bytes();
        let entries = [retagged(low, parent), retagged(high, parent)].into_iter().flatten();
        *low = Chunk::new(parent, entries.collect(), low.earliest.min(high.earliest));
        let growth = low.cell_bytes() as isize - bytes_before as isize;
        self.point_at(numbers[0]);
        self.chunks.swap_remove(numbers[1]);
        if numbers[1] < self.chunks.len() {
            self.point_at(numbers[1]);
        }
        Some(growth)
    }

    fn point_at(&mut self, number: usize) {
        let prefix = self.chunks[number].prefix;
        let covered = self.index_of(prefix.first_hash())..=self.index_of(prefix.last_hash());
        self.index[covered].fill(number as u32);
    }

    #[inline]
    fn index_of(&self, hash: u64) -> usize {
        hash.unbounded_shr(64 - self.depth) as usize
    }
}

fn retagged<V: Object>(chunk: &mut Chunk<V>, parent: Prefix) -> Vec<Entry<V>> {
    let mut entries = chunk.take_entries();
    for entry in &mut entries {
        entry.set_tag(parent.tag(chunk.prefix.hash(entry.tag())));
    }
    entries
}
