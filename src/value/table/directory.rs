//! Finds the chunk for a hash, and splits and merges chunks one at a time (extendible hashing).

use super::chunk::{Chunk, Prefix};
use crate::memory::defrag::Defragger;
use crate::memory::lazyfree;
use crate::memory::prefetch::{Prefetcher, prefetch, prefetch_all, prefetch_lines};
use crate::util::time::UnixMillis;
use crate::value::entry::{Entry, Object};
use crate::value::hashing::hash_key;

/// Two sibling chunks merge when they hold no more than this many entries together.
const MERGE_ENTRIES: usize = 96;

/// The chunks of a large table, with an index from hashes to chunks.
#[derive(Clone)]
pub struct Directory<V: Object> {
    /// The chunks, in no order. Every hash has the prefix of exactly one.
    pub chunks: Vec<Chunk<V>>,
    /// The number of the chunk for each value of a hash's first `depth` bits.
    index: Vec<u32>,
    depth: u32,
}

/// This is an invalid directory, which is left behind when one moves.
impl<V: Object> Default for Directory<V> {
    fn default() -> Directory<V> {
        Directory { chunks: Vec::new(), index: Vec::new(), depth: 0 }
    }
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

    /// Builds a directory whose prefixes all have `depth` bits, however large that makes the
    /// chunks. Returns `None` if two entries have the same key.
    pub fn from_distinct(entries: Vec<Entry<V>>, depth: u32) -> Option<Directory<V>> {
        let index = (0..1 << depth).collect();
        let mut directory = Directory { chunks: Vec::with_capacity(1 << depth), index, depth };
        let capacity = (entries.len() >> depth) * 9 / 8;
        let mut buckets: Vec<_> =
            Prefix::all(depth).map(|prefix| (prefix, Vec::with_capacity(capacity))).collect();
        for mut entry in entries {
            let hash = hash_key(entry.key());
            let (prefix, bucket) = &mut buckets[directory.index_of(hash)];
            entry.set_tag(prefix.tag(hash));
            bucket.push(entry);
        }
        for (prefix, mut bucket) in buckets {
            bucket.sort_unstable_by_key(Entry::tag);
            for same_tag in bucket.chunk_by(|one, next| one.tag() == next.tag()) {
                let is_repeated = |at: usize| {
                    same_tag[..at].iter().any(|other| other.key() == same_tag[at].key())
                };
                if (1..same_tag.len()).any(is_repeated) {
                    return None;
                }
            }
            let earliest = bucket.iter().filter_map(Entry::earliest_deadline).min();
            directory.chunks.push(Chunk::new(
                prefix,
                bucket,
                earliest.unwrap_or(UnixMillis::NEVER),
            ));
        }
        Some(directory)
    }

    /// Returns the number of the chunk for `hash`.
    #[inline]
    pub fn locate(&self, hash: u64) -> usize {
        self.index[self.index_of(hash)] as usize
    }

    /// Takes the next prefetch step toward the chunk for `hash`. A small directory's chunks are
    /// loaded along with its index. A large one's index is likely to be cached.
    #[inline]
    pub fn prefetch_chunk(&self, prefetcher: &mut Prefetcher, hash: u64) -> Option<&Chunk<V>> {
        prefetcher.hop(|| match self.chunks.len() {
            ..=8 => {
                prefetch(&self.index[self.index_of(hash)]);
                prefetch_lines(&self.chunks);
            }
            _ => prefetch_all(&self.chunks[self.locate(hash)]),
        })?;
        Some(&self.chunks[self.locate(hash)])
    }

    /// Splits a chunk in two by the next bit of the hash. Returns by how many bytes the cells grew.
    pub fn split(&mut self, number: usize) -> isize {
        let chunk = &mut self.chunks[number];
        let halves = chunk.prefix.halves();
        let earliest = chunk.earliest;
        let bytes_before = chunk.cell_bytes();
        let entries = chunk.take_entries();
        entries.iter().for_each(Entry::prefetch);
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
            // Double the index, to tell the longer prefixes apart.
            self.index = self.index.iter().flat_map(|&number| [number; 2]).collect();
            self.depth += 1;
        }
        self.chunks[number] = low;
        self.chunks.push(high);
        self.point_at(self.chunks.len() - 1);
        growth
    }

    /// Merges the chunk for `hash` with its sibling, and returns by how many bytes the cells grew.
    /// Returns `None`, and changes nothing, unless both are sparse.
    pub fn merge(&mut self, hash: u64) -> Option<isize> {
        let chunk = &self.chunks[self.locate(hash)];
        if chunk.len() > MERGE_ENTRIES {
            return None;
        }
        let parent = chunk.prefix.parent()?;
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

    /// Defragments the list of chunks and the index.
    pub fn relocate(&mut self, defragger: &mut Defragger) {
        defragger.visit(&mut self.chunks);
        defragger.visit(&mut self.index);
    }

    /// Points the index at a chunk, for all hashes with that chunk's prefix.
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

/// Takes a chunk's entries out, and gives them the tags that follow the prefix `parent`. The new
/// tags come from the old ones, so no key is hashed.
fn retagged<V: Object>(chunk: &mut Chunk<V>, parent: Prefix) -> Vec<Entry<V>> {
    let mut entries = chunk.take_entries();
    for entry in &mut entries {
        entry.set_tag(parent.tag(chunk.prefix.hash(entry.tag())));
    }
    entries
}
