//! Two nodes in this process, which have no sockets and no disk.
//!
//! A node lasts as long as the process, so each input must put back what it has changed.

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use super::keys::home;
use super::machine;
use crate::cluster::{Checkpoint, Cluster, Revision};
use crate::command::{self, Courier, Delivery, Keeper, Server, SharedCluster, Shipment, Task};
use crate::config::Settings;
use crate::slot::Slot;
use crate::store::{Event, Locks, NodeState, Store};
use crate::util::time::UnixMillis;
use crate::value::Entry;

pub struct Node {
    pub server: &'static Server,
    name: char,
    settings: Arc<Settings>,
    cluster_state: (Revision, Checkpoint),
}

/// Lends the owner of the keys' slot, and a primary without replicas.
pub fn with_nodes<R>(work: impl FnOnce(&mut Node, &mut Node) -> R) -> R {
    static NODES: LazyLock<Mutex<[Node; 2]>> = LazyLock::new(|| ['a', 'c'].map(Node::start).into());
    // Timers and long scripts need one.
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime")
    });
    let (_runtime, [owner, other]) = (RUNTIME.enter(), &mut *NODES.lock());
    work(owner, other)
}

/// A few elements reach every encoding, and no string or script takes much memory.
pub fn settings() -> Settings {
    Settings {
        workers: 1,
        enable_debug_command: crate::config::Permission::Yes,
        rdbchecksum: false,
        proto_max_bulk_len: 1 << 20,
        script_max_memory: 4 << 20,
        hash_max_listpack_entries: 8,
        list_max_listpack_size: 4,
        set_max_intset_entries: 8,
        set_max_listpack_entries: 8,
        zset_max_listpack_entries: 8,
        stream_node_max_entries: 4,
        hll_sparse_max_bytes: 200,
        ..Settings::default()
    }
}

impl Node {
    fn start(name: char) -> Node {
        let (store, settings) = (Arc::new(Store::new()), Arc::new(settings()));
        let cluster = Box::leak(Box::new(SharedCluster::new(view_of(name), store.clone())));
        let (source, tls) = (watch::Sender::new(settings.clone()), Box::leak(Box::default()));
        let server = Server::start(source, store, cluster, tls, Box::new(Unplugged));
        server.persistence.keeper.get_or_init(|| &Unplugged);
        std::thread::spawn(|| command::relay(server));
        std::thread::spawn(|| command::keep_watch(server));
        Node { server, name, settings, cluster_state: state_of(&cluster.view()) }
    }

    pub fn fill(&self, entries: &[Entry]) {
        Locks::replaying(&self.server.store, UnixMillis::now()).with(home(), |db| {
            entries.iter().for_each(|entry| db.insert(entry.clone(), Event::UNANNOUNCED));
            db.end_command();
        });
    }

    pub fn has_changed_cluster(&self) -> bool {
        state_of(&self.server.cluster.view()) != self.cluster_state
    }

    /// Makes it as it was at its start, and returns the keys that it had, in order.
    pub fn reset(&mut self) -> Vec<Entry> {
        let Server { store, cluster, scripts, settings, .. } = self.server;
        store.feed.stop_journal();
        store.set_state(NodeState::all(), false);
        let mut entries = Vec::new();
        for slot in Slot::all().filter(|&slot| store.slot_totals(slot).bytes > 0) {
            let mut db = store.lock(slot, UnixMillis::now());
            entries.extend(db.table().iter().cloned());
            db.forfeit();
        }
        entries.sort_by(|one, other| one.key().cmp(other.key()));

        if !Arc::ptr_eq(&settings.send_replace(self.settings.clone()), &self.settings) {
            self.server.apply_settings();
        }
        if self.has_changed_cluster() || cluster.view().is_congested(false) {
            cluster.change(|machine| *machine = view_of(self.name));
            self.cluster_state = state_of(&cluster.view());
        }
        if scripts.cache.count() > 100 {
            scripts.cache.flush();
        }
        *scripts.catalog.write() = Default::default();
        self.server.load_users().expect("the settings name no users");
        entries
    }
}

fn view_of(name: char) -> Cluster {
    machine::settled(name, (&settings()).into(), UnixMillis::steady())
}

fn state_of(machine: &Cluster) -> (Revision, Checkpoint) {
    (machine.revision(), machine.checkpoint())
}

/// Takes the place of the network and the disk, so that no request can reach either.
struct Unplugged;

const REFUSAL: &str = "this node is unplugged";

impl Courier for Unplugged {
    /// As a target that stores one key and then fails.
    fn deliver(&self, _: &Shipment) -> Delivery {
        Delivery { stored: vec![0], failure: Some(("IOERR", REFUSAL.into())), closed: None }
    }

    fn cached_links(&self) -> usize {
        0
    }

    fn close_idle_links(&self) {}
}

impl Keeper for Unplugged {
    fn save(&self) -> Result<(), String> {
        Err(REFUSAL.into())
    }

    fn start(&self, _: Task) -> bool {
        false
    }

    fn follow_settings(&self) {}

    fn reload(&self, _: bool) -> Result<(), String> {
        Err(REFUSAL.into())
    }

    fn replay(&self) -> Result<(), String> {
        Err(REFUSAL.into())
    }

    fn write_if_quick(&self) {}

    fn schedule(&self, _: Task) {}

    fn cancel(&self, _: Task) {}

    fn background_task(&self) -> Option<Task> {
        None
    }

    fn last_save(&self) -> UnixMillis {
        UnixMillis(0)
    }

    fn report(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    fn reset_counts(&self) {}
}
