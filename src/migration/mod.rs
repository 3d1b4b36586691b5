//! Moves data to other nodes: single keys for MIGRATE, and whole slots for CLUSTER MIGRATESLOTS.
//!
//! `migrate_client` sends the keys of MIGRATE. If that fails, `cleanup` removes what it may have
//! left on the target.
//!
//! The cluster's state machine decides each step of a whole-slot move, and `driver` carries the
//! steps out. `export` is the source's side of a move, and `import` the target's. The
//! source sends a stream of ordinary write commands, which get no replies, and of control commands:
//!
//! ```text
//! EVENKEEL SCRIPT source          EVENKEEL LIBRARY source
//! EVENKEEL EVAL source            a script that may be evicted, if the target has `capa-eval`
//! EVENKEEL CLEAR slot             EVENKEEL TIMES key bytes     when consumers were seen and active
//! EVENKEEL SYNC        -> +OK     all that came before it has been applied
//! EVENKEEL READY       -> +OK     and it is on the target's disk and replicas
//! EVENKEEL OFFER       -> +TAKEN or +DROPPED
//! ```

mod cleanup;
mod driver;
mod export;
mod import;
mod import_thread;
mod metrics;
mod migrate_client;
mod migrate_request;
mod pacing;

use std::sync::Arc;

use tokio::sync::Semaphore;

pub use self::driver::run_slot_moves;
pub use self::import::serve_import;
use self::import_thread::ImportThread;
use self::migrate_client::MigrateClient;
pub use self::migrate_request::{MigrateOutcome, MigrateRequest, MigrateTarget};
use crate::clients::MAX_CHUNKED_RESTORES;
use crate::cluster::{Peers, SharedCluster};
use crate::config::SharedSettings;
use crate::eviction::Eviction;
use crate::observe::Stats;
use crate::persistence::{Dataset, Persistence};
use crate::replication::Replication;
use crate::resp::Info;
use crate::scripting::Scripts;
use crate::store::Store;

/// The version of the stream that follows SLOTMOVE IMPORT.
pub const STREAM_VERSION: &str = "1";
/// The word after `OK` with which a target says that it knows the control command EVAL.
const EVAL_CAPABILITY: &str = "capa-eval";
/// The first argument of every control command.
const CONTROL_PREFIX: &str = "EVENKEEL";

/// The handles that a node needs to move keys and slots. The state of each whole-slot move is in
/// the cluster's state machine.
pub struct Migration {
    settings: Arc<SharedSettings>,
    store: Arc<Store>,
    scripts: Arc<Scripts>,
    stats: Arc<Stats>,
    cluster: Arc<SharedCluster>,
    peers: Peers,
    persistence: Arc<Persistence>,
    replication: Arc<Replication>,
    eviction: Arc<Eviction>,
    pub client: MigrateClient,
    /// The permits for the threads that send whole slots.
    exporters: Arc<Semaphore>,
    import_thread: ImportThread,
    /// The permits for the threads that decode the values which MIGRATE sends in chunks.
    pub decoders: Arc<Semaphore>,
}

impl Migration {
    pub fn new(
        peers: Peers,
        persistence: Arc<Persistence>,
        replication: Arc<Replication>,
        eviction: Arc<Eviction>,
    ) -> Migration {
        let Dataset { settings, store, scripts, stats } = persistence.data.clone();
        Migration {
            settings,
            store,
            scripts,
            stats,
            cluster: peers.cluster.clone(),
            client: MigrateClient::new(peers.tls.clone()),
            peers,
            persistence,
            replication,
            eviction,
            exporters: Arc::new(Semaphore::new(export::MAX_THREADS)),
            import_thread: ImportThread::default(),
            decoders: Arc::new(Semaphore::new(MAX_CHUNKED_RESTORES)),
        }
    }

    /// Writes its part of INFO's section Stats.
    pub fn write_stats_info(&self, info: &mut Info) {
        info.field("migrate_cached_sockets", self.client.cached_connections());
    }
}
