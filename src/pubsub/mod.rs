//! Publishing and subscribing, and keyspace notifications.
//!
//! The publisher's thread posts to this node's subscribers and queues the message for the bus.
//! What arrives on the bus is posted by a thread of its own, in [`PubSub::relay`].

mod hub;
mod keyspace_events;

use std::sync::Arc;

use crate::config::Settings;
use bytes::Bytes;

use self::hub::Hub;
use self::keyspace_events::KeyspaceNotifier;
use crate::clients::{ChannelKind, Session};
use crate::cluster::{Arrival, Publication, SharedCluster};
use crate::resp::Info;
use crate::store::Store;
use crate::util::time::UnixMillis;

/// A node's subscriptions, and its ways to reach them.
pub struct PubSub {
    pub hub: Arc<Hub>,
    notifier: Arc<KeyspaceNotifier>,
    store: Arc<Store>,
    cluster: Arc<SharedCluster>,
}

impl PubSub {
    /// Also makes the store publish its keyspace events here.
    pub fn new(store: Arc<Store>, cluster: Arc<SharedCluster>) -> PubSub {
        let pubsub = PubSub { hub: Arc::default(), notifier: Arc::default(), store, cluster };
        let hub = pubsub.hub.clone();
        let notifier = pubsub.notifier.clone();
        pubsub
            .store
            .listener
            .get_or_init(|| Box::new(move |event, key| notifier.announce(&hub, event, key)));
        pubsub
    }

    /// Follows `notify-keyspace-events`.
    pub fn configure(&self, settings: &Settings) {
        self.notifier.configure(&settings.notify_keyspace_events, &self.store);
    }

    pub fn subscribe(&self, session: &mut Session, kind: ChannelKind, name: &[u8]) {
        let name = Bytes::copy_from_slice(name);
        session.pushes.subscriptions.insert(kind, name.clone());
        self.hub.add(kind, name, &session.client);
    }

    /// Ends a subscription, and returns whether the connection had it.
    pub fn unsubscribe(&self, session: &mut Session, kind: ChannelKind, name: &[u8]) -> bool {
        self.hub.remove(kind, name, session.client.id);
        session.pushes.subscriptions.remove(kind, name)
    }

    pub fn unsubscribe_all(&self, session: &mut Session) {
        for kind in ChannelKind::ALL {
            for name in session.pushes.subscriptions.names(kind) {
                self.unsubscribe(session, kind, &name);
            }
        }
    }

    /// Publishes a message that was held back until its script could no longer be undone.
    pub fn publish_held(&self, publication: Publication) {
        let Publication { sharded, channel, message } = &publication;
        self.deliver(&publication);
        let copy = || Publication {
            sharded: *sharded,
            channel: channel.as_paged().into(),
            message: message.as_paged().into(),
        };
        // It fails only for a publisher that can wait.
        _ = self.cluster.broadcast(*sharded, copy, false);
    }

    /// Delivers what the bus brings, so that no number of subscribers can delay a heartbeat.
    pub async fn relay(&self) {
        loop {
            match self.cluster.arrivals.take().await {
                Arrival::Published(publication) => self.deliver(&publication),
                Arrival::SlotLeft(slot) => {
                    self.hub.evict(slot);
                    // Locking it tells clients' caches, sooner than the next round of expiry would.
                    if self.store.caches.count() > 0 {
                        drop(self.store.try_lock(slot, UnixMillis::now()));
                        self.store.feed.announce_commits();
                    }
                }
            }
        }
    }

    fn deliver(&self, Publication { sharded, channel, message }: &Publication) {
        self.hub.deliver(*sharded, &channel.as_paged().contiguous(), message.as_paged());
    }

    /// Writes its part of INFO's section Stats.
    pub fn write_stats_info(&self, info: &mut Info) {
        info.field("pubsub_channels", self.hub.count_names(ChannelKind::Channel));
        info.field("pubsub_patterns", self.hub.count_names(ChannelKind::Pattern));
        info.field("pubsubshard_channels", self.hub.count_names(ChannelKind::Shard));
    }
}
