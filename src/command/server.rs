//! What all connections share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use tokio::sync::watch;

use super::acl::{self, Users};
use super::admin::Shutdown;
use super::client::{Clients, Pause};
use super::cluster::SharedCluster;
use super::courier::Courier;
use super::memory::Memory;
use super::persistence::Persistence;
use super::pubsub::{Hub, Notifier};
use super::registry::Registry;
use super::replication::Replication;
use super::scripting::Scripts;
use super::skew::SkewMonitor;
use super::stats::Stats;
use super::trace::{CallStats, Monitors, SlowLog};
use crate::config::Settings;
use crate::latency::SPIKES;
use crate::net::arrival::ArrivalOrder;
use crate::net::tls;
use crate::store::{ReplOffset, Store};

pub struct Server {
    pub store: Arc<Store>,
    pub cluster: &'static SharedCluster,
    pub commands: Registry,
    pub settings: watch::Sender<Arc<Settings>>,
    pub tls: &'static tls::Current,
    pub clients: Clients,
    pub arrival_order: ArrivalOrder,
    pub users: Users,
    pub denials: acl::Log,
    pub stats: Stats,
    pub memory: Memory,
    pub calls: CallStats,
    pub slowlog: SlowLog,
    pub lookout: SkewMonitor,
    pub monitors: Monitors,
    pub hub: Hub,
    notifier: Notifier,
    pub scripts: Scripts,
    pub persistence: Persistence,
    pub courier: Box<dyn Courier>,
    pub active_expiry: AtomicBool,
    pub replication: Replication,
    /// How much of the feed the append-only file has on disk, if there is one.
    pub fsynced: watch::Sender<Option<ReplOffset>>,
    pub pause: Pause,
    pub shutdown: Shutdown,
    pub started: Instant,
    pub run_id: String,
}

impl Server {
    /// It lasts as long as the process, whose exit is the fastest way to free the keys.
    pub fn start(
        settings: watch::Sender<Arc<Settings>>,
        store: Arc<Store>,
        cluster: &'static SharedCluster,
        tls: &'static tls::Current,
        courier: Box<dyn Courier>,
    ) -> &'static Server {
        let workers = settings.borrow().worker_count();
        let commands = super::table();
        let calls = CallStats::new(workers, commands.with_subcommands().count());
        let server: &Server = Box::leak(Box::new(Server {
            store,
            cluster,
            users: Users::new(&commands),
            denials: acl::Log::default(),
            commands,
            settings,
            tls,
            clients: Clients::default(),
            arrival_order: ArrivalOrder::new(workers),
            stats: Stats::new(workers),
            memory: Memory::default(),
            calls,
            slowlog: SlowLog::default(),
            lookout: SkewMonitor::new(workers),
            monitors: Monitors::default(),
            hub: Hub::default(),
            notifier: Notifier::default(),
            scripts: Scripts::new(workers),
            persistence: Persistence::default(),
            courier,
            active_expiry: AtomicBool::new(true),
            replication: Replication::default(),
            fsynced: watch::Sender::default(),
            pause: Pause::default(),
            shutdown: Shutdown::default(),
            started: Instant::now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
        }));
        server.store.listener.get_or_init(|| {
            Box::new(|event, key| server.notifier.announce(&server.hub, event, key))
        });
        server.apply_settings();
        server
    }

    /// Passes the settings on to the parts that do not read them by themselves.
    pub fn apply_settings(&self) {
        self.cluster.follow(&self.settings);
        self.review_state();
        self.footprint();
        // No change can be made while they are borrowed, so of two that race the later one stays.
        let settings = self.settings.borrow();
        self.users.follow_requirepass(&settings.requirepass);
        self.notifier.configure(&settings.notify_keyspace_events, &self.store);
        self.store.evictor.configure(&settings);
        SPIKES.set_threshold(settings.latency_monitor_threshold);
        self.store.big_keys.switch(settings.skew_tracking);
        self.store.caches.limit_keys(settings.tracking_table_max_keys);
        self.store.copies.shelf.lock().set_limit(settings.skew_copies_max_bytes);
        self.store.feed.set_backlog_size(settings.repl_backlog_size as u64);
        self.clients.limit_mail(settings.output_limits.pubsub.hard_bytes());
    }

    /// Brings the holds that depend on the state of replication up to date.
    pub fn review_state(&self) {
        self.replication.review_state(&self.store, &self.settings);
    }

    /// Called about once a second.
    pub fn tick(&self) {
        self.stats.take_sample();
        self.footprint();
        self.courier.close_idle_links();
    }
}
