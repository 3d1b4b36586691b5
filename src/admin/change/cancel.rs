//! Cancels the whole-slot moves away from a node, whoever started them.

use std::time::Duration;

use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::{Control, Plan};
use crate::admin::client::RETRY_PAUSE;
use crate::admin::slots::mention;
use crate::admin::survey::{Job, Movement, Node, Peer, Survey};
use crate::admin::{Result, fail};

/// How long the cancelled moves may take to end.
const ENDING_TIMEOUT: Duration = Duration::from_secs(30);

/// A plan to cancel the moves away from `node`.
#[derive(Serialize)]
pub struct Cancellation {
    pub node: Peer,
    pub moving: Vec<Movement>,
    #[serde(skip)]
    is_evenkeel: bool,
}

impl Cancellation {
    pub fn plan(survey: &Survey, node: &Node) -> Result<Cancellation> {
        let is_evenkeel = node.report()?.server.is_evenkeel();
        let mut moving = survey.running_moves();
        moving.retain(|it| it.source == node.peer);
        Ok(Cancellation { node: node.peer.clone(), moving, is_evenkeel })
    }
}

impl Plan for Cancellation {
    fn is_empty(&self) -> bool {
        self.moving.is_empty()
    }

    async fn carry_out(self, control: &Control) -> Result {
        if self.is_empty() {
            return Ok(());
        }
        control.step(format!("Cancelling the moves from {}", self.node));
        let mut client = self.node.connect(&control.access).await?;
        let deadline = Instant::now() + ENDING_TIMEOUT;
        client.call(&["CLUSTER", "CANCELSLOTMIGRATIONS"]).await?;
        for Movement { slots, .. } in &self.moving {
            loop {
                match Job::find(&mut client, self.is_evenkeel, |it| it.slots == *slots).await? {
                    Some(job) if job.state == "success" => {
                        fail!("it was too late for {}, which moved", mention(slots))
                    }
                    Some(job) if job.is_running() && Instant::now() > deadline => {
                        fail!("the move of {} goes on: see evenkeel status", mention(slots))
                    }
                    Some(job) if job.is_running() => sleep(RETRY_PAUSE).await,
                    _ => break,
                }
            }
        }
        Ok(())
    }
}
