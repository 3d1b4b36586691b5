//! What belongs to the process rather than to its node: the working directory, the log, signals and the
//! service manager.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use rustix::fs::Mode;
use rustix::process::{Signal, umask};
use tokio::signal::unix::{SignalKind, signal};

use super::error::{StartError, failed};
use super::service::{PidFile, Service};
use super::shutdown::ShutdownHandler;
use super::{Server, logging};
use crate::clients::fit_maxclients;
use crate::config::{Settings, SharedSettings};
use crate::net::open_files;
use crate::store::Store;

/// Runs a node until SHUTDOWN, SIGTERM or SIGINT, and then ends the process. It returns only an error.
pub fn run(mut settings: Settings) -> Result<Infallible, StartError> {
    keep_files_private();
    let unusable = format!("cannot use dir '{}'", settings.dir.display());
    settings.dir = std::env::set_current_dir(&settings.dir)
        .and(std::env::current_dir())
        .map_err(failed(unusable))?;
    let shared_settings = SharedSettings::new(settings);
    let store = Arc::new(Store::new());
    logging::start(shared_settings.subscribe(), store.clone())?;
    open_files::raise_limit();
    fit_maxclients(&shared_settings);
    let settings = shared_settings.get();
    for warning in settings.warnings(&Settings::default()) {
        tracing::warn!("{warning}");
    }
    let service = Service::start(&settings).map_err(failed("cannot start as a service"))?;
    abort_on_panic();

    let mut server = Server::start(shared_settings, store)?;
    let pid_file = PidFile::write(&settings);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(failed("cannot start serving"))?;
    runtime.block_on(serve(&mut server, service)).map_err(failed("cannot start serving"))?;
    drop(server.socket_file.take());
    drop(pid_file);
    // Dropping the server would wait for a script that never ends, or for a save that was given up on.
    // Exiting is also the fastest way to free the keys.
    std::process::exit(0)
}

/// Serves until the node has shut down.
async fn serve(server: &mut Server, mut service: Service) -> io::Result<()> {
    let node = server.node().clone();
    let shutdown_handler = ShutdownHandler::new(node.clone())?;
    // A limit on the size of files is then an error like a full disk, and not the node's end.
    drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
    // Nor does a closed terminal end it, with its keys unsaved.
    drop(signal(SignalKind::hangup())?);

    let accepting = server.serve()?;
    let announce = async {
        accepting.await;
        service.announce(&node.store).await;
        std::future::pending().await
    };
    tokio::select! {
        () = shutdown_handler.run() => {}
        () = announce => {}
    }
    service.notify("STOPPING=1\n");
    Ok(())
}

/// Closes every file and folder that the node makes to other users, whichever code makes it.
fn keep_files_private() {
    let others = Mode::RWXG | Mode::RWXO;
    let inherited = umask(others);
    umask(inherited | others);
}

/// A broken invariant must stop the node, not just one of its threads, however it was built.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
