//! One chunk of a table: the entries whose hashes share a prefix.
//!
//! An entry's tag is the 16 bits of its hash after that prefix. Cells are sorted by tag, with no gap
//! between an entry and the home cell that its tag gives. An entry lies at or after its home, unless
//! the end of the chunk has pushed it back, so any tags fit. A lookup stops at the first larger tag,
//! a chunk is resized without touching an entry, and a whole table is in hash order, which is what
//! makes a scan's cursor survive any change.

use triomphe::Arc;

use super::MAX_DEPTH;
use crate::memory::defrag::{Block, Defragger, Movable};
use crate::memory::prefetch::{Prefetcher, prefetch};
use crate::util::time::UnixMillis;
use crate::value::entry::{Entry, Object};

/// The number of cells in a full-sized chunk, which with its reference count takes 4 KB.
pub const FULL_CELLS: usize = 511;

/// An open-addressed array of entries, which is copied on write.
#[derive(Clone)]
pub struct Chunk<V: Object> {
    cells: Arc<[Option<Entry<V>>]>,
    /// A lower bound on the deadlines of the entries and their elements. Active expiry has no other
    /// index of keys.
    pub earliest: UnixMillis,
    /// False only if no entry has a deadline of its own, so that eviction need not look for one.
    pub may_have_expiring_entries: bool,
    len: u16,
    pub prefix: Prefix,
}

/// The leading bits that the hashes in a chunk share. A 1 above them marks how many they are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Prefix(u32);

impl Prefix {
    pub const EMPTY: Prefix = Prefix(1);

    /// Returns the number of bits in the prefix.
    #[inline]
    pub fn depth(self) -> u32 {
        self.0.ilog2()
    }

    /// Returns all prefixes of `depth` bits, in order.
    pub fn all(depth: u32) -> impl Iterator<Item = Prefix> {
        (1 << depth..2 << depth).map(Prefix)
    }

    /// Returns the two prefixes that are one bit longer.
    pub fn halves(self) -> [Prefix; 2] {
        [Prefix(2 * self.0), Prefix(2 * self.0 + 1)]
    }

    pub fn parent(self) -> Option<Prefix> {
        (self != Prefix::EMPTY).then_some(Prefix(self.0 / 2))
    }

    pub fn first_hash(self) -> u64 {
        u64::from(self.0).unbounded_shl(64 - self.depth())
    }

    pub fn last_hash(self) -> u64 {
        self.first_hash() | u64::MAX >> self.depth()
    }

    /// Returns the 16 bits of `hash` that follow the prefix.
    #[inline]
    pub fn tag(self, hash: u64) -> u16 {
        (hash << self.depth() >> 48) as u16
    }

    /// Returns the lowest hash with this prefix and `tag`.
    pub fn hash(self, tag: u16) -> u64 {
        self.first_hash() | u64::from(tag) << 48 >> self.depth()
    }
}

impl<V: Object> Chunk<V> {
    /// Builds the smallest chunk that holds `entries`, which must be sorted by tag.
    pub fn new(prefix: Prefix, entries: Vec<Entry<V>>, earliest: UnixMillis) -> Chunk<V> {
        let size =
            sizes().find(|&size| capacity(size) >= entries.len()).expect("sizes have no end");
        let len = u16::try_from(entries.len()).expect("a chunk is split long before");
        let may_have_expiring_entries = entries.iter().any(Entry::has_deadline);
        let mut entries = entries.into_iter().peekable();
        let cells = (0..size).map(|cell| {
            // Once the entries left need all the cells left, they go before their home cells.
            let must_fill = entries.len() == size - cell;
            entries.next_if(|entry| must_fill || home(entry.tag(), size) <= cell)
        });
        Chunk { cells: cells.collect(), earliest, may_have_expiring_entries, len, prefix }
    }

    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn cells(&self) -> &[Option<Entry<V>>] {
        &self.cells
    }

    /// Returns whether the chunk should be split.
    pub fn is_oversized(&self) -> bool {
        self.cells.len() > FULL_CELLS && self.prefix.depth() < MAX_DEPTH
    }

    pub fn cell_bytes(&self) -> usize {
        size_of_val(self.cells())
    }

    /// Returns the entries whose tag is at least `tag`, in order, prefetching ahead of them.
    pub fn entries_from(&self, tag: u16) -> impl Iterator<Item = &Entry<V>> {
        const LOOKAHEAD: usize = 12;
        let cells = &self.cells[self.first_candidate(tag)..];
        cells.iter().enumerate().filter_map(|(at, cell)| {
            if let Some(Some(upcoming)) = cells.get(at + LOOKAHEAD) {
                upcoming.prefetch();
            }
            cell.as_ref()
        })
    }

    /// Returns the cell that holds `key`, or else the one where it belongs.
    #[inline]
    pub fn find(&self, tag: u16, key: &[u8]) -> Result<usize, usize> {
        let mut cell = self.first_candidate(tag);
        while let Some(Some(entry)) = self.cells.get(cell)
            && entry.tag() == tag
        {
            if entry.key() == key {
                return Ok(cell);
            }
            cell += 1;
        }
        Err(cell)
    }

    /// Returns the cells for writing, after copying them if a frozen view shares them.
    #[inline]
    pub fn cells_mut(&mut self) -> &mut [Option<Entry<V>>] {
        if !self.cells.is_unique() {
            self.cells = self.cells.iter().cloned().collect();
        }
        Arc::get_mut(&mut self.cells).expect("just copied")
    }

    pub fn is_shared(&self) -> bool {
        !self.cells.is_unique()
    }

    /// Defragments the cells and the entries, and calls `each` to defragment an entry's value.
    pub fn relocate(
        &mut self,
        defragger: &mut Defragger,
        mut each: impl FnMut(&mut Entry<V>, &mut Defragger),
    ) {
        if self.is_shared() {
            return;
        }
        defragger.visit(self);
        self.cells().iter().flatten().for_each(Entry::prefetch);
        for entry in self.cells_mut().iter_mut().flatten() {
            entry.relocate(defragger);
            each(entry, defragger);
        }
    }

    /// Adds an entry at the cell that `find` returned. A full chunk is rebuilt one size larger.
    pub fn insert(&mut self, cell: usize, entry: Entry<V>) {
        self.note_deadline(entry.earliest_deadline(), entry.has_deadline());
        if self.len() == capacity(self.cells.len()) {
            let mut entries = self.take_entries();
            entries.insert(entries.partition_point(|other| other.tag() <= entry.tag()), entry);
            *self = Chunk::new(self.prefix, entries, self.earliest);
            return;
        }
        self.len += 1;
        let (before, after) = self.cells_mut().split_at_mut(cell);
        // Shift the neighbours toward a gap: to the right if there is one, or else to the left.
        let mut carried = Some(entry);
        let mut shift = |cell: &mut Option<Entry<V>>| {
            std::mem::swap(cell, &mut carried);
            carried.is_none()
        };
        let found_gap = if after.iter().any(Option::is_none) {
            after.iter_mut().any(shift)
        } else {
            before.iter_mut().rev().any(&mut shift)
        };
        assert!(found_gap, "a chunk below its capacity has a gap");
    }

    /// Removes the entry in `cell`, and moves its displaced neighbours toward their home cells. A
    /// sparse chunk is rebuilt smaller.
    pub fn remove(&mut self, mut cell: usize) -> Entry<V> {
        let cells = self.cells_mut();
        let size = cells.len();
        let removed = cells[cell].take().expect("a found cell");
        while let Some(Some(next)) = cells.get(cell + 1)
            && home(next.tag(), size) <= cell
        {
            cells.swap(cell, cell + 1);
            cell += 1;
        }
        while let Some(Some(previous)) = cells[..cell].last()
            && home(previous.tag(), size) >= cell
        {
            cells.swap(cell - 1, cell);
            cell -= 1;
        }
        self.len -= 1;
        if self.len() < size / 4 && size > 8 {
            *self = Chunk::new(self.prefix, self.take_entries(), self.earliest);
        }
        removed
    }

    /// Takes all entries out. The chunk is then invalid, and must be replaced.
    pub fn take_entries(&mut self) -> Vec<Entry<V>> {
        let mut entries = Vec::with_capacity(self.len() + 1);
        entries.extend(self.cells_mut().iter_mut().filter_map(Option::take));
        entries
    }

    /// Notes the earliest deadline in a new or changed entry, and whether the entry has one of its
    /// own.
    #[inline]
    pub fn note_deadline(&mut self, deadline: Option<UnixMillis>, entry_expires: bool) {
        if let Some(deadline) = deadline {
            self.earliest = self.earliest.min(deadline);
            self.may_have_expiring_entries |= entry_expires;
        }
    }

    /// Takes the next prefetch step toward the cell for `hash`. Once that is loaded, returns the
    /// first entry with the hash's tag.
    #[inline]
    pub fn prefetch_entry(&self, prefetcher: &mut Prefetcher, hash: u64) -> Option<&Entry<V>> {
        let tag = self.prefix.tag(hash);
        let is_write = prefetcher.is_write;
        prefetcher.hop(|| {
            let home = self.cells.as_ptr().cast::<usize>().wrapping_add(self.home(tag));
            prefetch(home.wrapping_sub(1));
            prefetch(home.wrapping_add(7));
            if is_write {
                // A write reads the reference count.
                prefetch(self.cells.heap_ptr());
            }
        })?;
        self.cells.get(self.first_candidate(tag))?.as_ref().filter(|entry| entry.tag() == tag)
    }

    /// Returns the cell at which the entries with `tag` start, or would start.
    #[inline]
    fn first_candidate(&self, tag: u16) -> usize {
        let mut cell = self.home(tag);
        while let Some(Some(previous)) = self.cells[..cell].last()
            && previous.tag() >= tag
        {
            cell -= 1;
        }
        while let Some(Some(entry)) = self.cells.get(cell)
            && entry.tag() < tag
        {
            cell += 1;
        }
        cell
    }

    #[inline]
    fn home(&self, tag: u16) -> usize {
        home(tag, self.cells.len())
    }
}

impl<V: Object> Movable for Chunk<V> {
    fn block(&self) -> Block {
        Block::new(self.cells.heap_ptr().addr(), size_of::<usize>() + self.cell_bytes())
    }

    fn reallocate(&mut self) {
        self.cells = self.cells_mut().iter_mut().map(Option::take).collect();
    }
}

/// Returns the cell in which an entry with `tag` belongs if nothing displaces it.
#[inline]
fn home(tag: u16, size: usize) -> usize {
    (usize::from(tag) * size) >> 16
}

/// Returns the number of entries that `size` cells may hold.
fn capacity(size: usize) -> usize {
    size - size / 8
}

/// Returns the possible numbers of cells. With the reference count they fill the allocator's size
/// classes, of which there are four to each doubling.
fn sizes() -> impl Iterator<Item = usize> {
    let next = |&words: &usize| Some(words + ((1 << words.ilog2()) / 4).max(2));
    std::iter::successors(Some(2), next).map(|words| words - 1)
}
