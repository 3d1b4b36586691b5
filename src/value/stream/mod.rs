//! Streams: a log of entries, and the consumer groups that read it.
//!
//! Every part that can grow is a [`SortedMap`] of shared chunks, so the first change after a clone
//! copies only the directories and chunks on its way.

mod group;
mod id;
mod idempotency;
mod log;
mod node;
mod sorted_map;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use self::group::{Consumer, ConsumerKey, Group, Name, Pending};
pub use self::id::{IdRange, StreamId};
pub use self::idempotency::{Idempotency, IdempotencyLimits};
pub use self::log::{Log, Threshold, Trim};
pub use self::node::{Node, StreamEntry};
pub use self::sorted_map::SortedMap;
use super::DefragCursor;
use crate::memory::defrag::Defragger;
use crate::memory::prefetch::Prefetcher;
use crate::util::time::UnixMillis;

/// A stream with its consumer groups.
#[derive(Clone, Default)]
pub struct Stream(triomphe::Arc<Parts>);

#[derive(Clone, Default)]
struct Parts {
    log: Log,
    groups: SortedMap<Name, Arc<Group>>,
    groups_bytes: usize,
    /// The number of nacked entries in all groups.
    nacked_count: usize,
    /// The state of idempotent XADD, which is absent until that or XCFGSET is used.
    idempotency: Option<Box<Idempotency>>,
}

impl Stream {
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        let Parts { log, groups, groups_bytes, idempotency, .. } = &*self.0;
        let idempotency_bytes = idempotency.as_deref().map_or(0, Idempotency::memory_bytes);
        let overhead_bytes = log.nodes().overhead_bytes() + groups.overhead_bytes();
        size_of::<Parts>() + overhead_bytes + log.heap_bytes() + groups_bytes + idempotency_bytes
    }

    /// Takes the next prefetch step toward the newest entries.
    #[inline]
    pub(super) fn prefetch_newest(&self, prefetcher: &mut Prefetcher) -> Option<()> {
        let parts = prefetcher.hop_to(&*self.0)?;
        let last_node = parts.log.nodes().prefetch_last(prefetcher)?;
        last_node.prefetch_ends(prefetcher)
    }

    #[inline]
    pub fn log(&self) -> &Log {
        &self.0.log
    }

    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.parts_mut().log
    }

    pub fn groups(&self) -> &SortedMap<Name, Arc<Group>> {
        &self.0.groups
    }

    pub fn group(&self, name: &[u8]) -> Option<&Arc<Group>> {
        self.0.groups.get(name)
    }

    /// Adds a group. Returns false if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        if self.group(name).is_some() {
            return false;
        }
        let parts = self.parts_mut();
        parts.groups_bytes += name.len() + group.memory_bytes();
        parts.nacked_count += group.nacked_count();
        parts.groups.insert(name.into(), Arc::new(group));
        true
    }

    /// Removes a group, and returns whether it existed.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let parts = self.parts_mut();
        let Some(group) = parts.groups.remove(name) else { return false };
        parts.groups_bytes -= name.len() + group.memory_bytes();
        parts.nacked_count -= group.nacked_count();
        true
    }

    /// Runs `change` on a group and updates the memory count. Returns `None` if there is no such
    /// group.
    pub fn edit_group<R>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut Group, &Log) -> R,
    ) -> Option<R> {
        let Parts { log, groups, groups_bytes, nacked_count, .. } = self.parts_mut();
        let group = Arc::make_mut(groups.get_mut(name)?);
        *groups_bytes -= group.memory_bytes();
        *nacked_count -= group.nacked_count();
        let result = change(group, log);
        *nacked_count += group.nacked_count();
        *groups_bytes += group.memory_bytes();
        Some(result)
    }

    #[inline]
    pub fn has_nacked_entries(&self) -> bool {
        self.0.nacked_count > 0
    }

    /// Returns whether some group has yet to read or to acknowledge the entry with this ID.
    pub fn is_referenced(&self, id: StreamId) -> bool {
        let mut groups = self.groups().iter();
        groups.any(|(_, group)| id > group.last_delivered_id || group.pending().get(&id).is_some())
    }

    /// Acknowledges `ids`, which must be sorted, in every group. Returns the groups in which some
    /// were pending, each with those IDs.
    pub fn acknowledge_everywhere(&mut self, ids: &[StreamId]) -> Vec<(Name, Vec<StreamId>)> {
        let groups = self.groups().iter();
        let mut found: Vec<_> =
            groups.map(|(name, group)| (name.clone(), group.pending_among(ids))).collect();
        found.retain(|(_, ids)| !ids.is_empty());
        for (name, ids) in &found {
            self.edit_group(name, |group, _| {
                for &id in ids {
                    group.acknowledge(id);
                }
            });
        }
        found
    }

    pub fn idempotency(&self) -> Option<&Idempotency> {
        self.0.idempotency.as_deref()
    }

    /// Returns the state of idempotent XADD, which starts with `limits` if the stream has none.
    pub fn idempotency_mut(&mut self, limits: IdempotencyLimits) -> &mut Idempotency {
        self.parts_mut().idempotency.get_or_insert_with(|| Box::new(Idempotency::new(limits)))
    }

    /// Removes up to `limit` expired records of idempotent XADDs, and returns how many.
    #[inline]
    pub fn expire_records(&mut self, now: UnixMillis, limit: usize) -> usize {
        let Some(records) = &mut self.parts_mut().idempotency else { return 0 };
        let old_len = records.len();
        records.expire(now, limit);
        old_len - records.len()
    }

    pub fn set_idempotency(&mut self, idempotency: Option<Idempotency>) {
        self.parts_mut().idempotency = idempotency.map(Box::new);
    }

    /// Defragments the allocation that holds the log's and the groups' directories.
    pub(super) fn relocate(&mut self, defragger: &mut Defragger) {
        defragger.visit(&mut self.0);
    }

    /// Defragments one chunk, and returns the cursor of the next. The parts are the log, the map of
    /// groups, and then each group.
    pub(super) fn relocate_parts(
        &mut self,
        cursor: DefragCursor,
        defragger: &mut Defragger,
    ) -> Option<DefragCursor> {
        let Parts { log, groups, .. } = triomphe::Arc::get_mut(&mut self.0)?;
        let number = cursor.chunk();
        let rest = match cursor.part {
            0 => log.relocate(number, defragger).then_some(cursor.next_chunk()),
            1 => groups
                .relocate(number, defragger, |group, defragger| defragger.visit(group))
                .then_some(cursor.next_chunk()),
            part if part - 2 < groups.len() => {
                let group = groups.nth_unshared(part - 2).and_then(Arc::get_mut);
                group.and_then(|group| group.relocate(cursor, defragger))
            }
            _ => return None,
        };
        Some(rest.unwrap_or(cursor.next_part()))
    }

    fn parts_mut(&mut self) -> &mut Parts {
        triomphe::Arc::make_mut(&mut self.0)
    }
}
