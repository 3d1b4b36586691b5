//! A connection's own record of its subscriptions, which it keeps in step with the hub.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::hub::Kind;
use crate::command::server::Server;
use crate::command::session::Session;
use crate::resp::Reply;

/// The names of each kind. A connection with no subscription has none of these.
#[derive(Default)]
pub struct Subscriptions([BTreeSet<Bytes>; 3]);

impl Session {
    pub(super) fn subscribe(&mut self, server: &Server, kind: Kind, name: &[u8]) {
        let name = Bytes::copy_from_slice(name);
        self.subscriptions.get_or_insert_default().0[kind as usize].insert(name.clone());
        server.hub.add(kind, name, &self.client);
    }

    /// Returns whether it was subscribed.
    pub fn unsubscribe(&mut self, server: &Server, kind: Kind, name: &[u8]) -> bool {
        server.hub.remove(kind, name, self.client.id);
        let was = self.subscriptions.as_mut().is_some_and(|all| all.0[kind as usize].remove(name));
        self.subscriptions.take_if(|all| all.0.iter().all(BTreeSet::is_empty));
        was
    }

    pub fn subscribed(&self, kind: Kind) -> Vec<Bytes> {
        self.subscriptions.iter().flat_map(|all| &all.0[kind as usize]).cloned().collect()
    }

    /// In the order of [`Kind::ALL`].
    pub fn subscription_counts(&self) -> [usize; 3] {
        self.subscriptions.as_ref().map_or([0; 3], |all| all.0.each_ref().map(BTreeSet::len))
    }
}

/// Tells the client that a subscription has begun or ended, and how many it has now.
pub fn confirm(session: &Session, reply: &mut Reply, kind: Kind, began: bool, name: Option<&[u8]>) {
    let [channels, patterns, shard_channels] = session.subscription_counts();
    reply.push(3);
    reply.bulk([kind.prefix(), if began { "subscribe" } else { "unsubscribe" }].concat());
    reply.bulk_or_null(name);
    reply.integer(if kind == Kind::Shard { shard_channels } else { channels + patterns });
}
