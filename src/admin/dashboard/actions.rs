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

use super::orders::Order;
use crate::admin::access::Access;
use crate::admin::change::{Control, Event, Receipt};
use crate::admin::{Error, Result, fail};

/// For how long a preview can be run.
const PREVIEW_LIFE: Duration = Duration::from_secs(600);
const MAX_PREVIEWS: usize = 32;

/// The previews that may still be run, and the latest run.
#[derive(Default)]
pub struct Actions {
    /// The previews, oldest first.
    previews: Mutex<VecDeque<Preview>>,
    /// The lock that is held from the check of a preview to the end of its run.
    turn: Arc<tokio::sync::Mutex<()>>,
    latest: Mutex<Option<Started>>,
}

/// A run, with the means to stop it.
struct Started {
    run: Arc<Mutex<Run>>,
    control: Arc<Control>,
}

/// A plan that a viewer has been shown.
struct Preview {
    id: String,
    made_at: Instant,
    order: Order,
    plan: Value,
}

/// The state of a run, as the page shows it.
#[derive(Default, Serialize)]
struct Run {
    id: String,
    action: &'static str,
    state: &'static str,
    step: Option<String>,
    progress: Value,
    moved: Vec<Receipt>,
    message: Option<String>,
}

impl Actions {
    /// Plans a change, and returns the plan with the id by which it can be run.
    pub async fn preview(&self, order: Order, access: &Access, seed: &str) -> Result<Value> {
        let planned = order.plan(access, seed).await?;
        let id = format!("{:032x}", fastrand::u128(..));
        let reply = json!({
            "id": id, "action": order.name(), "empty": planned.is_empty, "text": planned.text,
            "plan": planned.json,
        });
        let mut previews = self.previews.lock();
        if previews.len() == MAX_PREVIEWS {
            previews.pop_front();
        }
        previews.push_back(Preview { id, made_at: Instant::now(), order, plan: planned.json });
        Ok(reply)
    }

    /// Starts the change of a preview in a task of its own, which goes on even if the viewer
    /// leaves.
    pub async fn run(&self, id: &str, access: &Access, seed: &str) -> Result<Value> {
        let Ok(turn) = self.turn.clone().try_lock_owned() else {
            fail!("another action is running; wait for it, or stop it")
        };
        let Some(Preview { id, order, plan, .. }) = self.take_preview(id) else {
            fail!("that preview has run or has expired; make another")
        };
        let planned = order.plan(access, seed).await?;
        if planned.json != plan {
            fail!("the cluster has changed since that preview, so it was not carried out");
        }
        let run = Run { id, action: order.name(), state: "running", ..Run::default() };
        let reply = json!(run);
        let run = Arc::new(Mutex::new(run));
        let told = run.clone();
        let control = Arc::new(Control::new(access, move |event| told.lock().hear(event)));
        *self.latest.lock() = Some(Started { run: run.clone(), control: control.clone() });
        spawn_local(async move {
            let outcome = (planned.carry_out)(control).await;
            run.lock().end(outcome.map(|()| planned.conclusion));
            drop(turn);
        });
        Ok(reply)
    }

    pub fn stop(&self, id: &str) -> Result<Value> {
        match &*self.latest.lock() {
            Some(Started { run, control }) if run.lock().id == id => control.stop(),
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
        previews.retain(|it| it.made_at.elapsed() < PREVIEW_LIFE);
        let index = previews.iter().position(|it| it.id == id)?;
        previews.remove(index)
    }
}

impl Run {
    fn hear(&mut self, event: Event) {
        match event {
            Event::Step(text) => {
                self.step = Some(text);
                self.progress = Value::Null;
                self.message = None;
            }
            Event::Progress { done, total, unit } => {
                self.progress = json!({ "done": done, "total": total, "unit": unit });
            }
            Event::Note(text) => self.message = Some(text),
            Event::Moved(receipt) => self.moved.push(*receipt),
            Event::Verified(_) => {}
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
