//! Two nodes in this process, which have no sockets and no disk.
//!
//! Starting a node takes longer than most inputs do, so they are kept, and each input puts back
//! what it has changed.

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use super::keys::home;
use super::machine;
use crate::clients::Executor;
use crate::cluster::{Cluster, MoveCheckpoint, Revision};
use crate::commands::migrate_with;
use crate::config::Settings;
use crate::dispatch::Handlers;
use crate::migration::MigrateOutcome;
use crate::node::Node;
use crate::slot::Slot;
use crate::store::{Event, Locks, NodeState};
use crate::util::time::UnixMillis;
use crate::value::Entry;
use crate::workbench::LocalNode;

pub struct FuzzNode {
    pub local: LocalNode,
    name: char,
    settings: Arc<Settings>,
    cluster_state: (Revision, MoveCheckpoint),
}

/// Runs `work` with the two nodes: the owner of the keys' slot, and a primary without replicas.
pub fn with_nodes<R>(work: impl FnOnce(&mut FuzzNode, &mut FuzzNode) -> R) -> R {
    static NODES: LazyLock<Mutex<[FuzzNode; 2]>> =
        LazyLock::new(|| ['a', 'c'].map(FuzzNode::start).into());
    // Timers and long scripts need a runtime.
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime")
    });
    let _runtime = RUNTIME.enter();
    let [owner, other] = &mut *NODES.lock();
    work(owner, other)
}

/// Returns settings under which a few elements reach every encoding, and no string or script takes
/// much memory.
pub fn settings() -> Settings {
    Settings {
        workers: 1,
        enable_debug_command: crate::config::Permission::Yes,
        rdbchecksum: false,
        proto_max_bulk_len: 1 << 20,
        script_max_memory: crate::config::ScriptMemory::Bytes(4 << 20),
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

impl FuzzNode {
    fn start(name: char) -> FuzzNode {
        let local = LocalNode::with_cluster(settings(), view_of(name), unplugged_handlers());
        let node = &local.dispatcher.node;
        let settings = node.settings.get();
        let cluster_state = state_of(&node.cluster.view());
        FuzzNode { local, name, settings, cluster_state }
    }

    pub fn node(&self) -> &Node {
        &self.local.dispatcher.node
    }

    /// Returns an executor for writes that were accepted elsewhere.
    pub fn executor(&self) -> Box<dyn Executor> {
        self.local.dispatcher.executor(self.node().clients.add_unconnected())
    }

    pub fn fill(&self, entries: &[Entry]) {
        Locks::replaying(&self.node().store, UnixMillis::now()).with(home(), |db| {
            entries.iter().for_each(|entry| db.insert(entry.clone(), Event::UNANNOUNCED));
            db.end_command();
        });
    }

    pub fn has_changed_cluster(&self) -> bool {
        state_of(&self.node().cluster.view()) != self.cluster_state
    }

    /// Puts the node back as it was at its start, and returns the keys that it had, in order.
    pub fn reset(&mut self) -> Vec<Entry> {
        let node = &*self.local.dispatcher.node;
        let Node { store, cluster, scripts, settings, .. } = node;
        store.feed.stop_aof_buffer();
        store.set_state(NodeState::all(), false);
        let mut entries = Vec::new();
        for slot in Slot::all().filter(|&slot| store.slot_totals(slot).bytes > 0) {
            let mut db = store.lock(slot, UnixMillis::now());
            entries.extend(db.tables().iter().flat_map(|(_, table)| table.iter().cloned()));
            db.discard_keys(None);
        }
        entries.sort_by(|one, other| one.key().cmp(other.key()));

        if !Arc::ptr_eq(&settings.get(), &self.settings) {
            settings.replace(Settings::clone(&self.settings));
            self.settings = settings.get();
            node.apply_settings();
        }
        if self.has_changed_cluster() || cluster.view().is_congested(false) {
            cluster.change(|machine| *machine = view_of(self.name));
            self.cluster_state = state_of(&cluster.view());
        }
        if scripts.cache.count() > 100 {
            scripts.flush_cache();
        }
        *scripts.catalog.write() = Default::default();
        node.users.load(&self.settings).expect("the settings name no users");
        entries
    }
}

fn view_of(name: char) -> Cluster {
    machine::settled(name, (&settings()).into(), UnixMillis::steady())
}

fn state_of(machine: &Cluster) -> (Revision, MoveCheckpoint) {
    (machine.revision(), machine.checkpoint())
}

/// Returns the commands with a MIGRATE that reaches no network. Its target stores one key and then
/// fails.
fn unplugged_handlers() -> &'static Handlers {
    static HANDLERS: LazyLock<Handlers> = LazyLock::new(|| {
        let mut handlers = Handlers::new(crate::commands::all());
        handlers.replace("migrate", |ctx, args| {
            let failure = Some(("IOERR", "this node is unplugged".into()));
            migrate_with(ctx, args, |_| MigrateOutcome { stored: vec![0], failure, closed: None })
        });
        handlers
    });
    &HANDLERS
}
