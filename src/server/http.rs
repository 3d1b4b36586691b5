//! The HTTP server on `metrics-port`, for Prometheus and for health probes.
//!
//! It has a thread of its own. What its clients can cost the node is bounded: the number of
//! connections, the time and the bytes of each, and the time spent on scrapes.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use bytes::Bytes;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::sync::Mutex;
use tokio::task::{JoinHandle, spawn_blocking};

use super::error::{StartError, failed};
use super::{listen, metrics};
use crate::config::Settings;
use crate::node::Node;
use crate::util::threads::Threads;

/// A connection beyond this number closes the oldest, so that idle clients cannot keep a probe out.
const MAX_CONNECTIONS: usize = 64;
/// The time that a connection has for its one request and the response.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// The pause after a scrape is this many times as long as the scrape. So scrapes take at most a
/// tenth of a core, unless one is so slow that `MAX_PAUSE` applies.
const PAUSE_FACTOR: u32 = 9;
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// Binds `metrics-port` and starts its thread, if the port is set.
pub fn start(node: &Arc<Node>, threads: &Threads) -> Result<(), StartError> {
    let settings = node.settings.get();
    let Some(port) = settings.metrics_port else { return Ok(()) };
    let settings = Settings { bind: settings.metrics_bind.clone(), ..Settings::clone(&settings) };
    let listeners = listen::bind(&settings, port, "metrics-port")
        .map_err(|error| failed("metrics-bind")(io::Error::other(error)))?;
    let routes = routes(node.clone());
    let started = threads.spawn_async("metrics", async move || {
        if let Err(error) = serve(routes, listeners).await {
            tracing::error!("Cannot serve metrics-port: {error}");
        }
    });
    started.map_err(failed("cannot start a thread"))
}

fn routes(node: Arc<Node>) -> Router {
    let latest = Arc::new(Mutex::new(None));
    let replication = node.replication.clone();
    let ready = move || async move {
        match replication.readiness() {
            Ok(()) => (StatusCode::OK, "ready\n".into()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
        }
    };
    Router::new()
        .route("/metrics", get(move || scrape(node.clone(), latest.clone())))
        .route("/healthz", get("alive\n"))
        .route("/readyz", get(ready))
}

async fn serve(routes: Router, listeners: Vec<std::net::TcpListener>) -> io::Result<()> {
    let open = Arc::new(parking_lot::Mutex::new(VecDeque::<JoinHandle<_>>::new()));
    for listener in listeners {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        let routes = routes.clone();
        let open = open.clone();
        tokio::spawn(listen::accept_each(listener, move |stream| {
            let mut open = open.lock();
            open.retain(|task| !task.is_finished());
            if open.len() == MAX_CONNECTIONS
                && let Some(oldest) = open.pop_front()
            {
                oldest.abort();
            }
            let connection = http1::Builder::new()
                .keep_alive(false)
                .half_close(true)
                .max_buf_size(MAX_REQUEST_BYTES)
                .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
            open.push_back(tokio::spawn(tokio::time::timeout(TIMEOUT, connection)));
        }));
    }
    std::future::pending().await
}

/// The latest page of metrics.
struct Scrape {
    begun: Instant,
    /// The earliest time at which the next scrape may begin.
    next_allowed: Instant,
    page: Bytes,
}

/// Answers `/metrics`. Requests that wait together share one page, but none gets a page that was
/// begun before it arrived.
async fn scrape(node: Arc<Node>, latest: Arc<Mutex<Option<Scrape>>>) -> impl IntoResponse {
    let asked = Instant::now();
    // The blocking task owns the lock, since it goes on even if its client leaves.
    let mut latest = latest.lock_owned().await;
    let page = spawn_blocking(move || {
        match &*latest {
            Some(last) if last.begun >= asked => return last.page.clone(),
            Some(last) => std::thread::sleep(last.next_allowed - Instant::now()),
            None => {}
        }
        let begun = Instant::now();
        let page = Bytes::from(metrics::page(&node));
        let next_allowed = Instant::now() + MAX_PAUSE.min(PAUSE_FACTOR * begun.elapsed());
        latest.insert(Scrape { begun, next_allowed, page }).page.clone()
    });
    let page = page.await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page)
}
