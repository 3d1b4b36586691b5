//! Who on this node subscribes to what.
//!
//! Mail is posted under the lock that subscribing takes, so none follows the end of a subscription.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::HashMap;
use bytes::Bytes;
use dashmap::DashMap;

use crate::clients::{ChannelKind, Client, ClientId, Mail};
use crate::resp::Reply;
use crate::slot::Slot;
use crate::util::glob;
use crate::util::paged_bytes::PagedBytes;

/// For each kind, the names in each slot.
#[derive(Default)]
pub struct Hub([DashMap<Slot, HashMap<Bytes, Subscribers>, ahash::RandomState>; 3]);

type Subscribers = BTreeMap<ClientId, Arc<Client>>;

impl Hub {
    pub fn add(&self, kind: ChannelKind, name: Bytes, client: &Arc<Client>) {
        let mut names = self.0[kind as usize].entry(home(kind, &name)).or_default();
        names.entry(name).or_default().insert(client.id, client.clone());
    }

    pub fn remove(&self, kind: ChannelKind, name: &[u8], client: ClientId) {
        self.0[kind as usize].remove_if_mut(&home(kind, name), |_, names| {
            if let Some(subscribers) = names.get_mut(name) {
                subscribers.remove(&client);
                if subscribers.is_empty() {
                    names.remove(name);
                }
            }
            names.is_empty()
        });
    }

    /// Ends the subscriptions to a slot's shard channels, and tells each subscriber.
    pub fn evict(&self, slot: Slot) {
        self.0[ChannelKind::Shard as usize].remove_if(&slot, |_, channels| {
            for (channel, subscribers) in channels {
                post(subscribers, Mail::ChannelLeft(channel.clone()));
            }
            true
        });
    }

    /// Hands a message to this node's subscribers, and returns how many copies that made.
    pub fn deliver(&self, sharded: bool, channel: &[u8], message: PagedBytes) -> usize {
        self.visit_receivers(sharded, channel, |subscribers, heading| {
            post(subscribers, encode(heading, message));
        })
    }

    /// Returns how many copies `deliver` would make of a message.
    pub fn count_receivers(&self, sharded: bool, channel: &[u8]) -> usize {
        self.visit_receivers(sharded, channel, |_, _| {})
    }

    /// Shows `visit` the subscribers of a channel and of each pattern that matches it, with the words
    /// that their messages start with. Returns how many subscribers that were.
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
            subscribers.len()
        });
        if !sharded && let Some(patterns) = self.0[ChannelKind::Pattern as usize].get(&Slot::FIRST)
        {
            for (pattern, subscribers) in patterns.iter() {
                if glob::matches(pattern, channel) {
                    visit(subscribers, &[b"pmessage", pattern, channel]);
                    count += subscribers.len();
                }
            }
        }
        count
    }

    pub fn count_subscribers(&self, kind: ChannelKind, name: &[u8]) -> usize {
        self.with_subscribers(kind, name, Subscribers::len)
    }

    pub fn count_names(&self, kind: ChannelKind) -> usize {
        self.0[kind as usize].iter().map(|names| names.len()).sum()
    }

    /// Those that have a subscriber.
    pub fn names(&self, kind: ChannelKind) -> Vec<Bytes> {
        let mut all = Vec::new();
        self.0[kind as usize].iter().for_each(|names| all.extend(names.keys().cloned()));
        all
    }

    /// Each comes once for every subscription of its that passes the test.
    pub fn subscribers_where(
        &self,
        test: impl Fn(ChannelKind, &[u8], &Client) -> bool,
    ) -> Vec<Arc<Client>> {
        let mut found = Vec::new();
        for kind in ChannelKind::ALL {
            for names in &self.0[kind as usize] {
                for (name, subscribers) in names.iter() {
                    found.extend(subscribers.values().filter(|it| test(kind, name, it)).cloned());
                }
            }
        }
        found
    }

    fn with_subscribers(
        &self,
        kind: ChannelKind,
        name: &[u8],
        count: impl FnOnce(&Subscribers) -> usize,
    ) -> usize {
        let names = self.0[kind as usize].get(&home(kind, name));
        names.and_then(|names| names.get(name).map(count)).unwrap_or(0)
    }
}

fn encode(heading: &[&[u8]], message: PagedBytes) -> Mail {
    let mut array = Reply::default();
    array.array(heading.len() + 1);
    heading.iter().for_each(|word| array.bulk(word));
    array.bulk_paged(message);
    Mail::Push(array.into_bytes().into())
}

fn post(subscribers: &Subscribers, mail: Mail) {
    for client in subscribers.values() {
        client.post(mail.clone());
    }
}

/// Returns the slot under which a name is kept. Patterns stay together, since each message is tried
/// against all of them.
fn home(kind: ChannelKind, name: &[u8]) -> Slot {
    if kind == ChannelKind::Pattern { Slot::FIRST } else { Slot::of_key(name) }
}
