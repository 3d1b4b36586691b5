//! Loads the node's data at start, while the bus and the signals are already looked after. The
//! same thread then keeps the node's role in replication.

use std::io;

use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tracing::{error, info, warn};

use super::workers::STACK_BYTES;
use crate::cluster::Data;
use crate::command::Server;
use crate::config::{MemoryLimit, Settings};
use crate::persistence::{self, Found};
use crate::replication;
use crate::store::{NodeState, StoredOffset};
use crate::util::runtime;

/// Gives the moment to accept clients: after a short load, or early in a long one, so that they are
/// told LOADING.
pub fn start(server: &'static Server) -> io::Result<impl Future<Output = ()>> {
    // A limit on the size of files is then an error like a full disk, and not the node's end.
    drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
    // Nor does a closed terminal end it, with its keys unsaved.
    drop(signal(SignalKind::hangup())?);
    let (loading, loaded) = oneshot::channel::<()>();
    let thread = std::thread::Builder::new().name("replication".into()).stack_size(STACK_BYTES);
    runtime::spawn(thread, move |runtime| {
        let data = load(server);
        drop(loading);
        runtime.block_on(replication::keep_role(server, data));
    })?;
    Ok(async move {
        tokio::select! {
            _ = loaded => {}
            () = persistence::loading_is_long(server) => {}
        }
    })
}

fn load(server: &'static Server) -> Data {
    let settings = server.settings.borrow().clone();
    let found = persistence::load(server).unwrap_or_else(|cause| {
        if settings.logfile.is_some() {
            error!("Stopping: {cause}");
        }
        eprintln!("evenkeel: {cause}");
        std::process::exit(1);
    });
    // Replicas may know more of the loaded history, so no write may come before the feed branches.
    server.store.set_state(NodeState::FOLLOWING, true);
    let is_blank = server.store.totals().keys == 0 && server.store.changes() == 0;
    server.store.set_state(NodeState::LOADING, false);
    report_memory_limit(server, &settings);
    let (version, port) = (env!("CARGO_PKG_VERSION"), settings.client_port(settings.port == 0));
    info!("Evenkeel {version} is ready to accept connections on port {port}");
    match found {
        Found::Nothing => Data::Empty,
        Found::Snapshot | Found::AppendOnlyFile(StoredOffset::At(_)) => Data::Snapshot,
        // A start without data leaves such a file, which must not outrank a replica at the next.
        Found::AppendOnlyFile(_) if is_blank => Data::Empty,
        Found::AppendOnlyFile(StoredOffset::Uncounted) => Data::Snapshot,
        Found::AppendOnlyFile(StoredOffset::Unknown) => Data::Logged,
    }
}

/// Says what the default limit is, since the user never named it.
fn report_memory_limit(server: &Server, settings: &Settings) {
    if settings.memory_limit != MemoryLimit::Auto || settings.maxmemory == 0 {
        return;
    }
    let megabytes = settings.maxmemory >> 20;
    if server.room_under_limit(false) == Some(0) {
        warn!(
            "The data takes more than the default maxmemory of {megabytes} MB. All of it is served, \
             but writes that need memory are refused until maxmemory is raised or keys are deleted"
        );
    } else {
        info!("maxmemory is not set, so writes that need memory are refused beyond {megabytes} MB");
    }
}
