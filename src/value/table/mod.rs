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
use crate::memory::defrag::Compactor;
use crate::memory::prefetch::Prefetcher;
use crate::util::time::UnixMillis;

/// A cursor is the leading bits of a hash: a chunk's prefix and then a tag.
pub const CURSOR_BITS: u32 = 38;
const MAX_DEPTH: u32 = CURSOR_BITS - 16;
/// Chunks that have so many on average seldom overflow.
const ROOMY_ENTRIES: usize = 384;

#[derive(Clone)]
pub struct Table<V: Object> {
    chunks: Chunks<V>,
    len: usize,
    memory_bytes: usize,
}

/// Most tables have one chunk, which is then a pointer closer.
#[derive(Clone)]
enum Chunks<V: Object> {
    One(Chunk<V>),
    Many(Arc<Directory<V>>),
}

/// Where an entry is, until the table next changes.
#[derive(Clone, Copy)]
pub struct Found(Place);

/// Where a missing key belongs, until the table next changes.
#[derive(Clone, Copy)]
pub struct Vacant(Place);

#[derive(Clone, Copy)]
struct Place {
    hash: u64,
    chunk: usize,
    cell: usize,
}

/// The numbers of a chunk and a cell, in a table that does not change.
pub type Position = (usize, usize);

/// What one step of a search for expired entries saw.
pub struct Sweep<V: Object> {
    pub expired: Vec<Entry<V>>,
    /// How many entries with a deadline it looked at.
    pub examined: usize,
    /// Where to go on.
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
        entries.into_iter().for_each(|entry| drop(table.put(entry)));
        table
    }
}

impl<V: Object> Table<V> {
    /// Builds each chunk once, at its final size. `None` if two entries have one key.
    pub fn of_distinct(entries: Vec<Entry<V>>) -> Option<Table<V>> {
        let (len, entry_bytes) =
            (entries.len(), entries.iter().map(Entry::memory_bytes).sum::<usize>());
        let depth = len.div_ceil(ROOMY_ENTRIES).next_power_of_two().ilog2().min(MAX_DEPTH);
        let mut directory = Directory::of_distinct(entries, depth)?;
        let mut number = 0;
        while let Some(chunk) = directory.chunks.get(number) {
            match chunk.is_oversized() {
                true => _ = directory.split(number),
                false => number += 1,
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

    /// The memory of the entries and their cells.
    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry<V>> {
        self.find(key).ok().map(|found| self.at(found))
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Result<Found, Vacant> {
        let hash = hash_key(key);
        let (number, chunk) = self.locate(hash);
        let place = |cell| Place { hash, chunk: number, cell };
        chunk
            .find(chunk.prefix.tag(hash), key)
            .map(|cell| Found(place(cell)))
            .map_err(|cell| Vacant(place(cell)))
    }

    #[inline]
    pub fn at(&self, Found(place): Found) -> &Entry<V> {
        self.chunks()[place.chunk].cells()[place.cell].as_ref().expect("a found cell")
    }

    /// Lets `change` alter or replace an entry, but not its key.
    #[inline]
    pub fn update<R>(&mut self, found: Found, change: impl FnOnce(&mut Entry<V>) -> R) -> R {
        self.update_weighed(found, self.at(found).memory_bytes(), change)
    }

    /// `update`, for a caller that has the entry's `memory_bytes` already.
    #[inline]
    pub fn update_weighed<R>(
        &mut self,
        Found(place): Found,
        bytes_before: usize,
        change: impl FnOnce(&mut Entry<V>) -> R,
    ) -> R {
        let chunk = self.chunk_mut(place.chunk);
        let entry = chunk.cells_mut()[place.cell].as_mut().expect("a found cell");
        let (tag, result) = (entry.tag(), change(entry));
        entry.set_tag(tag);
        let (deadline, bytes_after) = (entry.deadline(), entry.memory_bytes());
        chunk.note_deadline(deadline);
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

    pub fn insert(&mut self, Vacant(place): Vacant, mut entry: Entry<V>) {
        self.len += 1;
        self.memory_bytes += entry.memory_bytes();
        self.change_chunk(place.chunk, |chunk| {
            entry.set_tag(chunk.prefix.tag(place.hash));
            chunk.insert(place.cell, entry);
        });
        // Entries that arrive in hash order may all fall into one half.
        while let (number, chunk) = self.locate(place.hash)
            && chunk.is_oversized()
        {
            let growth = self.directory_mut().split(number);
            self.grow(growth);
        }
    }

    pub fn remove(&mut self, Found(place): Found) -> Entry<V> {
        let removed = self.change_chunk(place.chunk, |chunk| chunk.remove(place.cell));
        self.len -= 1;
        self.memory_bytes -= removed.memory_bytes();
        while let Chunks::Many(directory) = &mut self.chunks {
            let directory = Arc::make_mut(directory);
            let Some(growth) = directory.merge(place.hash) else { break };
            if directory.chunks.len() == 1 {
                self.chunks = Chunks::One(directory.chunks.remove(0));
            }
            self.grow(growth);
        }
        removed
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry<V>> {
        self.chunks().iter().flat_map(|chunk| chunk.entries_from(0))
    }

    /// The entries from a position on, except those that `other` has in the same cell.
    pub fn unshared<'a>(
        &'a self,
        other: Option<&'a Table<V>>,
        from: Position,
    ) -> impl Iterator<Item = (Position, &'a Entry<V>)> {
        self.chunks().iter().enumerate().skip(from.0).flat_map(move |(number, chunk)| {
            let twins = other.map_or(&[][..], |it| it.locate(chunk.prefix.first_hash()).1.cells());
            let cells = if std::ptr::eq(chunk.cells(), twins) { &[] } else { chunk.cells() };
            let cells = cells.iter().enumerate().skip(if number == from.0 { from.1 } else { 0 });
            cells.filter_map(move |(cell, entry)| {
                let (entry, twin) = (entry.as_ref()?, twins.get(cell).and_then(Option::as_ref));
                twin.is_none_or(|twin| !twin.is(entry)).then_some(((number, cell), entry))
            })
        })
    }

    /// Visits every entry, letting go of each chunk as soon as it is done. `prepare` sees each a
    /// little earlier.
    pub fn drain<E>(
        self,
        prepare: impl Fn(&Entry<V>),
        mut visit: impl FnMut(&Entry<V>) -> Result<(), E>,
    ) -> Result<(), E> {
        let chunks = match self.chunks {
            Chunks::One(chunk) => vec![chunk],
            Chunks::Many(mut all) => std::mem::take(&mut Arc::make_mut(&mut all).chunks),
        };
        chunks.into_iter().try_for_each(|chunk| {
            let mut entries = chunk.cells().iter().flatten();
            entries.clone().for_each(Entry::prefetch);
            let mut coming = entries.clone();
            coming.by_ref().take(2).for_each(&prepare);
            entries.try_for_each(|entry| {
                coming.next().into_iter().for_each(&prepare);
                visit(entry)
            })
        })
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
        let (mut hash, mut visited) = (cursor << (64 - CURSOR_BITS), 0);
        loop {
            let (_, chunk) = self.locate(hash);
            let mut last_tag = None;
            for entry in chunk.entries_from(chunk.prefix.tag(hash)) {
                // A cursor cannot point between two entries with one tag.
                if visited >= count.max(1) && last_tag != Some(entry.tag()) {
                    return Some(chunk.prefix.hash(entry.tag()) >> (64 - CURSOR_BITS));
                }
                visit(entry);
                (visited, last_tag) = (visited + 1, Some(entry.tag()));
            }
            hash = chunk.prefix.last_hash().checked_add(1)?;
        }
    }

    /// Every entry is equally likely.
    pub fn random(&self) -> Option<&Entry<V>> {
        let cells = match self.chunks() {
            _ if self.is_empty() => return None,
            [only] => only.cells().len(),
            _ => FULL_CELLS,
        };
        std::iter::repeat_with(|| &self.chunks()[fastrand::usize(..self.chunks().len())])
            .find_map(|chunk| chunk.cells().get(fastrand::usize(..cells))?.as_ref())
    }

    /// Any entry that has a deadline, however few those are.
    pub fn random_expiring(&mut self) -> Option<&Entry<V>> {
        let count = self.chunks().len();
        let first = fastrand::usize(..count);
        for number in (first..count).chain(0..first) {
            let chunk = &self.chunks()[number];
            if chunk.earliest == UnixMillis::NEVER {
                continue;
            }
            let cells = chunk.cells();
            let expires = |&cell: &usize| cells[cell].as_ref().is_some_and(Entry::has_deadline);
            let guess = (0..16).map(|_| fastrand::usize(..cells.len())).find(expires);
            let search = || fastrand::choice((0..cells.len()).filter(expires).collect::<Vec<_>>());
            match guess.or_else(search) {
                Some(cell) => return self.chunks()[number].cells()[cell].as_ref(),
                None => self.chunk_mut(number).earliest = UnixMillis::NEVER,
            }
        }
        None
    }

    /// Whether a change to the entry would copy anything for a frozen view.
    pub fn is_shared_at(&self, Found(place): Found) -> bool {
        matches!(&self.chunks, Chunks::Many(directory) if !directory.is_unique())
            || self.chunks()[place.chunk].is_shared()
    }

    /// Moves one chunk to other addresses, unless a view shares it, and returns whether there are
    /// more. `each` must leave the entries' sizes as they are.
    pub fn relocate(
        &mut self,
        number: usize,
        compactor: &mut Compactor,
        each: impl FnMut(&mut Entry<V>, &mut Compactor),
    ) -> bool {
        let chunks = match &mut self.chunks {
            Chunks::One(chunk) => std::slice::from_mut(chunk),
            Chunks::Many(all) => Arc::get_mut(all).map_or(&mut [][..], |it| &mut it.chunks),
        };
        if let Some(chunk) = chunks.get_mut(number) {
            chunk.relocate(compactor, each);
        }
        number + 1 < chunks.len()
    }

    /// Examines the first chunk, from number `from` on, that may hold an entry expired by `now`.
    /// The caller must remove the entries found.
    pub fn sweep(&mut self, from: usize, now: UnixMillis) -> Option<Sweep<V>> {
        let number =
            from + self.chunks().get(from..)?.iter().position(|chunk| chunk.earliest < now)?;
        let chunk = self.chunk_mut(number);
        let mut sweep = Sweep { expired: Vec::new(), examined: 0, next: number + 1 };
        let mut earliest = UnixMillis::NEVER;
        for entry in chunk.cells().iter().flatten() {
            let Some(deadline) = entry.deadline() else { continue };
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

    /// No entry's deadline is earlier.
    pub fn earliest_deadline(&self) -> UnixMillis {
        self.chunks().iter().map(|chunk| chunk.earliest).min().unwrap_or(UnixMillis::NEVER)
    }

    /// Leads `scout` to the entry that is likely to have `hash`, which is yet to be loaded.
    #[inline]
    pub fn scout(&self, scout: &mut Prefetcher, hash: u64) -> Option<&Entry<V>> {
        match &self.chunks {
            Chunks::One(chunk) => chunk,
            Chunks::Many(directory) => scout.hop_to(&**directory)?.scout(scout, hash)?,
        }
        .scout(scout, hash)
    }

    #[inline]
    fn chunks(&self) -> &[Chunk<V>] {
        match &self.chunks {
            Chunks::One(chunk) => std::slice::from_ref(chunk),
            Chunks::Many(directory) => &directory.chunks,
        }
    }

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

    fn change_chunk<R>(&mut self, number: usize, change: impl FnOnce(&mut Chunk<V>) -> R) -> R {
        let chunk = self.chunk_mut(number);
        let bytes_before = chunk.cell_bytes();
        let result = change(chunk);
        let growth = chunk.cell_bytes() as isize - bytes_before as isize;
        self.grow(growth);
        result
    }

    fn directory_mut(&mut self) -> &mut Directory<V> {
        if let Chunks::One(chunk) = &self.chunks {
            self.chunks = Chunks::Many(Arc::new(Directory::new(chunk.clone())));
        }
        match &mut self.chunks {
            Chunks::Many(directory) => Arc::make_mut(directory),
            Chunks::One(_) => unreachable!("just replaced"),
        }
    }

    fn grow(&mut self, bytes: isize) {
        self.memory_bytes = self.memory_bytes.wrapping_add_signed(bytes);
    }
}
