//! The HTTP routes. Every request passes the guard, and every reply has the same security headers.

use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request, State};
use axum::http::{HeaderValue, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};

use super::actions::Actions;
use super::auth::AuthGuard;
use super::change_request::ChangeRequest;
use super::poller::Poller;
use super::slot_details::SlotDetails;
use super::snapshot::Snapshot;
use super::{assets, views};
use crate::admin::access::Access;
use crate::admin::{Error, Result};
use crate::slot::Slot;

/// The security headers of every reply.
const SECURITY_HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// The state that all routes share.
struct AppState {
    access: Access,
    poller: Arc<Poller>,
    guard: AuthGuard,
    actions: Actions,
    slot_details: SlotDetails,
}

type Shared = State<Arc<AppState>>;
type JsonReply = Result<Json<Value>, ErrorReply>;
/// An error reply: its status and its message.
struct ErrorReply(StatusCode, String);

/// Returns the router with every route.
pub fn all(access: Access, poller: Arc<Poller>, guard: AuthGuard) -> Router {
    let actions = Actions::default();
    let slot_details = SlotDetails::default();
    Router::new()
        .route("/api/cluster", get(cluster))
        .route("/api/timeline", get(timeline))
        .route("/api/slots", get(slots))
        .route("/api/slots/{slot}", get(slot))
        .route("/api/skew", get(skew))
        .route("/api/preview", post(preview))
        .route("/api/run", post(run).get(latest_run))
        .route("/api/stop", post(stop))
        .fallback(get(file))
        .layer(from_fn_with_state(guard, protect))
        .with_state(Arc::new(AppState { access, poller, guard, actions, slot_details }))
}

/// Has the guard check a request, and adds the security headers to its reply.
async fn protect(State(guard): State<AuthGuard>, request: Request, next: Next) -> Response {
    let mut response = match guard.admit(&request) {
        Ok(()) => next.run(request).await,
        Err((status, reason)) => ErrorReply(status, reason.into()).into_response(),
    };
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    if response.status() == StatusCode::UNAUTHORIZED {
        let challenge = HeaderValue::from_static(guard.challenge());
        response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}

async fn file(uri: Uri) -> Result<impl IntoResponse, ErrorReply> {
    let (kind, content) = assets::find(uri.path()).ok_or(not_found("there is no such route"))?;
    Ok(([(header::CONTENT_TYPE, kind)], content))
}

async fn cluster(State(app): Shared) -> JsonReply {
    let mut json = views::cluster(&*app.snapshot().await?);
    json["read_only"] = json!(app.guard.read_only);
    json["run"] = app.actions.latest();
    Ok(Json(json))
}

#[derive(Deserialize)]
struct NodeQuery {
    node: Option<String>,
}

async fn timeline(
    State(app): Shared,
    query: Result<Query<NodeQuery>, QueryRejection>,
) -> JsonReply {
    let Query(NodeQuery { node }) = query.map_err(bad_request)?;
    let snapshot = app.snapshot().await?;
    if node.as_ref().is_some_and(|id| snapshot.topology.node(id).is_none()) {
        return Err(not_found("no node has that id"));
    }
    Ok(Json(json!({ "samples": app.poller.timeline.lock().of(&node) })))
}

async fn slots(State(app): Shared) -> JsonReply {
    Ok(Json(views::slots(&*app.snapshot().await?)))
}

async fn slot(State(app): Shared, number: Result<Path<u16>, PathRejection>) -> JsonReply {
    let slot = number.ok().and_then(|Path(number)| Slot::new(number));
    let slot = slot.ok_or(not_found("a slot is from 0 to 16383"))?;
    let snapshot = app.snapshot().await?;
    outcome(spawn_local(async move { app.slot_details.describe(&snapshot, slot).await })).await
}

async fn skew(State(app): Shared) -> JsonReply {
    let snapshot = app.snapshot().await?;
    let shared = snapshot.clone();
    let skew = spawn_blocking(move || shared.skew()).await.expect("it does not panic");
    Ok(Json(views::skew(&snapshot, &skew)))
}

async fn preview(
    State(app): Shared,
    request: Result<Json<ChangeRequest>, JsonRejection>,
) -> JsonReply {
    let Json(request) = request.map_err(bad_request)?;
    let snapshot = app.snapshot().await?;
    let preview = async move { app.actions.preview(request, &app.access, &snapshot.seed).await };
    outcome(spawn_local(preview)).await
}

#[derive(Deserialize)]
struct RunId {
    id: String,
}

async fn run(State(app): Shared, body: Result<Json<RunId>, JsonRejection>) -> JsonReply {
    let Json(RunId { id }) = body.map_err(bad_request)?;
    let snapshot = app.snapshot().await?;
    outcome(spawn_local(async move { app.actions.run(&id, &app.access, &snapshot.seed).await }))
        .await
}

async fn latest_run(State(app): Shared) -> Json<Value> {
    Json(app.actions.latest())
}

async fn stop(State(app): Shared, body: Result<Json<RunId>, JsonRejection>) -> JsonReply {
    app.actions.stop(&body.map_err(bad_request)?.id).map(Json).map_err(conflict)
}

impl AppState {
    async fn snapshot(&self) -> Result<Arc<Snapshot>, ErrorReply> {
        let unavailable =
            |error: Error| ErrorReply(StatusCode::SERVICE_UNAVAILABLE, error.to_string());
        self.poller.snapshot().await.map_err(unavailable)
    }
}

/// Waits for a route's task, which goes on even if the viewer who asked for it leaves.
async fn outcome(task: JoinHandle<Result<Value>>) -> JsonReply {
    task.await.expect("it does not panic").map(Json).map_err(conflict)
}

fn bad_request(rejection: impl ToString) -> ErrorReply {
    ErrorReply(StatusCode::BAD_REQUEST, rejection.to_string())
}

fn not_found(reason: &str) -> ErrorReply {
    ErrorReply(StatusCode::NOT_FOUND, reason.into())
}

fn conflict(error: Error) -> ErrorReply {
    ErrorReply(StatusCode::CONFLICT, error.to_string())
}

impl IntoResponse for ErrorReply {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}
