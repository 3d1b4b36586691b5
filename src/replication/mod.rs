//! Redis's replication protocol, from both ends.
//!
//! A primary serves each replica on the worker that accepted it (`primary/`). One thread carries
//! out the node's own role (`role`), and on a replica also runs the link to the primary
//! (`replica/`). Which node follows which is the cluster's decision. The replication offset, the
//! replid and the backlog are those of the store's feed (`store/feed/`).

mod acks;
mod durability;
mod info;
mod notes;
mod primary;
mod readiness_probe;
mod replica;
mod role;
mod role_state;
mod state;
mod write_acks;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::acks::Quorum;
pub use self::primary::serve_replica;
pub use self::role::run_role;
pub use self::state::{LinkState, Replicas};
use self::state::{PrimaryLink, Replica};
pub use self::write_acks::{WantedAcks, WriteAcks};
use crate::clients::Clients;
use crate::cluster::{Peers, SharedCluster};
use crate::config::{Settings, SharedSettings};
use crate::observe::Stats;
use crate::persistence::{Dataset, Persistence};
use crate::scripting::Scripts;
use crate::store::{NodeState, Store};

/// The capability that a replica announces with `REPLCONF capa` to be sent notes.
pub const NOTES_CAPABILITY: &str = "evenkeel-notes-1";
/// The capability of a replica that also takes the notes about scripts which can be evicted.
pub const EVAL_NOTES_CAPABILITY: &str = "evenkeel-eval-notes";
/// The prefix of the capability in which a replica gives its node id. A primary ignores a
/// capability that it does not know, whereas it would refuse an unknown option.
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
    /// The replicas that are connected to this node.
    pub replicas: watch::Sender<Replicas>,
    pub link: Mutex<PrimaryLink>,
    /// The offset at or after which `ask_for_acks` last sent a GETACK.
    getack_offset: AtomicU64,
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
            getack_offset: AtomicU64::new(0),
        }
    }

    /// Returns the number of replicas within `min-replicas-max-lag`, or `None` unless
    /// `min-replicas-to-write` is in force.
    pub fn good_replicas(&self, settings: &Settings) -> Option<usize> {
        let max_lag = settings.min_replicas_max_lag.as_secs();
        if settings.min_replicas_to_write == 0 || max_lag == 0 {
            return None;
        }
        let is_good = |replica: &&Replica| {
            replica.is_online() && replica.last_heard.elapsed().as_secs() <= max_lag
        };
        Some(self.replicas.borrow().values().filter(is_good).count())
    }

    /// Sets or clears [`NodeState::STALE`] and [`NodeState::TOO_FEW_REPLICAS`].
    pub fn update_node_state(&self) {
        // The link stays locked throughout, so that of two racing calls the later one wins.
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
