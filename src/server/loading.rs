//! Loads the node's data at start, on a thread of its own, so that the bus and signals are handled
//! meanwhile. The same thread then carries out the node's role in replication.

use std::io;

use tokio::sync::oneshot;
use tracing::{error, info, warn};

use super::redaction::without_user_data;
use crate::cluster::DataState;
use crate::config::{MemoryLimit, Settings};
use crate::dispatch::Dispatcher;
use crate::node::Node;
use crate::persistence::Loaded;
use crate::replication;
use crate::store::{NodeState, StoredOffset};
use crate::util::threads::Threads;

/// Starts loading. Returns a future that ends when clients are to be accepted: after a short load,
/// or early in a long one, so that they are told LOADING.
pub fn start(
    dispatcher: &Dispatcher,
    threads: &Threads,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let (loading, loaded) = oneshot::channel::<()>();
    let persistence = dispatcher.node.persistence.clone();
    let dispatcher = dispatcher.clone();
    threads.spawn_async("replication", async move || {
        let data = load(&dispatcher);
        drop(loading);
        let new_executor = |client| dispatcher.executor(client);
        replication::run_role(&dispatcher.node.replication, data, &new_executor).await
    })?;
    Ok(async move {
        tokio::select! {
            _ = loaded => {}
            () = persistence.loading.wait_until_long() => {}
        }
    })
}

/// Loads the files, and returns what the cluster should know of the data. If they cannot be loaded,
/// the process exits.
fn load(dispatcher: &Dispatcher) -> DataState {
    let node = &*dispatcher.node;
    let executor = dispatcher.executor(node.clients.add_unconnected());
    let settings = node.settings.get();
    let loaded = node.persistence.load(executor).unwrap_or_else(|cause| {
        if settings.logfile.is_some() {
            error!("Stopping: {cause}");
        }
        // The operator needs the key's name, and a node that does not start cannot be asked for it.
        let mut cause = cause.to_string();
        if settings.is_hide_user_data_set && settings.hide_user_data_from_log {
            cause = without_user_data(&cause);
        }
        eprintln!("evenkeel: {cause}");
        std::process::exit(1);
    });
    // Replicas may have later writes under the loaded replid, so no write may run until the node
    // has taken a new one.
    node.store.set_state(NodeState::FOLLOWING, true);
    let is_empty = node.store.totals().keys == 0 && node.store.changes() == 0;
    node.store.set_state(NodeState::LOADING, false);
    report_memory_limit(node, &settings);
    let version = env!("CARGO_PKG_VERSION");
    let port = settings.client_port(settings.port == 0);
    info!("Evenkeel {version} is ready to accept connections on port {port}");
    match loaded {
        Loaded::Nothing => DataState::Empty,
        Loaded::Snapshot | Loaded::AppendOnlyFile(StoredOffset::At(_)) => DataState::Snapshot,
        // A start without data leaves an empty AOF, which must not outrank a replica at the next
        // start.
        Loaded::AppendOnlyFile(_) if is_empty => DataState::Empty,
        Loaded::AppendOnlyFile(StoredOffset::Uncounted) => DataState::Snapshot,
        Loaded::AppendOnlyFile(StoredOffset::Unknown) => DataState::AppendOnlyFile,
    }
}

/// Logs the default `maxmemory` if it is in force, since the user never asked for it.
fn report_memory_limit(node: &Node, settings: &Settings) {
    if settings.memory_limit != MemoryLimit::Auto || settings.maxmemory == 0 {
        return;
    }
    let megabytes = settings.maxmemory >> 20;
    if node.eviction.bytes_under_maxmemory(false) == Some(0) {
        warn!(
            "The data takes more than the default maxmemory of {megabytes} MB. All of it is served, \
             but writes that need memory are refused until maxmemory is raised or keys are deleted"
        );
    } else {
        info!("maxmemory is not set, so writes that need memory are refused beyond {megabytes} MB");
    }
}
