//! The dashboard's server: one page, and the JSON routes of `docs/dashboard.md`.
//!
//! `poller` keeps a `Snapshot` of the cluster while somebody has the page open, `views` answers
//! from that, and `actions` plans and runs changes. All of it runs on one thread of its own.

mod actions;
mod assets;
mod auth;
mod change_request;
mod key_names;
mod metrics;
mod poller;
mod probe;
mod routes;
mod slot_details;
mod snapshot;
mod views;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::sync::Semaphore;
use tokio::task::{LocalSet, spawn_local};

pub use auth::{PASSWORD_VARIABLE, random_secret};

use self::auth::AuthGuard;
use self::poller::Poller;
use super::access::Access;
use super::connection::RETRY_PAUSE;
use super::{Context, Result};

pub const DEFAULT_PORT: u16 = 7380;
/// The most connections that are served at once. More wait their turn, so that viewers cannot use
/// up the descriptors that the nodes need.
const MAX_CONNECTIONS: usize = 256;
/// How long a connection may take to send the head of its next request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 32 << 10;

/// The settings of a dashboard that is yet to be started.
pub struct Dashboard {
    pub access: Access,
    /// Any node of the cluster, as `host:port`. It need not be up yet.
    pub seed: String,
    /// Where to serve the page. Port 0 stands for any free port.
    pub listen: SocketAddr,
    /// The password of the dashboard's own login. Without one, the login is a token in its link.
    pub password: Option<String>,
    pub read_only: bool,
}

impl Dashboard {
    /// Starts a dashboard for a cluster on this machine: on loopback, and on any free port if
    /// `port` is taken.
    pub fn start_locally(access: &Access, seed: &str, port: u16) -> Result<String> {
        let start = |port| {
            let listen = (Ipv4Addr::LOCALHOST, port).into();
            let dashboard = Dashboard {
                access: access.clone(),
                seed: seed.into(),
                listen,
                password: None,
                read_only: false,
            };
            dashboard.start()
        };
        start(port).or_else(|_| start(0))
    }

    /// Starts a thread that serves until the process ends, and returns the link to the page.
    pub fn start(self) -> Result<String> {
        let (guard, token) =
            AuthGuard::new(&self.access, self.listen, self.password.as_deref(), self.read_only)?;
        let bind = || {
            let listener = TcpListener::bind(self.listen)?;
            listener.set_nonblocking(true)?;
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let _inside = runtime.enter();
            Ok((listener.local_addr()?, tokio::net::TcpListener::from_std(listener)?, runtime))
        };
        let (mut address, listener, runtime) =
            bind().context(format!("the dashboard cannot listen on {}", self.listen))?;
        let serve = move || {
            LocalSet::new().block_on(&runtime, serve(listener, self.access, self.seed, guard))
        };
        let thread = std::thread::Builder::new().name("dashboard".into());
        thread.spawn(serve).context("cannot start the dashboard")?;
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        match token {
            Some(token) => Ok(format!("http://{address}/?token={token}")),
            None => Ok(format!("http://{address}/")),
        }
    }
}

async fn serve(listener: tokio::net::TcpListener, access: Access, seed: String, guard: AuthGuard) {
    let poller = Poller::start(access.clone(), seed);
    let routes = routes::all(access, poller, guard);
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(RETRY_PAUSE).await;
            continue;
        };
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        spawn_local(async move {
            _ = connection.await;
            drop(permit);
        });
    }
}
