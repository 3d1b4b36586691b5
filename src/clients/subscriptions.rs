//! A connection's own list of its subscriptions. `pubsub` has the subscribers of each channel.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::resp::Reply;

/// The kind of a subscription: that of SUBSCRIBE, PSUBSCRIBE or SSUBSCRIBE.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChannelKind {
    Channel,
    Pattern,
    Shard,
}

impl ChannelKind {
    pub const ALL: [ChannelKind; 3] =
        [ChannelKind::Channel, ChannelKind::Pattern, ChannelKind::Shard];

    /// Returns what goes before `subscribe`, `unsubscribe` and `message`.
    pub fn prefix(self) -> &'static str {
        match self {
            ChannelKind::Channel => "",
            ChannelKind::Pattern => "p",
            ChannelKind::Shard => "s",
        }
    }
}

/// The names that a connection subscribes to, by kind. Nothing is allocated while there are none.
#[derive(Default)]
pub struct Subscriptions(Option<Box<[BTreeSet<Bytes>; 3]>>);

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn insert(&mut self, kind: ChannelKind, name: Bytes) {
        self.0.get_or_insert_default()[kind as usize].insert(name);
    }

    /// Removes a subscription, and returns whether it existed.
    pub fn remove(&mut self, kind: ChannelKind, name: &[u8]) -> bool {
        let Some(by_kind) = &mut self.0 else { return false };
        let was_subscribed = by_kind[kind as usize].remove(name);
        if by_kind.iter().all(BTreeSet::is_empty) {
            self.0 = None;
        }
        was_subscribed
    }

    pub fn names(&self, kind: ChannelKind) -> Vec<Bytes> {
        self.0.iter().flat_map(|by_kind| &by_kind[kind as usize]).cloned().collect()
    }

    /// Returns how many there are of each kind, in the order of [`ChannelKind::ALL`].
    pub fn counts(&self) -> [usize; 3] {
        self.0.as_ref().map_or([0; 3], |by_kind| by_kind.each_ref().map(BTreeSet::len))
    }

    /// Tells the client that a subscription has begun or ended, and how many it has now.
    pub fn confirm(
        &self,
        reply: &mut Reply,
        kind: ChannelKind,
        has_begun: bool,
        name: Option<&[u8]>,
    ) {
        let [channels, patterns, shard_channels] = self.counts();
        let verb = if has_begun { "subscribe" } else { "unsubscribe" };
        let count = if kind == ChannelKind::Shard { shard_channels } else { channels + patterns };
        reply.push(3);
        reply.bulk([kind.prefix(), verb].concat());
        reply.bulk_or_null(name);
        reply.integer(count);
    }
}
