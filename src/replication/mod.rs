//! Redis's replication protocol, from both ends.
//!
//! A primary serves each replica on the worker that accepted it (`primary`). The node's own role is
//! kept by one thread (`role`), which on a replica also runs the link (`link`, `download`, `stream`).
//! Which node follows which is the cluster's decision. The replication offset, the replid and the
//! backlog are those of the store's feed (`store/feed/`).

mod acks;
mod backoff;
mod check;
mod download;
mod durability;
mod full_sync;
mod info;
mod link;
mod notes;
mod primary;
mod readiness;
mod repeats;
mod role;
mod state;
mod stream;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::acks::Quorum;
pub use self::primary::serve_replica;
pub use self::role::run_role;
use self::state::{Link, Replica};
pub use self::state::{LinkState, Replicas};
use crate::clients::Clients;
use crate::cluster::{Peers, SharedCluster};
use crate::config::{Settings, SharedSettings};
use crate::observe::Stats;
use crate::persistence::{Dataset, Persistence};
use crate::scripting::Scripts;
use crate::store::{NodeState, Store};

/// What a replica announces with `REPLCONF capa` to be sent what only Evenkeel understands.
pub const NOTES_CAPABILITY: &str = "evenkeel-notes-1";
/// This is followed by the replica's id. Unlike an option, a capability may be unknown to the primary.
pub const NODE_CAPABILITY: &str = "evenkeel-node-";

/// What a node knows of its replicas, and of its link to its primary.
pub struct Replication {
    settings: Arc<SharedSettings>,
    store: Arc<Store>,
    scripts: Arc<Scripts>,
    stats: Arc<Stats>,
    cluster: Arc<SharedCluster>,
    peers: Peers,
    clients: Arc<Clients>,
    persistence: Arc<Persistence>,
    pub replicas: watch::Sender<Replicas>,
    pub link: Mutex<Link>,
    /// Replicas have been asked for their offsets at or after this one.
    asked_at: AtomicU64,
}

impl Replication {
    pub fn new(persistence: Arc<Persistence>, peers: Peers, clients: Arc<Clients>) -> Replication {
        let Dataset { settings, store, scripts, stats } = persistence.data.clone();
        Replication {
            settings,
            store,
            scripts,
            stats,
            cluster: peers.cluster.clone(),
            peers,
            clients,
            persistence,
            replicas: watch::Sender::default(),
            link: Mutex::default(),
            asked_at: AtomicU64::new(0),
        }
    }

    /// `None` unless `min-replicas-to-write` is in force.
    pub fn good_replicas(&self, settings: &Settings) -> Option<usize> {
        let max_lag = settings.min_replicas_max_lag.as_secs();
        let is_good =
            |it: &&Replica| it.is_online() && it.last_heard.elapsed().as_secs() <= max_lag;
        (settings.min_replicas_to_write > 0 && max_lag > 0)
            .then(|| self.replicas.borrow().values().filter(is_good).count())
    }

    /// Brings the parts of the node's state that depend on replication up to date.
    pub fn review_state(&self) {
        // Under the lock, so that of two reviews that race the later one stays.
        let link = self.link.lock();
        let settings = self.settings.get();
        let is_cut_off =
            self.store.state().contains(NodeState::REPLICA) && link.state != LinkState::Up;
        self.store.set_state(NodeState::STALE, is_cut_off && !settings.replica_serve_stale_data);
        let has_too_few =
            self.good_replicas(&settings).is_some_and(|good| good < settings.min_replicas_to_write);
        self.store.set_state(NodeState::TOO_FEW_REPLICAS, has_too_few);
    }
}
