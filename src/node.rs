//! The node: one of each subsystem, wired together. It has no sockets or threads of its own, which are
//! `server/`'s.

use std::sync::Arc;

use crate::acl::Users;
use crate::clients::{Clients, Monitors, Pause, ShutdownRequests, SlowPool};
use crate::cluster::{Cluster, Peers, SharedCluster};
use crate::config::SharedSettings;
use crate::eviction::Eviction;
use crate::migration::Migration;
use crate::net::arrival::ArrivalOrder;
use crate::net::tls;
use crate::observe::Stats;
use crate::persistence::{Dataset, Persistence};
use crate::pubsub::PubSub;
use crate::replication::Replication;
use crate::resp::CommandTable;
use crate::scripting::Scripts;
use crate::skew::{Balancer, SkewMonitor};
use crate::store::Store;

/// All that a node's connections share.
pub struct Node {
    pub settings: Arc<SharedSettings>,
    /// The commands by their own names.
    pub commands: &'static CommandTable,
    /// The commands by the names that clients use, which differ under `rename-command`.
    pub client_commands: CommandTable,
    pub store: Arc<Store>,
    pub cluster: Arc<SharedCluster>,
    pub peers: Peers,
    pub stats: Arc<Stats>,
    pub users: Arc<Users>,
    pub clients: Arc<Clients>,
    pub monitors: Monitors,
    pub pause: Pause,
    pub shutdown: ShutdownRequests,
    pub slow_pool: SlowPool,
    pub arrival_order: ArrivalOrder,
    pub pubsub: PubSub,
    pub scripts: Arc<Scripts>,
    pub eviction: Arc<Eviction>,
    pub persistence: Arc<Persistence>,
    pub replication: Arc<Replication>,
    pub migration: Arc<Migration>,
    pub skew: Arc<SkewMonitor>,
    pub balancer: Balancer,
}

impl Node {
    /// Returns a node that has loaded neither its users nor its data.
    pub fn new(
        settings: Arc<SharedSettings>,
        commands: &'static CommandTable,
        store: Arc<Store>,
        machine: Cluster,
        tls: tls::NodeContexts,
    ) -> Node {
        let workers = settings.borrow().worker_count();
        let cluster = Arc::new(SharedCluster::new(machine, store.clone()));
        let peers =
            Peers { settings: settings.clone(), cluster: cluster.clone(), tls: Arc::new(tls) };
        let stats = Arc::new(Stats::new(workers, commands));
        let users = Arc::new(Users::new(commands));
        let clients = Arc::new(Clients::default());
        let scripts = Arc::new(Scripts::new(workers));
        let eviction = Arc::new(Eviction::new(
            settings.clone(),
            store.clone(),
            clients.clone(),
            scripts.clone(),
            stats.clone(),
        ));
        let data = Dataset {
            settings: settings.clone(),
            store: store.clone(),
            scripts: scripts.clone(),
            stats: stats.clone(),
        };
        let persistence = Arc::new(Persistence::new(data, cluster.clone()));
        let replication =
            Arc::new(Replication::new(persistence.clone(), peers.clone(), clients.clone()));
        let migration = Arc::new(Migration::new(
            peers.clone(),
            persistence.clone(),
            replication.clone(),
            eviction.clone(),
        ));
        let skew = Arc::new(SkewMonitor::new(settings.clone(), store.clone(), cluster.clone()));
        let balancer = Balancer::new(
            peers.clone(),
            store.clone(),
            skew.clone(),
            users.clone(),
            eviction.clone(),
            replication.clone(),
        );
        let node = Node {
            pubsub: PubSub::new(store.clone(), cluster.clone()),
            monitors: Monitors::default(),
            pause: Pause::default(),
            shutdown: ShutdownRequests::default(),
            slow_pool: SlowPool::new(workers),
            arrival_order: ArrivalOrder::new(workers),
            client_commands: commands.clone(),
            settings,
            commands,
            store,
            cluster,
            peers,
            stats,
            users,
            clients,
            scripts,
            eviction,
            persistence,
            replication,
            migration,
            skew,
            balancer,
        };
        node.apply_settings();
        node
    }

    /// Passes the settings on to the parts that do not read them by themselves.
    pub fn apply_settings(&self) {
        self.cluster.apply_settings(&self.settings);
        self.replication.update_node_state();
        self.eviction.footprint();
        // No change can be made while they are borrowed, so of two that race the later one stays.
        let settings = self.settings.borrow();
        self.users.apply_requirepass(&settings.requirepass);
        self.pubsub.configure(&settings);
        self.store.configure(&settings);
        self.scripts.cache.set_maxmemory(settings.maxmemory);
        self.stats.latency.set_threshold(settings.latency_monitor_threshold);
        self.clients.set_mailbox_limit(settings.output_limits.pubsub.hard_bytes());
    }

    /// Sets the counters of INFO to zero, for CONFIG RESETSTAT.
    pub fn reset_counts(&self) {
        self.stats.reset();
        self.store.reset_counts();
        self.users.denials.reset_counts();
        self.eviction.reset_counts();
        self.scripts.reset_counts();
        self.persistence.reset_counts();
        self.skew.reset_usage();
    }
}
