//! The subscribers of each channel and pattern on this node.
//!
//! A message is posted under the lock that unsubscribing takes, so none follows the end of a
//! subscription.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::HashMap;
use bytes::Bytes;
use dashmap::DashMap;

use crate::clients::{ChannelKind, Client, ClientId, Mail};
use crate::resp::Reply;
use crate::slot::{Database, Slot};
use crate::util::glob::Glob;
use crate::util::paged_bytes::PagedBytes;

/// The subscribers by [`ChannelKind`], then by slot, then by the name of the channel or pattern.
#[derive(Default)]
pub struct SubscriberRegistry([DashMap<Slot, HashMap<Bytes, Subscribers>, ahash::RandomState>; 3]);

/// The subscribers of one channel or pattern.
struct Subscribers {
    clients: BTreeMap<ClientId, Arc<Client>>,
    /// The parsed name, if it is a pattern.
    glob: Option<Box<Glob>>,
}

impl SubscriberRegistry {
    pub fn add(&self, kind: ChannelKind, name: Bytes, client: &Arc<Client>) {
        let mut names = self.0[kind as usize].entry(slot_for(kind, &name)).or_default();
        let subscribers = names.entry(name).or_insert_with_key(|name| Subscribers {
            clients: BTreeMap::new(),
            glob: (kind == ChannelKind::Pattern).then(|| Box::new(Glob::new(name))),
        });
        subscribers.clients.insert(client.id, client.clone());
    }

    pub fn remove(&self, kind: ChannelKind, name: &[u8], client: ClientId) {
        self.0[kind as usize].remove_if_mut(&slot_for(kind, name), |_, names| {
            if let Some(subscribers) = names.get_mut(name) {
                subscribers.clients.remove(&client);
                if subscribers.clients.is_empty() {
                    names.remove(name);
                }
            }
            names.is_empty()
        });
    }

    /// Ends the subscriptions to a slot's shard channels, and tells each subscriber.
    pub fn remove_shard_channels(&self, slot: Slot) {
        self.0[ChannelKind::Shard as usize].remove_if(&slot, |_, channels| {
            for (channel, subscribers) in channels {
                post(subscribers, Mail::ShardChannelMoved(channel.clone()));
            }
            true
        });
    }

    /// Posts a message to this node's subscribers, and returns the number of receivers.
    pub fn deliver(&self, sharded: bool, channel: &[u8], message: PagedBytes) -> usize {
        self.visit_receivers(sharded, channel, |subscribers, heading| {
            post(subscribers, encode(heading, message));
        })
    }

    /// Posts a keyspace notification to the subscribers whose users may use `database`.
    pub fn deliver_event(&self, database: Database, channel: &[u8], message: &[u8]) {
        self.visit_receivers(false, channel, |subscribers, heading| {
            let mail = encode(heading, PagedBytes::Flat(message));
            for client in subscribers.clients.values() {
                if client.user().is_some_and(|user| user.may_be_notified(database, channel)) {
                    client.post(mail.clone());
                }
            }
        });
    }

    /// Returns the number that `deliver` would return, without posting anything.
    pub fn count_receivers(&self, sharded: bool, channel: &[u8]) -> usize {
        self.visit_receivers(sharded, channel, |_, _| {})
    }

    /// Calls `visit` with the subscribers of a channel, and of each pattern that matches it, and
    /// with the strings that precede the payload in their messages. Returns the number of those
    /// subscribers.
    fn visit_receivers(
        &self,
        sharded: bool,
        channel: &[u8],
        visit: impl Fn(&Subscribers, &[&[u8]]),
    ) -> usize {
        let (kind, label) = if sharded {
            (ChannelKind::Shard, "smessage")
        } else {
            (ChannelKind::Channel, "message")
        };
        let mut count = self.with_subscribers(kind, channel, |subscribers| {
            visit(subscribers, &[label.as_bytes(), channel]);
            subscribers.clients.len()
        });
        if !sharded && let Some(patterns) = self.0[ChannelKind::Pattern as usize].get(&Slot::FIRST)
        {
            for (pattern, subscribers) in patterns.iter() {
                if subscribers.glob.as_ref().is_some_and(|glob| glob.matches(channel)) {
                    visit(subscribers, &[b"pmessage", pattern, channel]);
                    count += subscribers.clients.len();
                }
            }
        }
        count
    }

    pub fn count_subscribers(&self, kind: ChannelKind, name: &[u8]) -> usize {
        self.with_subscribers(kind, name, |subscribers| subscribers.clients.len())
    }

    /// Returns the number of channels or patterns of a kind that have a subscriber.
    pub fn count_names(&self, kind: ChannelKind) -> usize {
        self.0[kind as usize].iter().map(|names| names.len()).sum()
    }

    /// Returns the channels or patterns of a kind that have a subscriber.
    pub fn names(&self, kind: ChannelKind) -> Vec<Bytes> {
        let mut all = Vec::new();
        for names in &self.0[kind as usize] {
            all.extend(names.keys().cloned());
        }
        all
    }

    /// Returns the client of each subscription that passes `test`. A client may come more than
    /// once.
    pub fn subscribers_where(
        &self,
        test: impl Fn(ChannelKind, &[u8], &Client) -> bool,
    ) -> Vec<Arc<Client>> {
        let mut found = Vec::new();
        for kind in ChannelKind::ALL {
            for names in &self.0[kind as usize] {
                for (name, subscribers) in names.iter() {
                    found.extend(
                        subscribers
                            .clients
                            .values()
                            .filter(|client| test(kind, name, client))
                            .cloned(),
                    );
                }
            }
        }
        found
    }

    /// Returns what `count` returns for the subscribers of a name, or 0 if it has none.
    fn with_subscribers(
        &self,
        kind: ChannelKind,
        name: &[u8],
        count: impl FnOnce(&Subscribers) -> usize,
    ) -> usize {
        let names = self.0[kind as usize].get(&slot_for(kind, name));
        names.and_then(|names| names.get(name).map(count)).unwrap_or(0)
    }
}

fn encode(heading: &[&[u8]], message: PagedBytes) -> Mail {
    let mut array = Reply::default();
    array.array(heading.len() + 1);
    for word in heading {
        array.bulk(word);
    }
    array.bulk_paged(message);
    Mail::Push(array.into_bytes().into())
}

fn post(subscribers: &Subscribers, mail: Mail) {
    for client in subscribers.clients.values() {
        client.post(mail.clone());
    }
}

/// Returns the slot under which a name is kept. Patterns stay together, since each message is tried
/// against all of them.
fn slot_for(kind: ChannelKind, name: &[u8]) -> Slot {
    if kind == ChannelKind::Pattern { Slot::FIRST } else { Slot::of_key(name) }
}
