//! A run of consecutive entries, laid out as the listpack of one of Redis's stream nodes.
//!
//! ```text
//! node:    | live | deleted | number of names | name... | 0 | record... |
//! record:  | flags | millis | sequence | value...                       | items before this one |
//!      or  | flags | millis | sequence | number of fields | name, value... | items before this one |
//! ```
//!
//! The names at the front are those of the first entry; a later entry with the same names has only
//! its values. IDs are offsets from the node's base, and ascend. A deleted entry keeps its record.
//! The two counts and the listpack's header and end marker change with each entry, so they are
//! added only when the node is saved.

use triomphe::Arc;

use super::id::{IdRange, StreamId};
use crate::memory::allocator::block_bytes;
use crate::memory::defrag::Defragger;
use crate::memory::prefetch::{Prefetcher, prefetch};
use crate::value::listpack::{self, Items};
use crate::value::{Item, Listpack};

/// The flag of a deleted entry's record.
const DELETED: i64 = 1;
/// The flag of a record that has the node's field names, and so stores only values.
const SHARES_NAMES: i64 = 2;
/// The size of the parts into which an oversized node is cut when it is loaded. It is the default
/// of `stream-node-max-bytes`.
const PART_BYTES: usize = 4096;

/// Some consecutive entries of a stream.
#[derive(Clone)]
pub struct Node {
    /// The ID that the records' offsets are relative to. Redis calls it the master ID.
    base: StreamId,
    /// The ID of the last record, even if it is deleted.
    last_id: StreamId,
    live: usize,
    deleted: usize,
    /// The number of listpack items in `bytes`.
    item_count: usize,
    /// The listpack's items, from the number of names on.
    bytes: Arc<Vec<u8>>,
}

/// An entry, borrowed from its node.
pub struct StreamEntry<'a> {
    pub id: StreamId,
    flags: i64,
    shared_names: Items<'a>,
    /// The values, or the names and values in turn if the entry has names of its own.
    items: Items<'a>,
}

/// An iterator over a node's entries, including the deleted ones. It stops early at corrupt data.
struct Records<'a> {
    base: StreamId,
    shared_names: Items<'a>,
    rest: Items<'a>,
}

impl Node {
    /// Creates an empty node for a first entry with these names and values, which the caller then
    /// pushes.
    pub(super) fn new<'a>(id: StreamId, fields: impl ExactSizeIterator<Item = &'a [u8]>) -> Node {
        Node::with_names(id, fields.step_by(2).map(Item::Bytes))
    }

    /// Decodes an untrusted node into nodes of bounded size. Returns `None` if it is corrupt.
    ///
    /// Deleted records are left out. After XSETID, Redis has them in any order, and may even have a
    /// base that is above its node's entries.
    pub fn read(base: StreamId, listpack: &[u8]) -> Option<Vec<Node>> {
        let mut items = Listpack::read(listpack)?;
        let stated_live = take_count(&mut items)?;
        let stated_deleted = take_count(&mut items)?;
        let mut records = Records::new(base, items)?;
        // Each part repeats the names, so it takes at least as many bytes of records.
        let names_bytes = records.shared_names.bytes.len();
        let is_oversized = listpack.len() > Listpack::MAX_BYTES;
        let full_bytes = if is_oversized { PART_BYTES.max(2 * names_bytes) } else { usize::MAX };

        let mut nodes = Vec::<Node>::new();
        let mut live = 0;
        let mut deleted = 0;
        while records.rest.len() > 0 {
            let record = records.next()?;
            if record.flags & !(DELETED | SHARES_NAMES) != 0 {
                return None;
            }
            if !record.is_live() {
                deleted += 1;
                continue;
            }
            live += 1;
            if nodes.last().is_some_and(|node| node.last_id >= record.id) {
                return None;
            }
            if nodes.last().is_none_or(|node| node.bytes.len() >= full_bytes) {
                if let Some(full) = nodes.last_mut() {
                    full.shrink_to_fit();
                }
                nodes.push(Node::with_names(record.id, record.shared_names));
            }
            nodes.last_mut()?.push_record(record.id, record.flags, record.items);
        }
        if let Some(last) = nodes.last_mut() {
            last.shrink_to_fit();
        }
        (live == stated_live && deleted == stated_deleted).then_some(nodes)
    }

    /// Returns the node as a complete listpack, as a snapshot stores it.
    pub fn to_listpack(&self) -> Vec<u8> {
        let mut counts = Vec::new();
        for count in self.counts() {
            listpack::encode(count, |piece| counts.extend_from_slice(piece));
        }
        let total = (self.listpack_bytes() as u32).to_le_bytes();
        let count = u16::try_from(2 + self.item_count).unwrap_or(u16::MAX).to_le_bytes();
        [&total[..], &count, &counts, &self.bytes, &[listpack::END]].concat()
    }

    pub fn base(&self) -> StreamId {
        self.base
    }

    pub fn last_id(&self) -> StreamId {
        self.last_id
    }

    /// Returns the number of entries, without the deleted ones.
    pub fn len(&self) -> usize {
        self.live
    }

    pub(super) fn record_count(&self) -> usize {
        self.live + self.deleted
    }

    /// Returns the length of what [`Node::to_listpack`] would return.
    pub(super) fn listpack_bytes(&self) -> usize {
        let counts: usize = self.counts().map(Listpack::size_of).iter().sum();
        listpack::HEADER_BYTES + counts + self.bytes.len() + 1
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let headers = size_of::<(StreamId, Node)>() + size_of::<(usize, Vec<u8>)>();
        headers + block_bytes(self.bytes.capacity())
    }

    /// Takes the next prefetch step toward what XADD touches: the names at the start, and the spare
    /// capacity at the end.
    #[inline]
    pub(super) fn prefetch_ends(&self, prefetcher: &mut Prefetcher) -> Option<()> {
        let bytes = prefetcher.hop_to(&*self.bytes)?.as_ptr_range();
        prefetch(bytes.start);
        prefetch(bytes.end);
        prefetch(bytes.end.wrapping_add(32));
        Some(())
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.records().filter(StreamEntry::is_live)
    }

    /// Appends an entry with these names and values in turn.
    pub(super) fn push<'a>(
        &mut self,
        id: StreamId,
        fields: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    ) {
        let fields = fields.map(Item::Bytes);
        let names = self.records().shared_names;
        let shares_names = 2 * names.len() == fields.len()
            && names.zip(fields.clone().step_by(2)).all(|(shared, name)| shared == name);
        if shares_names {
            self.push_record(id, SHARES_NAMES, fields.skip(1).step_by(2));
        } else {
            self.push_record(id, 0, fields);
        }
    }

    fn push_record<'a>(
        &mut self,
        id: StreamId,
        flags: i64,
        items: impl ExactSizeIterator<Item = Item<'a>>,
    ) {
        let [millis, sequence] = id.offsets_from(self.base);
        let old_count = self.item_count;
        self.extend([Item::Int(flags), millis, sequence]);
        if flags & SHARES_NAMES == 0 {
            self.extend([Item::Int(items.len() as i64 / 2)]);
        }
        self.extend(items);
        self.extend([Item::Int((self.item_count - old_count) as i64)]);
        self.last_id = id;
        self.live += 1;
    }

    /// Frees the capacity that was kept for more entries, unless a frozen view shares it.
    pub(super) fn shrink_to_fit(&mut self) {
        if let Some(bytes) = Arc::get_mut(&mut self.bytes) {
            bytes.shrink_to_fit();
        }
    }

    /// Defragments the node, unless a view shares it.
    pub(super) fn relocate(&mut self, defragger: &mut Defragger) {
        defragger.visit(&mut self.bytes);
        if let Some(bytes) = Arc::get_mut(&mut self.bytes) {
            defragger.visit(bytes);
        }
    }

    /// Deletes up to `limit` of the entries in `ids`, and returns how many.
    pub(super) fn delete(&mut self, ids: IdRange, limit: usize) -> usize {
        let mut records = self.records();
        let mut flag_offsets = Vec::new();
        while flag_offsets.len() < limit {
            let offset = self.bytes.len() - records.rest.bytes.len();
            let Some(record) = records.next().filter(|record| record.id <= *ids.end()) else {
                break;
            };
            if record.is_live() && record.id >= *ids.start() {
                flag_offsets.push(offset);
            }
        }
        for &offset in &flag_offsets {
            Arc::make_mut(&mut self.bytes)[offset] |= DELETED as u8;
        }
        self.live -= flag_offsets.len();
        self.deleted += flag_offsets.len();
        flag_offsets.len()
    }

    /// Removes the last record, which must be that of a deleted entry.
    pub(super) fn pop_deleted(&mut self) {
        let mut records = self.records();
        let before = records.rest.clone();
        records.next_back();
        let bytes = before.bytes.len() - records.rest.bytes.len();
        let items = before.len() - records.rest.len();
        self.last_id = records.next_back().map_or(self.base, |record| record.id);
        let len = self.bytes.len() - bytes;
        Arc::make_mut(&mut self.bytes).truncate(len);
        self.item_count -= items;
        self.deleted -= 1;
    }

    fn with_names<'a>(base: StreamId, names: impl ExactSizeIterator<Item = Item<'a>>) -> Node {
        let mut node =
            Node { base, last_id: base, live: 0, deleted: 0, item_count: 0, bytes: Arc::default() };
        node.extend([Item::Int(names.len() as i64)].into_iter().chain(names).chain([Item::Int(0)]));
        node
    }

    fn counts(&self) -> [Item<'static>; 2] {
        [self.live, self.deleted].map(|count| Item::Int(count as i64))
    }

    fn extend<'a>(&mut self, items: impl IntoIterator<Item = Item<'a>>) {
        let bytes = Arc::make_mut(&mut self.bytes);
        for item in items {
            listpack::encode(item, |piece| bytes.extend_from_slice(piece));
            self.item_count += 1;
        }
    }

    fn records(&self) -> Records<'_> {
        let items = Items { bytes: &self.bytes, count: self.item_count };
        Records::new(self.base, items).expect("written by `with_names`")
    }
}

impl<'a> Records<'a> {
    /// Reads the node's shared names. `rest` must start at the number of names.
    fn new(base: StreamId, mut rest: Items<'a>) -> Option<Records<'a>> {
        let name_count = take_count(&mut rest)?;
        let shared_names = take_items(&mut rest, name_count)?;
        (take_count(&mut rest)? == 0).then_some(Records { base, shared_names, rest })
    }
}

impl<'a> StreamEntry<'a> {
    /// Returns the entry's field names and values in turn.
    pub fn fields_and_values(&self) -> impl Iterator<Item = Item<'a>> + use<'a> {
        let mut names = self.shared_names.clone();
        let mut items = self.items.clone();
        let shares_names = self.flags & SHARES_NAMES != 0;
        (0..self.item_count()).map_while(move |index| {
            if shares_names && index % 2 == 0 { names.next() } else { items.next() }
        })
    }

    /// Returns the number of names and values, which is twice the number of fields.
    pub fn item_count(&self) -> usize {
        if self.flags & SHARES_NAMES != 0 { 2 * self.items.len() } else { self.items.len() }
    }

    fn is_live(&self) -> bool {
        self.flags & DELETED == 0
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = StreamEntry<'a>;

    #[inline]
    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let len_before = self.rest.len();
        let rest = &mut self.rest;
        let flags = rest.next()?.integer()?;
        let id = self.base.offset_by(rest.next()?.integer()?, rest.next()?.integer()?);
        let count = if flags & SHARES_NAMES != 0 {
            self.shared_names.len()
        } else {
            take_count(rest)?.checked_mul(2)?
        };
        let items = take_items(rest, count)?;
        let shared_names = self.shared_names.clone();
        let record_len = len_before - rest.len();
        if take_count(rest)? != record_len {
            return None;
        }
        Some(StreamEntry { id, flags, shared_names, items })
    }
}

impl DoubleEndedIterator for Records<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let whole = self.rest.bytes;
        let count = self.rest.next_back()?.integer()? as usize;
        self.rest.nth_back(count - 1)?;
        let rest = Items { bytes: &whole[self.rest.bytes.len()..], count: count + 1 };
        Records { base: self.base, shared_names: self.shared_names.clone(), rest }.next()
    }
}

/// Takes the next item, which must be an integer that is not negative.
#[inline]
fn take_count(items: &mut Items) -> Option<usize> {
    items.next()?.integer()?.try_into().ok()
}

/// Splits off the next `count` items.
#[inline]
fn take_items<'a>(items: &mut Items<'a>, count: usize) -> Option<Items<'a>> {
    let whole = items.bytes;
    for _ in 0..count {
        items.next()?;
    }
    Some(Items { bytes: &whole[..whole.len() - items.bytes.len()], count })
}
