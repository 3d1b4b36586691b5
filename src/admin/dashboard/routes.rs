//! The HTTP routes. Every request passes the guard, and every reply carries the same policy.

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
use super::guard::Guard;
use super::orders::Order;
use super::picture::Picture;
use super::slot::OpenSlots;
use super::watch::Watch;
use super::{assets, views};
use crate::admin::access::Access;
use crate::admin::{Error, Result};
use crate::slot::Slot;

/// The security headers of every reply.
const POLICY: [(&str, &str); 6] = [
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
struct Parts {
    access: Access,
    watch: Arc<Watch>,
    guard: Guard,
    actions: Actions,
    open_slots: OpenSlots,
}

type Shared = State<Arc<Parts>>;
type Answer = Result<Json<Value>, Refusal>;
/// An error reply: its status and its message.
struct Refusal(StatusCode, String);

/// Returns the router with every route.
pub fn all(access: Access, watch: Arc<Watch>, guard: Guard) -> Router {
    let actions = Actions::default();
    let open_slots = OpenSlots::default();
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
        .with_state(Arc::new(Parts { access, watch, guard, actions, open_slots }))
}

/// Has the guard check a request, and adds the security headers to its reply.
async fn protect(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let mut response = match guard.admit(&request) {
        Ok(()) => next.run(request).await,
        Err((status, reason)) => Refusal(status, reason.into()).into_response(),
    };
    for (name, value) in POLICY {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    if response.status() == StatusCode::UNAUTHORIZED {
        let challenge = HeaderValue::from_static(guard.challenge());
        response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}

async fn file(uri: Uri) -> Result<impl IntoResponse, Refusal> {
    let (kind, content) = assets::find(uri.path()).ok_or(not_found("there is no such route"))?;
    Ok(([(header::CONTENT_TYPE, kind)], content))
}

async fn cluster(State(parts): Shared) -> Answer {
    let mut json = views::cluster(&*parts.picture().await?);
    json["read_only"] = json!(parts.guard.read_only);
    json["run"] = parts.actions.latest();
    Ok(Json(json))
}

#[derive(Deserialize)]
struct Whose {
    node: Option<String>,
}

async fn timeline(State(parts): Shared, whose: Result<Query<Whose>, QueryRejection>) -> Answer {
    let Query(Whose { node }) = whose.map_err(bad_request)?;
    let picture = parts.picture().await?;
    if node.as_ref().is_some_and(|id| picture.survey.node(id).is_none()) {
        return Err(not_found("no node has that id"));
    }
    Ok(Json(json!({ "samples": parts.watch.timeline.lock().of(&node) })))
}

async fn slots(State(parts): Shared) -> Answer {
    Ok(Json(views::slots(&*parts.picture().await?)))
}

async fn slot(State(parts): Shared, number: Result<Path<u16>, PathRejection>) -> Answer {
    let slot = number.ok().and_then(|Path(number)| Slot::new(number));
    let slot = slot.ok_or(not_found("a slot is from 0 to 16383"))?;
    let picture = parts.picture().await?;
    outcome(spawn_local(async move { parts.open_slots.describe(&picture, slot).await })).await
}

async fn skew(State(parts): Shared) -> Answer {
    let picture = parts.picture().await?;
    let shared = picture.clone();
    let skew = spawn_blocking(move || shared.skew()).await.expect("it does not panic");
    Ok(Json(views::skew(&picture, &skew)))
}

async fn preview(State(parts): Shared, order: Result<Json<Order>, JsonRejection>) -> Answer {
    let Json(order) = order.map_err(bad_request)?;
    let picture = parts.picture().await?;
    outcome(spawn_local(
        async move { parts.actions.preview(order, &parts.access, &picture.seed).await },
    ))
    .await
}

#[derive(Deserialize)]
struct Which {
    id: String,
}

async fn run(State(parts): Shared, which: Result<Json<Which>, JsonRejection>) -> Answer {
    let Json(Which { id }) = which.map_err(bad_request)?;
    let picture = parts.picture().await?;
    outcome(spawn_local(async move { parts.actions.run(&id, &parts.access, &picture.seed).await }))
        .await
}

async fn latest_run(State(parts): Shared) -> Json<Value> {
    Json(parts.actions.latest())
}

async fn stop(State(parts): Shared, which: Result<Json<Which>, JsonRejection>) -> Answer {
    parts.actions.stop(&which.map_err(bad_request)?.id).map(Json).map_err(conflict)
}

impl Parts {
    async fn picture(&self) -> Result<Arc<Picture>, Refusal> {
        let unavailable =
            |error: Error| Refusal(StatusCode::SERVICE_UNAVAILABLE, error.to_string());
        self.watch.picture().await.map_err(unavailable)
    }
}

/// Waits for a route's task, which goes on even if the viewer who asked for it leaves.
async fn outcome(task: JoinHandle<Result<Value>>) -> Answer {
    task.await.expect("it does not panic").map(Json).map_err(conflict)
}

fn bad_request(rejection: impl ToString) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, rejection.to_string())
}

fn not_found(reason: &str) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, reason.into())
}

fn conflict(error: Error) -> Refusal {
    Refusal(StatusCode::CONFLICT, error.to_string())
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}
