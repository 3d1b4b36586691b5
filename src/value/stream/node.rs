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
//! The two counts and the listpack's frame change with each entry, so they are added only on saving.

use triomphe::Arc;

use super::id::{IdRange, StreamId};
use crate::memory::prefetch::{Prefetcher, prefetch};
use crate::value::listpack::{self, Items};
use crate::value::{Item, Listpack};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
/// An oversized node from outside is cut into nodes of about the default size.
const PART_BYTES: usize = 4096;

#[derive(Clone)]
pub struct Node {
    base: StreamId,
    /// Of the last record, even a deleted one.
    last_id: StreamId,
    live: usize,
    deleted: usize,
    item_count: usize,
    bytes: Arc<Vec<u8>>,
}

pub struct StreamEntry<'a> {
    pub id: StreamId,
    flags: i64,
    shared_names: Items<'a>,
    items: Items<'a>,
}

/// Deleted entries too. Stops early at damage.
struct Records<'a> {
    base: StreamId,
    shared_names: Items<'a>,
    rest: Items<'a>,
}

impl Node {
    /// A node for a first entry with these names and values in turn, which is yet to be pushed.
    pub(super) fn new<'a>(id: StreamId, words: impl ExactSizeIterator<Item = &'a [u8]>) -> Node {
        Node::with_names(id, words.step_by(2).map(Item::Bytes))
    }

    /// The entries of a node from outside, in nodes of bounded size; `None` if it is damaged.
    ///
    /// Deleted records are left out. After XSETID, Redis has them in any order, and even a base
    /// that is above its node's entries.
    pub fn read(base: StreamId, listpack: &[u8]) -> Option<Vec<Node>> {
        let mut items = Listpack::read(listpack)?;
        let stated = (take_count(&mut items)?, take_count(&mut items)?);
        let mut records = Records::new(base, items)?;
        // Each part repeats the names, so it takes at least as many bytes of records.
        let names_bytes = records.shared_names.bytes.len();
        let full_bytes = match listpack.len() > Listpack::MAX_BYTES {
            true => PART_BYTES.max(2 * names_bytes),
            false => usize::MAX,
        };
        let (mut nodes, mut counts) = (Vec::<Node>::new(), (0, 0));
        while records.rest.len() > 0 {
            let record = records.next().filter(|record| (0..4).contains(&record.flags))?;
            if !record.is_live() {
                counts.1 += 1;
                continue;
            }
            counts.0 += 1;
            if nodes.last().is_some_and(|node| node.last_id >= record.id) {
                return None;
            }
            if nodes.last().is_none_or(|node| node.bytes.len() >= full_bytes) {
                nodes.last_mut().map(Node::seal);
                nodes.push(Node::with_names(record.id, record.shared_names));
            }
            nodes.last_mut()?.push_record(record.id, record.flags, record.items);
        }
        nodes.last_mut().map(Node::seal);
        (counts == stated).then_some(nodes)
    }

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

    /// Without the deleted entries.
    pub fn len(&self) -> usize {
        self.live
    }

    pub(super) fn record_count(&self) -> usize {
        self.live + self.deleted
    }

    pub(super) fn listpack_bytes(&self) -> usize {
        let counts: usize = self.counts().map(Listpack::size_of).iter().sum();
        listpack::HEADER_BYTES + counts + self.bytes.len() + 1
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<(StreamId, Node)>() + size_of::<(usize, Vec<u8>)>() + self.bytes.len()
    }

    /// Loads the names at its start and the room at its end.
    #[inline]
    pub(super) fn scout(&self, scout: &mut Prefetcher) -> Option<()> {
        let bytes = scout.hop_to(&*self.bytes)?.as_ptr_range();
        [bytes.start, bytes.end, bytes.end.wrapping_add(32)].into_iter().for_each(prefetch);
        Some(())
    }

    pub(super) fn entries(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.records().filter(StreamEntry::is_live)
    }

    pub(super) fn push<'a>(
        &mut self,
        id: StreamId,
        words: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    ) {
        let words = words.map(Item::Bytes);
        let names = self.records().shared_names;
        let shares_names = 2 * names.len() == words.len()
            && names.zip(words.clone().step_by(2)).all(|(shared, name)| shared == name);
        match shares_names {
            true => self.push_record(id, SHARES_NAMES, words.skip(1).step_by(2)),
            false => self.push_record(id, 0, words),
        }
    }

    fn push_record<'a>(
        &mut self,
        id: StreamId,
        flags: i64,
        items: impl ExactSizeIterator<Item = Item<'a>>,
    ) {
        let ([millis, sequence], old_count) = (id.offsets_from(self.base), self.item_count);
        self.extend([Item::Int(flags), millis, sequence]);
        if flags & SHARES_NAMES == 0 {
            self.extend([Item::Int(items.len() as i64 / 2)]);
        }
        self.extend(items);
        self.extend([Item::Int((self.item_count - old_count) as i64)]);
        (self.last_id, self.live) = (id, self.live + 1);
    }

    /// Gives back the room that it kept for more entries.
    pub(super) fn seal(&mut self) {
        Arc::get_mut(&mut self.bytes).map(Vec::shrink_to_fit);
    }

    /// Deletes up to `limit` of the entries in `ids`, and returns how many.
    pub(super) fn delete(&mut self, ids: IdRange, limit: usize) -> usize {
        let (mut records, mut marks) = (self.records(), Vec::new());
        while marks.len() < limit {
            let offset = self.bytes.len() - records.rest.bytes.len();
            let Some(record) = records.next().filter(|it| it.id <= *ids.end()) else { break };
            if record.is_live() && record.id >= *ids.start() {
                marks.push(offset);
            }
        }
        for &offset in &marks {
            Arc::make_mut(&mut self.bytes)[offset] |= DELETED as u8;
        }
        (self.live, self.deleted) = (self.live - marks.len(), self.deleted + marks.len());
        marks.len()
    }

    /// Forgets the last record, which is of a deleted entry.
    pub(super) fn pop_deleted(&mut self) {
        let mut records = self.records();
        let before = records.rest.clone();
        records.next_back();
        let bytes = before.bytes.len() - records.rest.bytes.len();
        let items = before.len() - records.rest.len();
        self.last_id = records.next_back().map_or(self.base, |record| record.id);
        let len = self.bytes.len() - bytes;
        Arc::make_mut(&mut self.bytes).truncate(len);
        (self.item_count, self.deleted) = (self.item_count - items, self.deleted - 1);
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
    /// `rest` starts at the number of names.
    fn new(base: StreamId, mut rest: Items<'a>) -> Option<Records<'a>> {
        let name_count = take_count(&mut rest)?;
        let shared_names = take_items(&mut rest, name_count)?;
        (take_count(&mut rest)? == 0).then_some(Records { base, shared_names, rest })
    }
}

impl<'a> StreamEntry<'a> {
    /// Names and values in turn.
    pub fn words(&self) -> impl Iterator<Item = Item<'a>> + use<'a> {
        let (mut names, mut items) = (self.shared_names.clone(), self.items.clone());
        let shares_names = self.flags & SHARES_NAMES != 0;
        (0..self.word_count()).map_while(move |index| {
            if shares_names && index % 2 == 0 { names.next() } else { items.next() }
        })
    }

    pub fn word_count(&self) -> usize {
        self.items.len() * if self.flags & SHARES_NAMES != 0 { 2 } else { 1 }
    }

    fn is_live(&self) -> bool {
        self.flags & DELETED == 0
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = StreamEntry<'a>;

    #[inline]
    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let (before, rest) = (self.rest.len(), &mut self.rest);
        let flags = rest.next()?.integer()?;
        let id = self.base.offset_by(rest.next()?.integer()?, rest.next()?.integer()?);
        let count = match flags & SHARES_NAMES {
            0 => take_count(rest)?.checked_mul(2)?,
            _ => self.shared_names.len(),
        };
        let items = take_items(rest, count)?;
        let shared_names = self.shared_names.clone();
        (before - rest.len() == take_count(rest)?).then_some(StreamEntry {
            id,
            flags,
            shared_names,
            items,
        })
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

#[inline]
fn take_count(items: &mut Items) -> Option<usize> {
    items.next()?.integer()?.try_into().ok()
}

#[inline]
fn take_items<'a>(items: &mut Items<'a>, count: usize) -> Option<Items<'a>> {
    let whole = items.bytes;
    (0..count).try_for_each(|_| items.next().map(drop))?;
    Some(Items { bytes: &whole[..whole.len() - items.bytes.len()], count })
}
