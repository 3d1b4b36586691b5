//! The port for metrics and probes. It has a thread of its own, and what its clients can make the
//! node spend is bounded: in connections, in their time and bytes, and in time spent on scrapes.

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

/// One more closes the oldest, so that idle clients cannot keep a probe out.
const MAX_CONNECTIONS: usize = 64;
/// For a connection's one request and its answer.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Scrapes take at most a tenth of a core, unless one takes over 100 ms.
const REST_FACTOR: u32 = 9;
const MAX_REST: Duration = Duration::from_secs(1);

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
        let (listener, routes, open) =
            (tokio::net::TcpListener::from_std(listener)?, routes.clone(), open.clone());
        tokio::spawn(listen::accept_each(listener, move |stream| {
            let mut open = open.lock();
            open.retain(|task| !task.is_finished());
            if open.len() == MAX_CONNECTIONS {
                open.pop_front().inspect(|oldest| oldest.abort());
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

struct Scrape {
    begun: Instant,
    rest_until: Instant,
    page: Bytes,
}

/// Requests that wait together share one page, and none gets a page from before it came.
async fn scrape(node: Arc<Node>, latest: Arc<Mutex<Option<Scrape>>>) -> impl IntoResponse {
    let asked = Instant::now();
    // The work keeps the lock, since it goes on even if its client leaves.
    let mut latest = latest.lock_owned().await;
    let page = spawn_blocking(move || {
        match &*latest {
            Some(last) if last.begun >= asked => return last.page.clone(),
            Some(last) => std::thread::sleep(last.rest_until - Instant::now()),
            None => {}
        }
        let (begun, page) = (Instant::now(), Bytes::from(metrics::page(&node)));
        let rest_until = Instant::now() + MAX_REST.min(REST_FACTOR * begun.elapsed());
        latest.insert(Scrape { begun, rest_until, page }).page.clone()
    });
    let page = page.await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page)
}
