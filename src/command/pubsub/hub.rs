//! Who on this node subscribes to what.
//!
//! Mail is posted under the lock that subscribing takes, so none follows the end of a subscription.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::HashMap;
use bytes::Bytes;
use dashmap::DashMap;

use crate::command::client::{Client, ClientId, Mail};
use crate::resp::Reply;
use crate::slot::Slot;
use crate::util::glob;
use crate::util::paged_bytes::PagedBytes;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Channel, Kind::Pattern, Kind::Shard];

    /// What goes before `subscribe`, `unsubscribe` and `message`.
    pub fn prefix(self) -> &'static str {
        ["", "p", "s"][self as usize]
    }

    /// Patterns stay together, since each message is tried against all of them.
    fn home(self, name: &[u8]) -> Slot {
        if self == Kind::Pattern { Slot::FIRST } else { Slot::of_key(name) }
    }
}

/// For each kind, the names in each slot.
#[derive(Default)]
pub struct Hub([DashMap<Slot, HashMap<Bytes, Subscribers>, ahash::RandomState>; 3]);

type Subscribers = BTreeMap<ClientId, Arc<Client>>;

impl Hub {
    pub(super) fn add(&self, kind: Kind, name: Bytes, client: &Arc<Client>) {
        let mut names = self.0[kind as usize].entry(kind.home(&name)).or_default();
        names.entry(name).or_default().insert(client.id, client.clone());
    }

    pub(super) fn remove(&self, kind: Kind, name: &[u8], client: ClientId) {
        self.0[kind as usize].remove_if_mut(&kind.home(name), |_, names| {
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
        self.0[Kind::Shard as usize].remove_if(&slot, |_, channels| {
            for (channel, subscribers) in channels {
                post(subscribers, Mail::ChannelLeft(channel.clone()));
            }
            true
        });
    }

    /// Hands a message to this node's subscribers, and returns how many copies that made.
    pub fn deliver(&self, sharded: bool, channel: &[u8], message: PagedBytes) -> usize {
        let (kind, label) =
            if sharded { (Kind::Shard, "smessage") } else { (Kind::Channel, "message") };
        let mut copies = self.with_subscribers(kind, channel, |subscribers| {
            post(subscribers, encode(&[label.as_bytes(), channel], message))
        });
        if !sharded && let Some(patterns) = self.0[Kind::Pattern as usize].get(&Slot::FIRST) {
            for (pattern, subscribers) in patterns.iter() {
                if glob::matches(pattern, channel) {
                    copies += post(subscribers, encode(&[b"pmessage", pattern, channel], message));
                }
            }
        }
        copies
    }

    /// How many copies `deliver` would make of a message.
    pub fn count_receivers(&self, sharded: bool, channel: &[u8]) -> usize {
        if sharded {
            return self.count_subscribers(Kind::Shard, channel);
        }
        let mut count = self.count_subscribers(Kind::Channel, channel);
        if let Some(patterns) = self.0[Kind::Pattern as usize].get(&Slot::FIRST) {
            for (pattern, subscribers) in patterns.iter() {
                if glob::matches(pattern, channel) {
                    count += subscribers.len();
                }
            }
        }
        count
    }

    pub fn count_subscribers(&self, kind: Kind, name: &[u8]) -> usize {
        self.with_subscribers(kind, name, Subscribers::len)
    }

    pub fn count_names(&self, kind: Kind) -> usize {
        self.0[kind as usize].iter().map(|names| names.len()).sum()
    }

    /// Those that have a subscriber.
    pub fn names(&self, kind: Kind) -> Vec<Bytes> {
        let mut all = Vec::new();
        self.0[kind as usize].iter().for_each(|names| all.extend(names.keys().cloned()));
        all
    }

    /// Each comes once for every subscription of its that passes the test.
    pub fn subscribers_where(
        &self,
        test: impl Fn(Kind, &[u8], &Client) -> bool,
    ) -> Vec<Arc<Client>> {
        let mut found = Vec::new();
        for kind in Kind::ALL {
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
        kind: Kind,
        name: &[u8],
        count: impl FnOnce(&Subscribers) -> usize,
    ) -> usize {
        let names = self.0[kind as usize].get(&kind.home(name));
        names.and_then(|names| names.get(name).map(count)).unwrap_or(0)
    }
}

fn encode(heading: &[&[u8]], message: PagedBytes) -> Mail {
    let mut array = Reply::default();
    array.array(heading.len() + 1);
    heading.iter().for_each(|word| array.bulk(word));
    array.text(message);
    Mail::Push(array.into_bytes().into())
}

fn post(subscribers: &Subscribers, mail: Mail) -> usize {
    subscribers.values().for_each(|client| client.post(mail.clone()));
    subscribers.len()
}
