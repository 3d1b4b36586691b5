//! A running node: start-up, threads, sockets and shutdown.

mod bus;
mod connection;
mod http;
mod listen;
mod loading;
mod log_lines;
mod logging;
mod seats;
mod service;
mod shutdown;
mod workers;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::fs::Mode;
use rustix::process::umask;
use tokio::sync::watch;

use self::service::{PidFile, Service};
use self::shutdown::Stopper;
use self::workers::Workers;
use crate::command::{self, Server};
use crate::config::Settings;
use crate::migration::{self, TcpCourier};
use crate::net::{open_files, tls};
use crate::store::Store;
use crate::util::runtime;
use crate::util::time::Ticks;
use crate::{balancer, borrower, persistence};

/// Names the setting or the resource at fault.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {cause}")]
pub struct StartError {
    what: String,
    cause: io::Error,
}

/// For `map_err`.
fn failed(what: impl Into<String>) -> impl FnOnce(io::Error) -> StartError {
    |cause| StartError { what: what.into(), cause }
}

/// Serves until SHUTDOWN, SIGTERM or SIGINT. The process is meant to exit then.
pub fn run(mut settings: Settings) -> Result<(), StartError> {
    keep_files_private();
    let dir = format!("cannot use dir '{}'", settings.dir.display());
    settings.dir = std::env::set_current_dir(&settings.dir)
        .and(std::env::current_dir())
        .map_err(failed(dir))?;
    let source = watch::Sender::new(Arc::new(settings));
    let store = Arc::new(Store::new());
    logging::start(source.subscribe(), store.clone())?;
    open_files::raise_limit();
    seats::fit_open_files(&source);
    let settings = source.borrow().clone();
    settings.warnings(&Settings::default()).iter().for_each(|warning| tracing::warn!("{warning}"));
    let service = Service::start(&settings).map_err(failed("cannot start as a service"))?;
    abort_on_panic();
    Ticks::calibrate();

    let tls = &*Box::leak(Box::<tls::Current>::default());
    tls.load(&settings).map_err(io::Error::other).map_err(failed("cannot set up TLS"))?;
    let listeners = listen::bind_for_clients(&settings)?;
    let cluster = bus::start(&settings, store.clone(), tls)?;

    let _pid_file = PidFile::write(&settings);

    let server = Server::start(source, store, cluster, tls, Box::new(TcpCourier::new(tls)));
    server.load_users().map_err(io::Error::other).map_err(failed("cannot load the users"))?;
    cluster.follow_users(server);
    persistence::start(server).map_err(failed("cannot start a thread"))?;
    let workers =
        Workers::start(settings.worker_count()).map_err(failed("cannot start the workers"))?;
    let expire = || server.store.expire_keys(|| server.active_expiry.load(Relaxed));
    spawn("expiry", expire)?;
    spawn("evictor", || command::keep_to_limit(server))?;
    spawn("defrag", || command::keep_compact(server))?;
    spawn("gatherer", || command::keep_pages_huge(server))?;
    workers.start_tasks(server);
    http::start(server)?;
    spawn("relay", || command::relay(server))?;
    spawn("lookout", || command::keep_watch(server))?;
    spawn_async("mover", || migration::keep_moving(server))?;
    spawn_async("borrower", || borrower::keep_borrowing(server))?;
    spawn_async("balancer", || balancer::keep_level(server))?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let served = runtime.and_then(|runtime| {
        let served = runtime.block_on(serve(server, service, workers, listeners));
        // A save that was given up on must not hold up the exit.
        runtime.shutdown_background();
        served
    });
    served.map_err(failed("cannot start serving"))
}

/// Closes every file and folder that the node makes to other users, whichever code makes it.
fn keep_files_private() {
    let others = Mode::RWXG | Mode::RWXO;
    let inherited = umask(others);
    umask(inherited | others);
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<(), StartError> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map(drop).map_err(failed("cannot start a thread"))
}

fn spawn_async<F: Future>(
    name: &str,
    work: impl FnOnce() -> F + Send + 'static,
) -> Result<(), StartError> {
    let thread = std::thread::Builder::new().name(name.into());
    runtime::spawn(thread, move |runtime| drop(runtime.block_on(work())))
        .map_err(failed("cannot start a thread"))
}

async fn serve(
    server: &'static Server,
    mut service: Service,
    workers: &'static Workers,
    listeners: Vec<(std::net::TcpListener, bool)>,
) -> io::Result<()> {
    let stopper = Stopper::new(server)?;
    let may_accept = loading::start(server)?;
    let listeners = listeners
        .into_iter()
        .map(|(it, is_secure)| Ok((tokio::net::TcpListener::from_std(it)?, is_secure)));
    let listeners = listeners.collect::<io::Result<Vec<_>>>()?;
    let accepting = tokio::spawn(async move {
        may_accept.await;
        for (listener, is_secure) in listeners {
            tokio::spawn(listen::accept_each(listener, move |stream| {
                workers.adopt(server, stream, is_secure)
            }));
        }
    });
    let mut ticks = tokio::time::interval(Duration::from_secs(1));
    tokio::spawn(async move {
        loop {
            ticks.tick().await;
            server.tick();
        }
    });
    tokio::spawn(command::keep_within_limits(server));
    let announce = async {
        _ = accepting.await;
        service.announce(server).await;
        std::future::pending().await
    };
    tokio::select! {
        () = stopper.run() => {}
        () = announce => {}
    }
    service.notify("STOPPING=1\n");
    Ok(())
}

/// A broken invariant must stop the node, not just one of its threads, however it was built.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
