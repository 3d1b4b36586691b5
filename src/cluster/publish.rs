//! Published messages on their way to other nodes.
//!
//! They wait beside each link that we dialled, apart from the machine's own messages, and the driver
//! takes a few whenever it has none of those to send. So a flood never stands before a heartbeat.
//! A link that is behind slows publishers down; one that has stopped loses their messages instead,
//! since a dead node must not hold up the living.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::links::LinkId;
use super::message::Kind;
use super::names::NodeId;
use super::{Cluster, codec};
use crate::util::paged_bytes::PagedBuf;
use crate::util::time::UnixMillis;

/// With this much waiting for a link that works, publishers should wait.
const CONGESTED_BYTES: usize = 4 << 20;
/// A link that has taken nothing for this long has stopped.
const STALL: Duration = Duration::from_secs(1);
/// The most messages that go out between two looks for a heartbeat, and the most of their bytes.
const BATCH: (usize, usize) = (32, 64 << 10);

pub struct Publication {
    pub sharded: bool,
    pub channel: PagedBuf,
    pub message: PagedBuf,
}

impl Publication {
    /// What the channel and the message may take together: peers read the length as signed.
    pub const MAX_BYTES: usize = i32::MAX as usize - 4096;
    /// A queue that holds this much drops what comes.
    pub const MAX_QUEUED_BYTES: usize = 64 << 20;

    pub fn memory_bytes(&self) -> usize {
        size_of::<Publication>() + self.channel.text().len() + self.message.text().len()
    }

    pub(super) fn kind(&self) -> Kind {
        if self.sharded { Kind::PUBLISH_SHARD } else { Kind::PUBLISH }
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    queue: VecDeque<Arc<Publication>>,
    bytes: usize,
    moved_at: UnixMillis,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}

impl Cluster {
    /// The links to every other node, or to those of this node's shard.
    fn audience(&self, sharded: bool) -> impl Iterator<Item = LinkId> {
        let head = self.primary_of(self.me()).id;
        self.peers()
            .filter(move |node| node.is_member() && (!sharded || self.primary_of(node).id == head))
            .filter_map(|node| node.outbound)
    }

    pub fn is_congested(&self, sharded: bool) -> bool {
        let mut backlogs = self.audience(sharded).map(|link| &self.links[&link].backlog);
        backlogs.any(|it| it.bytes >= CONGESTED_BYTES && self.now - it.moved_at < STALL)
    }

    /// Makes the publication only if some node is to get it. Returns whether a link that had
    /// nothing to send has something now.
    pub fn publish(&mut self, sharded: bool, make: impl Fn() -> Publication) -> bool {
        let (mut made, mut any_was_idle) = (None, false);
        for link in self.audience(sharded).collect::<Vec<_>>() {
            let backlog = &mut self.links.get_mut(&link).expect("a node's link exists").backlog;
            if backlog.bytes >= Publication::MAX_QUEUED_BYTES {
                self.traffic.dropped_publications += 1;
                continue;
            }
            if backlog.queue.is_empty() {
                (backlog.moved_at, any_was_idle) = (self.now, true);
            }
            let publication = made.get_or_insert_with(|| Arc::new(make()));
            backlog.bytes += publication.memory_bytes();
            backlog.queue.push_back(publication.clone());
        }
        any_was_idle
    }

    /// The next few for a link, each with the bytes that go before its channel and its message.
    /// Those describe this node, so they too must wait for the file.
    pub fn take_publications(&mut self, link: LinkId) -> Vec<(Vec<u8>, Arc<Publication>)> {
        if self.links.get(&link).is_none_or(|link| link.backlog.is_empty() || link.is_logging_in())
        {
            return Vec::new();
        }
        let (start, mut batch) = (codec::publication_start(&self.header()), Vec::new());
        let backlog = &mut self.links.get_mut(&link).expect("looked up above").backlog;
        let bytes_before = backlog.bytes;
        while batch.len() < BATCH.0
            && bytes_before - backlog.bytes < BATCH.1
            && let Some(publication) = backlog.queue.pop_front()
        {
            backlog.bytes -= publication.memory_bytes();
            self.traffic.sent[usize::from(publication.kind().0)] += 1;
            batch.push((codec::publication_head(&start, &publication), publication));
        }
        backlog.moved_at = self.now;
        batch
    }

    /// Whether this is a member other than this node.
    pub(super) fn is_peer(&self, id: NodeId) -> bool {
        id != self.my_id && self.nodes.get(&id).is_some_and(|node| node.is_member())
    }

    /// How many copies were not sent because their link was too far behind.
    pub fn dropped_publications(&self) -> u64 {
        self.traffic.dropped_publications
    }
}
