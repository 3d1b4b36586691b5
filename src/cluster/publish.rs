//! Pub/Sub messages (PUBLISH and SPUBLISH) on their way to other nodes.
//!
//! They wait in a queue for each link that we dialled, apart from the state machine's own messages,
//! and the driver takes a few whenever it has none of those to send. So a flood never delays a
//! heartbeat. A link that is behind slows publishers down. One that has stalled loses their
//! messages instead, since a dead node must not hold up the others.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::links::LinkId;
use super::message::MessageType;
use super::names::NodeId;
use super::{Cluster, codec};
use crate::util::paged_bytes::PagedBuf;
use crate::util::time::UnixMillis;

/// The number of queued bytes on a working link at which publishers should wait.
const CONGESTED_BYTES: usize = 4 << 20;
/// The time without progress after which a link counts as stalled.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// The most messages, and the most bytes, that are sent between two checks for a waiting heartbeat.
const MAX_BATCH_MESSAGES: usize = 32;
const MAX_BATCH_BYTES: usize = 64 << 10;

/// A message that a client has published.
pub struct Publication {
    pub sharded: bool,
    pub channel: PagedBuf,
    pub message: PagedBuf,
}

impl Publication {
    /// The most that the channel and the message may take together. Peers read the length as
    /// signed.
    pub const MAX_BYTES: usize = i32::MAX as usize - 4096;
    /// The size at which a queue drops further messages.
    pub const MAX_QUEUED_BYTES: usize = 64 << 20;

    pub fn memory_bytes(&self) -> usize {
        size_of::<Publication>() + self.channel.as_paged().len() + self.message.as_paged().len()
    }

    pub(super) fn kind(&self) -> MessageType {
        if self.sharded { MessageType::PUBLISH_SHARD } else { MessageType::PUBLISH }
    }
}

/// The publications that wait for one link.
#[derive(Default)]
pub(super) struct PublishQueue {
    queue: VecDeque<Arc<Publication>>,
    bytes: usize,
    /// When the queue was last empty or last taken from.
    progressed_at: UnixMillis,
}

impl PublishQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}

impl Cluster {
    /// Returns the links to every other member, or only to those of this node's shard.
    fn publish_links(&self, sharded: bool) -> impl Iterator<Item = LinkId> {
        let head = self.primary_of(self.me()).id;
        self.peers()
            .filter(move |node| node.is_member() && (!sharded || self.primary_of(node).id == head))
            .filter_map(|node| node.outbound)
    }

    /// Returns whether publishers should wait, because a working link is behind.
    pub fn is_congested(&self, sharded: bool) -> bool {
        let mut queues = self.publish_links(sharded).map(|link| &self.links[&link].publish_queue);
        queues.any(|publish_queue| {
            publish_queue.bytes >= CONGESTED_BYTES
                && self.now - publish_queue.progressed_at < STALL_TIMEOUT
        })
    }

    /// Queues a publication for each node that should get it. `make` is called only if there is
    /// one. Returns whether a link that had nothing to send has something now.
    pub fn publish(&mut self, sharded: bool, make: impl Fn() -> Publication) -> bool {
        let mut made = None;
        let mut any_was_idle = false;
        for link in self.publish_links(sharded).collect::<Vec<_>>() {
            let publish_queue =
                &mut self.links.get_mut(&link).expect("a node's link exists").publish_queue;
            if publish_queue.bytes >= Publication::MAX_QUEUED_BYTES {
                self.bus_stats.dropped_publications += 1;
                continue;
            }
            if publish_queue.queue.is_empty() {
                publish_queue.progressed_at = self.now;
                any_was_idle = true;
            }
            let publication = made.get_or_insert_with(|| Arc::new(make()));
            publish_queue.bytes += publication.memory_bytes();
            publish_queue.queue.push_back(publication.clone());
        }
        any_was_idle
    }

    /// Takes the next few publications for a link, each with the bytes that go before its channel
    /// and its message. Those bytes describe this node, so they too must wait until `nodes.conf` is
    /// written.
    pub fn take_publications(&mut self, link: LinkId) -> Vec<(Vec<u8>, Arc<Publication>)> {
        if self
            .links
            .get(&link)
            .is_none_or(|link| link.publish_queue.is_empty() || link.is_logging_in())
        {
            return Vec::new();
        }
        let start = codec::publication_start(&self.header());
        let mut batch = Vec::new();
        let publish_queue = &mut self.links.get_mut(&link).expect("looked up above").publish_queue;
        let bytes_before = publish_queue.bytes;
        while batch.len() < MAX_BATCH_MESSAGES
            && bytes_before - publish_queue.bytes < MAX_BATCH_BYTES
            && let Some(publication) = publish_queue.queue.pop_front()
        {
            publish_queue.bytes -= publication.memory_bytes();
            self.bus_stats.sent[usize::from(publication.kind().0)] += 1;
            batch.push((codec::publication_head(&start, &publication), publication));
        }
        publish_queue.progressed_at = self.now;
        batch
    }

    /// Returns whether this is a member other than this node.
    pub(super) fn is_peer(&self, id: NodeId) -> bool {
        id != self.my_id && self.nodes.get(&id).is_some_and(|node| node.is_member())
    }

    /// Returns how many publications were dropped because their link was too far behind.
    pub fn dropped_publications(&self) -> u64 {
        self.bus_stats.dropped_publications
    }
}
