//! A stream's entries, and what it remembers of those that are gone.

use super::id::{IdRange, StreamId};
use super::node::{Node, StreamEntry};
use super::sorted_map::SortedMap;
use crate::config::Settings;
use crate::memory::lazyfree;
use crate::value::Listpack;

#[derive(Clone, Default)]
pub struct Log {
    /// By their bases. The IDs of all records ascend.
    nodes: SortedMap<StreamId, Node>,
    nodes_bytes: usize,
    len: usize,
    first_id: StreamId,
    /// No entry's ID is greater, and every new one's is.
    pub last_id: StreamId,
    /// The greatest ID that XDEL has deleted.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Clone, Copy)]
pub struct Trim {
    pub threshold: Threshold,
    /// Remove only whole nodes, with at most so many entries in all.
    pub approximate: Option<usize>,
}

#[derive(Clone, Copy)]
pub enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Zero if there are no entries.
    pub fn first_id(&self) -> StreamId {
        self.first_id
    }

    pub fn nodes(&self) -> &SortedMap<StreamId, Node> {
        &self.nodes
    }

    pub fn heap_bytes(&self) -> usize {
        self.nodes_bytes
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        let (_, node) = self.nodes.floor(&id)?;
        node.entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    pub fn range(&self, ids: IdRange) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.nodes_over(&ids).flat_map(Node::entries).filter(move |entry| ids.contains(&entry.id))
    }

    /// How many entries are in `ids`, up to `limit`. Looks inside no nodes but those at the ends.
    pub fn count(&self, ids: IdRange, limit: usize) -> usize {
        let mut count = 0;
        for node in self.nodes_over(&ids) {
            count += match ids.contains(&node.base()) && ids.contains(&node.last_id()) {
                true => node.len(),
                false => node.entries().filter(|entry| ids.contains(&entry.id)).count(),
            };
            if count >= limit {
                return limit;
            }
        }
        count
    }

    /// `words` are names and values in turn, and `id` is greater than `last_id`.
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        words: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        settings: &Settings,
    ) {
        self.forget_deleted_from(id);
        let or_any = |limit: usize| if limit == 0 { usize::MAX } else { limit };
        let max_bytes = or_any(settings.stream_node_max_bytes).min(Listpack::MAX_BYTES);
        let added_bytes: usize = words.clone().map(<[u8]>::len).sum();
        let has_room = self.nodes.last().is_some_and(|(_, node)| {
            node.listpack_bytes() + added_bytes < max_bytes
                && node.record_count() < or_any(settings.stream_node_max_entries)
        });
        if !has_room {
            self.nodes.last_mut().map(Node::seal);
            self.push_node(Node::new(id, words.clone()));
        }
        self.edit_last_node(|node| node.push(id, words));
        if self.len == 0 {
            self.first_id = id;
        }
        (self.len, self.last_id) = (self.len + 1, id);
        self.entries_added = self.entries_added.wrapping_add(1);
    }

    /// Returns false unless the node comes after all others.
    pub fn push_node(&mut self, node: Node) -> bool {
        if self.nodes.last().is_some_and(|(_, last)| last.last_id() >= node.base()) {
            return false;
        }
        if self.len == 0 {
            self.first_id = node.entries().next().map_or(StreamId::ZERO, |entry| entry.id);
        }
        self.len += node.len();
        self.nodes_bytes += node.memory_bytes();
        self.nodes.insert(node.base(), node);
        true
    }

    /// Returns whether the entry existed.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some(&(base, _)) = self.nodes.floor(&id) else { return false };
        if self.delete_in(base, id..=id, 1) == 0 {
            return false;
        }
        if self.nodes.get(&base).is_some_and(|node| node.len() == 0) {
            self.remove_node(base);
        }
        if id == self.first_id {
            self.find_first_id();
        }
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Returns how many entries it removed.
    pub fn trim(&mut self, Trim { threshold, approximate }: Trim) -> usize {
        let (old_len, mut removed) = (self.len, Vec::new());
        while let Some(&(base, ref node)) = self.nodes.first() {
            let (ids, excess) = match threshold {
                Threshold::MaxLen(max) if self.len <= max => break,
                Threshold::MaxLen(max) => (StreamId::ALL, self.len - max),
                Threshold::MinId(min) => match min.previous() {
                    Some(last) => (StreamId::ZERO..=last, usize::MAX),
                    None => break,
                },
            };
            let is_allowed = approximate.is_none_or(|most| old_len - self.len + node.len() <= most);
            if !(is_allowed && node.len() <= excess && ids.contains(&node.last_id())) {
                if approximate.is_none() {
                    self.delete_in(base, ids, excess);
                }
                break;
            }
            removed.push(self.remove_node(base));
        }
        if removed.len() > lazyfree::HEAVY_CHUNKS {
            lazyfree::free(removed);
        }
        if self.len < old_len {
            self.find_first_id();
        }
        old_len - self.len
    }

    /// Whether XDEL may have left a hole at or after `id`.
    pub fn has_holes_from(&self, id: StreamId) -> bool {
        self.len > 0 && self.max_deleted_id >= id.max(self.first_id)
    }

    /// How many entries were ever added up to `id`, where that can be told without counting.
    pub fn entries_added_until(&self, id: StreamId) -> Option<u64> {
        let gone = self.entries_added.wrapping_sub(self.len as u64);
        match id {
            _ if self.entries_added == 0 => Some(0),
            _ if id > self.last_id => None,
            _ if id == self.last_id || self.len == 0 => Some(self.entries_added),
            _ if id > self.first_id || self.has_holes_from(StreamId::ZERO) => None,
            _ => Some(gone.wrapping_add(u64::from(id == self.first_id))),
        }
    }

    fn nodes_over(&self, ids: &IdRange) -> impl DoubleEndedIterator<Item = &Node> + use<'_> {
        let start = match self.nodes.floor(ids.start()) {
            Some((base, node)) if node.last_id() >= *ids.start() => base,
            _ => ids.start(),
        };
        self.nodes.range(*start..=*ids.end()).map(|(_, node)| node)
    }

    /// XSETID can go back before deleted entries, whose records would then be out of order.
    fn forget_deleted_from(&mut self, id: StreamId) {
        while let Some(&(base, ref node)) = self.nodes.last().filter(|(_, it)| it.last_id() >= id) {
            if base >= id || node.record_count() == 1 {
                self.remove_node(base);
            } else {
                self.edit_last_node(Node::pop_deleted);
            }
        }
    }

    fn edit_last_node(&mut self, change: impl FnOnce(&mut Node)) {
        let node = self.nodes.last_mut().expect("the caller saw it");
        self.nodes_bytes -= node.memory_bytes();
        change(node);
        self.nodes_bytes += node.memory_bytes();
    }

    fn delete_in(&mut self, base: StreamId, ids: IdRange, limit: usize) -> usize {
        let deleted = self.nodes.get_mut(&base).map_or(0, |node| node.delete(ids, limit));
        self.len -= deleted;
        deleted
    }

    fn remove_node(&mut self, base: StreamId) -> Node {
        let node = self.nodes.remove(&base).expect("the caller saw it");
        self.len -= node.len();
        self.nodes_bytes -= node.memory_bytes();
        node
    }

    fn find_first_id(&mut self) {
        let first = self.range(StreamId::ALL).next().map(|entry| entry.id);
        self.first_id = first.unwrap_or(StreamId::ZERO);
    }
}
