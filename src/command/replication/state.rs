//! What the node knows of its replicas, and of its link to its primary.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::cluster::NodeId;
use crate::command::client::ClientId;
use crate::config::Settings;
use crate::resp::cmd;
use crate::store::{NodeState, ReplOffset, Store};

/// A replica says where it is every second.
const IN_TOUCH: Duration = Duration::from_secs(2);
/// Well within the timeouts that people give MIGRATE.
const IMPORT_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Replication {
    pub replicas: watch::Sender<Replicas>,
    pub link: Mutex<Link>,
    /// Replicas have been asked where they are at or after this position.
    asked_at: AtomicU64,
}

pub type Replicas = BTreeMap<ClientId, Replica>;

#[derive(Clone)]
pub struct Replica {
    pub host: String,
    pub port: u16,
    /// Known if it is an Evenkeel node.
    pub node: Option<NodeId>,
    pub stage: Stage,
    /// Where the stream began, behind the first notes.
    pub joined_at: ReplOffset,
    pub applied: ReplOffset,
    /// How much it has on disk, if it keeps an append-only file.
    pub fsynced: Option<ReplOffset>,
    pub last_heard: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    AwaitingSnapshot,
    Receiving,
    Online,
}

/// A replica's view of its primary.
#[derive(Clone, Default)]
pub struct Link {
    pub state: LinkState,
    pub last_heard: Option<Instant>,
    pub down_since: Option<Instant>,
    /// Why the last attempt ended, until one succeeds.
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Down,
    Handshake,
    /// A snapshot is on its way, whose size may be unknown.
    Syncing {
        read_bytes: u64,
        total_bytes: Option<u64>,
    },
    Up,
}

impl Replica {
    /// Whether it has the feed up to `position`, and the notes that were made before that.
    pub fn has_heard(&self, position: ReplOffset) -> bool {
        self.is_online() && self.applied >= position && self.applied > self.joined_at
    }

    pub fn is_online(&self) -> bool {
        self.stage == Stage::Online
    }
}

impl Replication {
    /// Has the replicas say where they are once they have reached `position`.
    pub fn ask_for_acks(&self, store: &Store, position: ReplOffset) {
        if !self.replicas.borrow().is_empty() && self.asked_at.load(Relaxed) < position.0 {
            let end = store.feed.end();
            if store.tell_replicas(&cmd!["REPLCONF", "GETACK", "*"]).is_some() {
                self.asked_at.store(end.0, Relaxed);
            }
        }
    }

    /// For positions that start anew.
    pub fn forget_questions(&self) {
        self.asked_at.store(0, Relaxed);
    }

    /// Ends when the replicas that are in touch have reached `position`, or else soon.
    pub fn replicated(
        &self,
        store: &Store,
        position: ReplOffset,
    ) -> impl Future<Output = ()> + use<> {
        self.ask_for_acks(store, position);
        let mut replicas = self.replicas.subscribe();
        let lags = move |it: &Replica| {
            it.is_online() && it.applied < position && it.last_heard.elapsed() < IN_TOUCH
        };
        async move {
            let caught_up = replicas.wait_for(|all| !all.values().any(lags));
            _ = tokio::time::timeout(IMPORT_TIMEOUT, caught_up).await;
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

    pub fn review_state(&self, store: &Store, settings: &watch::Sender<Arc<Settings>>) {
        // Under the lock, so that of two reviews that race the later one stays.
        let link = self.link.lock();
        let settings = settings.borrow().clone();
        let is_cut_off = store.state().contains(NodeState::REPLICA) && link.state != LinkState::Up;
        store.set_state(NodeState::STALE, is_cut_off && !settings.replica_serve_stale_data);
        let too_few = |good| good < settings.min_replicas_to_write;
        store.set_state(
            NodeState::TOO_FEW_REPLICAS,
            self.good_replicas(&settings).is_some_and(too_few),
        );
    }
}
