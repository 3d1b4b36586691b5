//! Previews and runs the changes that viewers ask for. What runs is a new plan that came out the
//! same as the preview's, and only one runs at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::task::spawn_local;
use tokio::time::Instant;

use super::change_request::ChangeRequest;
use crate::admin::access::Access;
use crate::admin::change::{ChangeControl, ChangeEvent, TransferResult};
use crate::admin::{Error, Result, fail};

/// For how long a preview can be run.
const PREVIEW_LIFETIME: Duration = Duration::from_secs(600);
const MAX_PREVIEWS: usize = 32;

/// The previews that may still be run, and the latest run.
#[derive(Default)]
pub struct Actions {
    /// The previews, oldest first.
    previews: Mutex<VecDeque<Preview>>,
    /// The lock that is held from the check of a preview to the end of its run.
    run_lock: Arc<tokio::sync::Mutex<()>>,
    latest: Mutex<Option<RunHandle>>,
}

/// A run, with the means to stop it.
struct RunHandle {
    run: Arc<Mutex<RunState>>,
    control: Arc<ChangeControl>,
}

/// A plan that a viewer has been shown.
struct Preview {
    id: String,
    made_at: Instant,
    request: ChangeRequest,
    plan: Value,
}

/// The state of a run, as the page shows it.
#[derive(Default, Serialize)]
struct RunState {
    id: String,
    action: &'static str,
    state: &'static str,
    step: Option<String>,
    progress: Value,
    moved: Vec<TransferResult>,
    message: Option<String>,
}

impl Actions {
    /// Plans a change, and returns the plan with the id by which it can be run.
    pub async fn preview(
        &self,
        request: ChangeRequest,
        access: &Access,
        seed: &str,
    ) -> Result<Value> {
        let planned = request.plan(access, seed).await?;
        let id = format!("{:032x}", fastrand::u128(..));
        let reply = json!({
            "id": id, "action": request.name(), "empty": planned.is_empty, "text": planned.text,
            "plan": planned.json,
        });
        let mut previews = self.previews.lock();
        if previews.len() == MAX_PREVIEWS {
            previews.pop_front();
        }
        previews.push_back(Preview { id, made_at: Instant::now(), request, plan: planned.json });
        Ok(reply)
    }

    /// Starts the change of a preview in a task of its own, which goes on even if the viewer
    /// leaves.
    pub async fn run(&self, id: &str, access: &Access, seed: &str) -> Result<Value> {
        let Ok(run_guard) = self.run_lock.clone().try_lock_owned() else {
            fail!("another action is running; wait for it, or stop it")
        };
        let Some(Preview { id, request, plan, .. }) = self.take_preview(id) else {
            fail!("that preview has run or has expired; make another")
        };
        let planned = request.plan(access, seed).await?;
        if planned.json != plan {
            fail!("the cluster has changed since that preview, so it was not carried out");
        }
        let run = RunState { id, action: request.name(), state: "running", ..RunState::default() };
        let reply = json!(run);
        let run = Arc::new(Mutex::new(run));
        let shared_run = run.clone();
        let control =
            Arc::new(ChangeControl::new(access, move |event| shared_run.lock().apply(event)));
        *self.latest.lock() = Some(RunHandle { run: run.clone(), control: control.clone() });
        spawn_local(async move {
            let outcome = (planned.execute)(control).await;
            run.lock().end(outcome.map(|()| planned.conclusion));
            drop(run_guard);
        });
        Ok(reply)
    }

    pub fn stop(&self, id: &str) -> Result<Value> {
        match &*self.latest.lock() {
            Some(RunHandle { run, control }) if run.lock().id == id => control.stop(),
            _ => fail!("that is not the latest run"),
        }
        Ok(self.latest())
    }

    /// Returns the state of the latest run, or null if there has been none.
    pub fn latest(&self) -> Value {
        self.latest.lock().as_ref().map_or(Value::Null, |it| json!(*it.run.lock()))
    }

    fn take_preview(&self, id: &str) -> Option<Preview> {
        let mut previews = self.previews.lock();
        previews.retain(|it| it.made_at.elapsed() < PREVIEW_LIFETIME);
        let index = previews.iter().position(|it| it.id == id)?;
        previews.remove(index)
    }
}

impl RunState {
    fn apply(&mut self, event: ChangeEvent) {
        match event {
            ChangeEvent::Step(text) => {
                self.step = Some(text);
                self.progress = Value::Null;
                self.message = None;
            }
            ChangeEvent::Progress { done, total, unit } => {
                self.progress = json!({ "done": done, "total": total, "unit": unit });
            }
            ChangeEvent::Note(text) => self.message = Some(text),
            ChangeEvent::Moved(result) => self.moved.push(*result),
            ChangeEvent::Verified(_) | ChangeEvent::Status(_) | ChangeEvent::Imported(_) => {}
        }
    }

    fn end(&mut self, outcome: Result<Option<String>>) {
        self.step = None;
        self.progress = Value::Null;
        (self.state, self.message) = match outcome {
            Ok(conclusion) => ("done", conclusion),
            Err(Error::Interrupted(text)) => ("interrupted", Some(text)),
            Err(error) => ("failed", Some(error.to_string())),
        };
    }
}
