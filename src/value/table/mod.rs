//! A hash table made of bounded chunks that are shared and copied on write.
//!
//! A clone is a frozen view: it costs one reference count, and a later write copies the pointers of
//! one chunk, never its entries. No operation touches more than two chunks, however large the table.

mod chunk;
mod directory;
#[cfg(test)]
mod tests;

use triomphe::Arc;

use self::chunk::{Chunk, FULL_CELLS, Prefix};
use self::directory::Directory;
use super::entry::{Entry, Object};
use super::hashing::hash_key;
use crate::memory::defrag::Defragger;
use crate::memory::prefetch::Prefetcher;
use crate::util::time::UnixMillis;

/// The width of a scan's cursor, which is the leading bits of a hash: a chunk's prefix and then a
/// tag.
pub const CURSOR_BITS: u32 = 38;
/// The most bits that a chunk's prefix may have.
const MAX_DEPTH: u32 = CURSOR_BITS - 16;
/// The highest average number of entries in a chunk of a table that is built at once. Chunks then
/// seldom overflow.
const BULK_CHUNK_ENTRIES: usize = 384;

/// A hash table of entries. It holds a slot's keys, or the members of a large collection.
#[derive(Clone)]
pub struct Table<V: Object> {
    chunks: Chunks<V>,
    len: usize,
    memory_bytes: usize,
}

/// The chunks of a table. Most tables have only one, and then need no directory.
#[derive(Clone)]
enum Chunks<V: Object> {
    One(Chunk<V>),
    Many(Arc<Directory<V>>),
}

/// The location of an entry, which is valid until the table next changes.
#[derive(Clone, Copy)]
pub struct Found(Location);

/// The location where a missing key belongs, which is valid until the table next changes.
#[derive(Clone, Copy)]
pub struct Vacant(Location);

#[derive(Clone, Copy)]
struct Location {
    hash: u64,
    chunk: usize,
    cell: usize,
}

/// A point in an iteration over a table that does not change.
#[derive(Clone, Copy, Default)]
pub struct Position {
    pub chunk: usize,
    pub cell: usize,
}

/// The result of one step of a search for expired entries.
pub struct Sweep<V: Object> {
    /// The entries that have expired, or have an element that has.
    pub expired: Vec<Entry<V>>,
    /// The number of entries with a deadline that the step looked at.
    pub examined: usize,
    /// The number of the chunk at which the next step starts.
    pub next: usize,
}

impl<V: Object> Default for Table<V> {
    fn default() -> Table<V> {
        let chunk = Chunk::new(Prefix::EMPTY, Vec::new(), UnixMillis::NEVER);
        Table { len: 0, memory_bytes: chunk.cell_bytes(), chunks: Chunks::One(chunk) }
    }
}

impl<V: Object> FromIterator<Entry<V>> for Table<V> {
    fn from_iter<I: IntoIterator<Item = Entry<V>>>(entries: I) -> Table<V> {
        let mut table = Table::default();
        for entry in entries {
            table.put(entry);
        }
        table
    }
}

impl<V: Object> Table<V> {
    /// Builds a table from all its entries, making each chunk once, at its final size. Returns
    /// `None` if two entries have the same key.
    pub fn from_distinct(entries: Vec<Entry<V>>) -> Option<Table<V>> {
        let len = entries.len();
        let entry_bytes: usize = entries.iter().map(Entry::memory_bytes).sum();
        let depth = len.div_ceil(BULK_CHUNK_ENTRIES).next_power_of_two().ilog2().min(MAX_DEPTH);
        let mut directory = Directory::from_distinct(entries, depth)?;
        let mut number = 0;
        while let Some(chunk) = directory.chunks.get(number) {
            if chunk.is_oversized() {
                directory.split(number);
            } else {
                number += 1;
            }
        }
        let memory_bytes =
            entry_bytes + directory.chunks.iter().map(Chunk::cell_bytes).sum::<usize>();
        let chunks = match directory.chunks.len() {
            1 => Chunks::One(directory.chunks.remove(0)),
            _ => Chunks::Many(Arc::new(directory)),
        };
        Some(Table { chunks, len, memory_bytes })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Returns the memory of the entries and their cells.
    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry<V>> {
        self.find(key).ok().map(|found| self.at(found))
    }

    /// Returns where the entry for `key` is, or else where to insert it.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Result<Found, Vacant> {
        let hash = hash_key(key);
        let (number, chunk) = self.locate(hash);
        let location = |cell| Location { hash, chunk: number, cell };
        match chunk.find(chunk.prefix.tag(hash), key) {
            Ok(cell) => Ok(Found(location(cell))),
            Err(cell) => Err(Vacant(location(cell))),
        }
    }

    #[inline]
    pub fn at(&self, Found(location): Found) -> &Entry<V> {
        self.chunks()[location.chunk].cells()[location.cell].as_ref().expect("a found cell")
    }

    /// Lets `change` alter or replace an entry, and updates the table's memory count. The key must
    /// stay the same.
    #[inline]
    pub fn update<R>(&mut self, found: Found, change: impl FnOnce(&mut Entry<V>) -> R) -> R {
        self.update_with_size(found, self.at(found).memory_bytes(), change)
    }

    /// Does the same as [`Table::update`], for a caller that already knows the entry's
    /// `memory_bytes`.
    #[inline]
    pub fn update_with_size<R>(
        &mut self,
        Found(location): Found,
        bytes_before: usize,
        change: impl FnOnce(&mut Entry<V>) -> R,
    ) -> R {
        let chunk = self.chunk_mut(location.chunk);
        let entry = chunk.cells_mut()[location.cell].as_mut().expect("a found cell");
        let tag = entry.tag();
        let result = change(entry);
        entry.set_tag(tag);
        entry.note_element_deadlines();
        let earliest = entry.earliest_deadline();
        let has_deadline = entry.has_deadline();
        let bytes_after = entry.memory_bytes();
        chunk.note_deadline(earliest, has_deadline);
        self.memory_bytes = self.memory_bytes + bytes_after - bytes_before;
        result
    }

    /// Stores an entry, and returns the one that had its key.
    pub fn put(&mut self, entry: Entry<V>) -> Option<Entry<V>> {
        match self.find(entry.key()) {
            Ok(found) => Some(self.update(found, |old| std::mem::replace(old, entry))),
            Err(vacant) => {
                self.insert(vacant, entry);
                None
            }
        }
    }

    /// Adds an entry where [`Table::find`] found its key missing.
    pub fn insert(&mut self, Vacant(location): Vacant, mut entry: Entry<V>) {
        self.len += 1;
        self.memory_bytes += entry.memory_bytes();
        self.change_chunk(location.chunk, |chunk| {
            entry.set_tag(chunk.prefix.tag(location.hash));
            chunk.insert(location.cell, entry);
        });
        // Entries that arrive in hash order may all fall into one half.
        while let (number, chunk) = self.locate(location.hash)
            && chunk.is_oversized()
        {
            let growth = self.directory_mut().split(number);
            self.add_memory(growth);
        }
    }

    pub fn remove(&mut self, Found(location): Found) -> Entry<V> {
        let removed = self.change_chunk(location.chunk, |chunk| chunk.remove(location.cell));
        self.len -= 1;
        self.memory_bytes -= removed.memory_bytes();
        while let Chunks::Many(directory) = &mut self.chunks {
            let directory = Arc::make_mut(directory);
            let Some(growth) = directory.merge(location.hash) else { break };
            if directory.chunks.len() == 1 {
                self.chunks = Chunks::One(directory.chunks.remove(0));
            }
            self.add_memory(growth);
        }
        removed
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry<V>> {
        self.chunks().iter().flat_map(|chunk| chunk.entries_from(0))
    }

    /// Returns the entries from a position on, except those that `other` shares in the same cell.
    /// Chunks that both tables share are skipped whole.
    pub fn unshared<'a>(
        &'a self,
        other: Option<&'a Table<V>>,
        from: Position,
    ) -> impl Iterator<Item = (Position, &'a Entry<V>)> {
        self.chunks().iter().enumerate().skip(from.chunk).flat_map(move |(number, chunk)| {
            let other_cells = match other {
                Some(other) => other.locate(chunk.prefix.first_hash()).1.cells(),
                None => &[],
            };
            let cells = if std::ptr::eq(chunk.cells(), other_cells) { &[] } else { chunk.cells() };
            let first_cell = if number == from.chunk { from.cell } else { 0 };
            cells.iter().enumerate().skip(first_cell).filter_map(move |(cell, entry)| {
                let entry = entry.as_ref()?;
                if let Some(Some(other_entry)) = other_cells.get(cell)
                    && other_entry.ptr_eq(entry)
                {
                    return None;
                }
                Some((Position { chunk: number, cell }, entry))
            })
        })
    }

    /// Visits every entry, and drops each chunk as soon as it is done. `prepare` is called two
    /// entries ahead of `visit`, so that it can prefetch.
    pub fn drain<E>(
        self,
        prepare: impl Fn(&Entry<V>),
        mut visit: impl FnMut(&Entry<V>) -> Result<(), E>,
    ) -> Result<(), E> {
        let chunks = match self.chunks {
            Chunks::One(chunk) => vec![chunk],
            Chunks::Many(mut all) => std::mem::take(&mut Arc::make_mut(&mut all).chunks),
        };
        for chunk in chunks {
            let entries = chunk.cells().iter().flatten();
            entries.clone().for_each(Entry::prefetch);
            let mut ahead = entries.clone();
            ahead.by_ref().take(2).for_each(&prepare);
            for entry in entries {
                if let Some(upcoming) = ahead.next() {
                    prepare(upcoming);
                }
                visit(entry)?;
            }
        }
        Ok(())
    }

    /// Visits about `count` entries, one at least, and returns the cursor of the rest, if any.
    ///
    /// Starting from cursor 0, every entry that stays in the table is visited, whatever else changes.
    /// None is visited twice unless the table shrinks meanwhile.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a Entry<V>),
    ) -> Option<u64> {
        let mut hash = cursor << (64 - CURSOR_BITS);
        let mut visited = 0;
        loop {
            let (_, chunk) = self.locate(hash);
            let mut last_tag = None;
            for entry in chunk.entries_from(chunk.prefix.tag(hash)) {
                // A cursor cannot point between two entries with one tag.
                if visited >= count.max(1) && last_tag != Some(entry.tag()) {
                    return Some(chunk.prefix.hash(entry.tag()) >> (64 - CURSOR_BITS));
                }
                visit(entry);
                visited += 1;
                last_tag = Some(entry.tag());
            }
            hash = chunk.prefix.last_hash().checked_add(1)?;
        }
    }

    /// Returns a random entry. Every entry is equally likely.
    pub fn random(&self) -> Option<&Entry<V>> {
        if self.is_empty() {
            return None;
        }
        let chunks = self.chunks();
        let max_cells = match chunks {
            [only] => only.cells().len(),
            _ => FULL_CELLS,
        };
        // Draw cells as if every chunk had the full size, until one exists and holds an entry.
        loop {
            let chunk = &chunks[fastrand::usize(..chunks.len())];
            if let Some(Some(entry)) = chunk.cells().get(fastrand::usize(..max_cells)) {
                return Some(entry);
            }
        }
    }

    /// Returns a random entry that has a deadline, however few those are. A chunk that turns out to
    /// have none is marked, so that later calls skip it.
    pub fn random_expiring(&mut self) -> Option<&Entry<V>> {
        let count = self.chunks().len();
        let first = fastrand::usize(..count);
        for number in (first..count).chain(0..first) {
            let chunk = &self.chunks()[number];
            if !chunk.may_have_expiring_entries {
                continue;
            }
            let cells = chunk.cells();
            let expires = |&cell: &usize| cells[cell].as_ref().is_some_and(Entry::has_deadline);
            let guess = (0..16).map(|_| fastrand::usize(..cells.len())).find(expires);
            let search = || fastrand::choice((0..cells.len()).filter(expires).collect::<Vec<_>>());
            match guess.or_else(search) {
                Some(cell) => return self.chunks()[number].cells()[cell].as_ref(),
                None => self.chunk_mut(number).may_have_expiring_entries = false,
            }
        }
        None
    }

    /// Returns whether changing the entry would copy a chunk or the directory for a frozen view.
    pub fn is_shared_at(&self, Found(location): Found) -> bool {
        matches!(&self.chunks, Chunks::Many(directory) if !directory.is_unique())
            || self.chunks()[location.chunk].is_shared()
    }

    /// Defragments one chunk, unless a view shares it, and returns whether more chunks follow.
    /// `each` defragments an entry's value, and must not change the entry's size.
    pub fn relocate(
        &mut self,
        number: usize,
        defragger: &mut Defragger,
        each: impl FnMut(&mut Entry<V>, &mut Defragger),
    ) -> bool {
        let chunks = match &mut self.chunks {
            Chunks::One(chunk) => std::slice::from_mut(chunk),
            Chunks::Many(all) => {
                if number == 0 {
                    defragger.visit(all);
                }
                let Some(directory) = Arc::get_mut(all) else { return false };
                if number == 0 {
                    directory.relocate(defragger);
                }
                &mut directory.chunks[..]
            }
        };
        if let Some(chunk) = chunks.get_mut(number) {
            chunk.relocate(defragger, each);
        }
        number + 1 < chunks.len()
    }

    /// Examines the first chunk, from number `from` on, in which an entry or an element may have
    /// expired by `now`. The caller must remove or update each entry found, or `keep_due` it.
    pub fn sweep(&mut self, from: usize, now: UnixMillis) -> Option<Sweep<V>> {
        let rest = self.chunks().get(from..)?;
        let number = from + rest.iter().position(|chunk| chunk.earliest < now)?;
        let chunk = self.chunk_mut(number);
        let mut sweep = Sweep { expired: Vec::new(), examined: 0, next: number + 1 };
        let mut earliest = UnixMillis::NEVER;
        for entry in chunk.cells().iter().flatten() {
            let Some(deadline) = entry.earliest_deadline() else { continue };
            sweep.examined += 1;
            if deadline < now {
                sweep.expired.push(entry.clone());
            } else {
                earliest = earliest.min(deadline);
            }
        }
        chunk.earliest = earliest;
        Some(sweep)
    }

    /// Has the next sweep find an expired key again, because it cannot be removed yet.
    pub fn keep_due(&mut self, key: &[u8]) {
        if let Ok(found) = self.find(key) {
            // An update notes the entry's deadline in its chunk.
            self.update(found, |_| ());
        }
    }

    /// Returns a lower bound on the deadlines of the entries and their elements.
    pub fn earliest_deadline(&self) -> UnixMillis {
        self.chunks().iter().map(|chunk| chunk.earliest).min().unwrap_or(UnixMillis::NEVER)
    }

    /// Takes the next prefetch step toward the entry that is likely to have `hash`. Returns it once
    /// its pointer is loaded; the entry itself is not loaded yet.
    #[inline]
    pub fn prefetch_entry(&self, prefetcher: &mut Prefetcher, hash: u64) -> Option<&Entry<V>> {
        let chunk = match &self.chunks {
            Chunks::One(chunk) => chunk,
            Chunks::Many(directory) => {
                prefetcher.hop_to(&**directory)?.prefetch_chunk(prefetcher, hash)?
            }
        };
        chunk.prefetch_entry(prefetcher, hash)
    }

    #[inline]
    fn chunks(&self) -> &[Chunk<V>] {
        match &self.chunks {
            Chunks::One(chunk) => std::slice::from_ref(chunk),
            Chunks::Many(directory) => &directory.chunks,
        }
    }

    /// Returns the chunk for `hash`, and its number.
    #[inline]
    fn locate(&self, hash: u64) -> (usize, &Chunk<V>) {
        match &self.chunks {
            Chunks::One(chunk) => (0, chunk),
            Chunks::Many(directory) => {
                let number = directory.locate(hash);
                (number, &directory.chunks[number])
            }
        }
    }

    #[inline]
    fn chunk_mut(&mut self, number: usize) -> &mut Chunk<V> {
        match &mut self.chunks {
            Chunks::One(chunk) => chunk,
            Chunks::Many(directory) => &mut Arc::make_mut(directory).chunks[number],
        }
    }

    /// Changes a chunk, and updates the memory count for its cells.
    fn change_chunk<R>(&mut self, number: usize, change: impl FnOnce(&mut Chunk<V>) -> R) -> R {
        let chunk = self.chunk_mut(number);
        let bytes_before = chunk.cell_bytes();
        let result = change(chunk);
        let growth = chunk.cell_bytes() as isize - bytes_before as isize;
        self.add_memory(growth);
        result
    }

    /// Returns the directory for writing, after creating it if the table has only one chunk.
    fn directory_mut(&mut self) -> &mut Directory<V> {
        if let Chunks::One(chunk) = &self.chunks {
            self.chunks = Chunks::Many(Arc::new(Directory::new(chunk.clone())));
        }
        match &mut self.chunks {
            Chunks::Many(directory) => Arc::make_mut(directory),
            Chunks::One(_) => unreachable!("just replaced"),
        }
    }

    fn add_memory(&mut self, bytes: isize) {
        self.memory_bytes = self.memory_bytes.wrapping_add_signed(bytes);
    }
}
