//! A stream's entries, and its counters of those that were added and deleted.

use super::id::{IdRange, StreamId};
use super::node::{Node, StreamEntry};
use super::sorted_map::SortedMap;
use crate::config::StreamLimits;
use crate::memory::defrag::Defragger;
use crate::memory::lazyfree;
use crate::value::Listpack;

/// A stream without its consumer groups.
#[derive(Clone, Default)]
pub struct Log {
    /// The nodes, by their base IDs. The IDs of all their records ascend.
    nodes: SortedMap<StreamId, Node>,
    nodes_bytes: usize,
    /// The number of entries, without the deleted ones.
    len: usize,
    first_id: StreamId,
    /// The last generated ID. No entry's ID is greater, and every new entry's must be.
    pub last_id: StreamId,
    /// The greatest ID that XDEL has deleted.
    pub max_deleted_id: StreamId,
    /// The number of entries ever added.
    pub entries_added: u64,
}

/// The options of XTRIM.
#[derive(Clone, Copy)]
pub struct Trim {
    pub threshold: Threshold,
    /// With `~`, only whole nodes are removed, and at most this many entries in all.
    pub approximate: Option<usize>,
}

/// What trimming keeps: the newest so many entries, or those from an ID on.
#[derive(Clone, Copy)]
pub enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the ID of the first entry, or zero if there are none.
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

    /// Counts the entries in `ids`, up to `limit`. It decodes only the nodes at the two ends.
    pub fn count(&self, ids: IdRange, limit: usize) -> usize {
        let mut count = 0;
        for node in self.nodes_over(&ids) {
            if ids.contains(&node.base()) && ids.contains(&node.last_id()) {
                count += node.len();
            } else {
                count += node.entries().filter(|entry| ids.contains(&entry.id)).count();
            }
            if count >= limit {
                return limit;
            }
        }
        count
    }

    /// Adds an entry. `fields` are its names and values in turn, and `id` must be greater than
    /// `last_id`.
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        limits: StreamLimits,
    ) {
        self.forget_deleted_from(id);
        let zero_as_unlimited = |limit: usize| if limit == 0 { usize::MAX } else { limit };
        let max_bytes = zero_as_unlimited(limits.node_max_bytes).min(Listpack::MAX_BYTES);
        let added_bytes: usize = fields.clone().map(<[u8]>::len).sum();
        let has_room = self.nodes.last().is_some_and(|(_, node)| {
            node.listpack_bytes() + added_bytes < max_bytes
                && node.record_count() < zero_as_unlimited(limits.node_max_entries)
        });
        if !has_room {
            if self.nodes.len() > 0 {
                self.edit_last_node(Node::shrink_to_fit);
            }
            self.push_node(Node::new(id, fields.clone()));
        }
        self.edit_last_node(|node| node.push(id, fields));
        if self.len == 0 {
            self.first_id = id;
        }
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.wrapping_add(1);
    }

    /// Appends a node. Returns false, and adds nothing, unless its IDs are above all others.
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

    /// Deletes an entry, and returns whether it existed.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some(&(base, _)) = self.nodes.floor(&id) else { return false };
        if self.delete_in(base, id..=id, 1) == 0 {
            return false;
        }
        if self.nodes.get(&base).is_some_and(|node| node.len() == 0) {
            self.remove_node(base);
        }
        if id == self.first_id {
            self.update_first_id();
        }
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, Trim { threshold, approximate }: Trim) -> usize {
        let old_len = self.len;
        let mut removed = Vec::new();
        while let Some(&(base, ref node)) = self.nodes.first() {
            let (ids, excess) = match threshold {
                Threshold::MaxLen(max) if self.len <= max => break,
                Threshold::MaxLen(max) => (StreamId::ALL, self.len - max),
                Threshold::MinId(min) => match min.previous() {
                    Some(last) => (StreamId::ZERO..=last, usize::MAX),
                    None => break,
                },
            };
            let removed_with_node = old_len - self.len + node.len();
            let removes_whole_node = approximate.is_none_or(|limit| removed_with_node <= limit)
                && node.len() <= excess
                && ids.contains(&node.last_id());
            if !removes_whole_node {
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
            self.update_first_id();
        }
        old_len - self.len
    }

    /// Returns whether XDEL may have deleted an entry at or after `id`.
    pub fn has_holes_from(&self, id: StreamId) -> bool {
        self.len > 0 && self.max_deleted_id >= id.max(self.first_id)
    }

    /// Returns the number of entries ever added up to `id`, if that is known without counting them.
    pub fn entries_added_until(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 {
            return Some(0);
        }
        if id > self.last_id {
            return None;
        }
        if id == self.last_id || self.len == 0 {
            return Some(self.entries_added);
        }
        if id > self.first_id || self.has_holes_from(StreamId::ZERO) {
            return None;
        }
        // Every removed entry came before the first one.
        let removed = self.entries_added.wrapping_sub(self.len as u64);
        Some(removed.wrapping_add(u64::from(id == self.first_id)))
    }

    /// Defragments one chunk of nodes, and returns whether more chunks follow.
    pub(super) fn relocate(&mut self, number: usize, defragger: &mut Defragger) -> bool {
        self.nodes.relocate(number, defragger, Node::relocate)
    }

    /// Returns the nodes that may hold entries in `ids`.
    fn nodes_over(&self, ids: &IdRange) -> impl DoubleEndedIterator<Item = &Node> + use<'_> {
        let start = match self.nodes.floor(ids.start()) {
            Some((base, node)) if node.last_id() >= *ids.start() => base,
            _ => ids.start(),
        };
        self.nodes.range(*start..=*ids.end()).map(|(_, node)| node)
    }

    /// Drops the records of deleted entries from `id` on. XSETID can set the last ID back before
    /// them, and a new record would then be out of order.
    fn forget_deleted_from(&mut self, id: StreamId) {
        while let Some(&(base, ref node)) = self.nodes.last()
            && node.last_id() >= id
        {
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

    /// Deletes up to `limit` of the entries in `ids` from the node with this base, and returns how
    /// many.
    fn delete_in(&mut self, base: StreamId, ids: IdRange, limit: usize) -> usize {
        let Some(node) = self.nodes.get_mut(&base) else { return 0 };
        // A node that a view shares is copied without its spare capacity.
        self.nodes_bytes -= node.memory_bytes();
        let deleted = node.delete(ids, limit);
        self.nodes_bytes += node.memory_bytes();
        self.len -= deleted;
        deleted
    }

    fn remove_node(&mut self, base: StreamId) -> Node {
        let node = self.nodes.remove(&base).expect("the caller saw it");
        self.len -= node.len();
        self.nodes_bytes -= node.memory_bytes();
        node
    }

    fn update_first_id(&mut self) {
        let first = self.range(StreamId::ALL).next().map(|entry| entry.id);
        self.first_id = first.unwrap_or(StreamId::ZERO);
    }
}
