//! Pub/Sub and keyspace notifications.
//!
//! The publisher's thread posts a message to this node's subscribers, and queues it for the cluster
//! bus. A separate thread posts the messages that arrive on the bus, in [`PubSub::deliver_from_bus`].

mod keyspace_events;
mod registry;

use std::sync::Arc;

use bytes::Bytes;

use self::keyspace_events::KeyspaceNotifier;
use self::registry::SubscriberRegistry;
use crate::clients::{ChannelKind, Session};
use crate::cluster::{PubSubEvent, Publication, SharedCluster};
use crate::config::Settings;
use crate::resp::Info;
use crate::store::Store;
use crate::util::time::UnixMillis;

/// A node's subscriptions, and the delivery of messages to them.
pub struct PubSub {
    pub registry: Arc<SubscriberRegistry>,
    notifier: Arc<KeyspaceNotifier>,
    store: Arc<Store>,
    cluster: Arc<SharedCluster>,
}

impl PubSub {
    /// Creates the node's Pub/Sub, and registers it as the listener for the store's keyspace
    /// events.
    pub fn new(store: Arc<Store>, cluster: Arc<SharedCluster>) -> PubSub {
        let pubsub = PubSub { registry: Arc::default(), notifier: Arc::default(), store, cluster };
        let registry = pubsub.registry.clone();
        let notifier = pubsub.notifier.clone();
        pubsub.store.listener.get_or_init(|| {
            Box::new(move |event, database, key| notifier.notify(&registry, event, database, key))
        });
        pubsub
    }

    /// Applies the setting `notify-keyspace-events`.
    pub fn configure(&self, settings: &Settings) {
        self.notifier.configure(&settings.notify_keyspace_events, &self.store);
    }

    pub fn subscribe(&self, session: &mut Session, kind: ChannelKind, name: &[u8]) {
        let name = Bytes::copy_from_slice(name);
        session.pushes.subscriptions.insert(kind, name.clone());
        self.registry.add(kind, name, &session.client);
    }

    /// Ends a subscription, and returns whether the connection had it.
    pub fn unsubscribe(&self, session: &mut Session, kind: ChannelKind, name: &[u8]) -> bool {
        self.registry.remove(kind, name, session.client.id);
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
    pub fn publish_deferred(&self, publication: Publication) {
        let Publication { sharded, channel, message } = &publication;
        self.deliver(&publication);
        let copy = || Publication {
            sharded: *sharded,
            channel: channel.as_paged().into(),
            message: message.as_paged().into(),
        };
        // A broadcast fails only to make its publisher wait, and this one cannot wait.
        _ = self.cluster.broadcast(*sharded, copy, false);
    }

    /// Delivers the messages from the cluster bus, for as long as the node runs. The bus does not
    /// do that itself, so that no number of subscribers can delay a heartbeat.
    pub async fn deliver_from_bus(&self) {
        loop {
            match self.cluster.pubsub_queue.take().await {
                PubSubEvent::Published(publication) => self.deliver(&publication),
                PubSubEvent::SlotLeft(slot) => {
                    self.registry.remove_shard_channels(slot);
                    // Locking the slot sends the invalidations for its tracked keys. Otherwise
                    // they would wait for the next expiry cycle.
                    if self.store.client_caches.count() > 0 {
                        drop(self.store.try_lock(slot, UnixMillis::now()));
                        self.store.feed.announce_commits();
                    }
                }
            }
        }
    }

    fn deliver(&self, Publication { sharded, channel, message }: &Publication) {
        self.registry.deliver(*sharded, &channel.as_paged().contiguous(), message.as_paged());
    }

    /// Writes its part of INFO's section Stats.
    pub fn write_stats_info(&self, info: &mut Info) {
        info.field("pubsub_channels", self.registry.count_names(ChannelKind::Channel));
        info.field("pubsub_patterns", self.registry.count_names(ChannelKind::Pattern));
        info.field("pubsubshard_channels", self.registry.count_names(ChannelKind::Shard));
    }
}
