//! Cancels the whole-slot moves away from a node, whoever started them.

use std::time::Duration;

use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::{ChangeControl, Plan};
use crate::admin::connection::RETRY_PAUSE;
use crate::admin::slots::describe_slots;
use crate::admin::topology::{NodeInfo, Peer, SlotMigration, SlotMove, Topology};
use crate::admin::{Result, fail};

/// How long the cancelled moves may take to end.
const ENDING_TIMEOUT: Duration = Duration::from_secs(30);

/// A plan to cancel the moves away from `node`.
#[derive(Serialize)]
pub struct Cancellation {
    pub node: Peer,
    pub moving: Vec<SlotMove>,
    #[serde(skip)]
    is_evenkeel: bool,
}

impl Cancellation {
    pub fn plan(topology: &Topology, node: &NodeInfo) -> Result<Cancellation> {
        let is_evenkeel = node.report()?.server.is_evenkeel();
        let mut moving = topology.running_moves();
        moving.retain(|it| it.source == node.peer);
        Ok(Cancellation { node: node.peer.clone(), moving, is_evenkeel })
    }
}

impl Plan for Cancellation {
    fn is_empty(&self) -> bool {
        self.moving.is_empty()
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        if self.is_empty() {
            return Ok(());
        }
        control.step(format!("Cancelling the moves from {}", self.node));
        let mut connection = self.node.connect(&control.access).await?;
        let deadline = Instant::now() + ENDING_TIMEOUT;
        connection.call(&["CLUSTER", "CANCELSLOTMIGRATIONS"]).await?;
        for SlotMove { slots, .. } in &self.moving {
            loop {
                let is_ours = |migration: &SlotMigration| migration.slots == *slots;
                match SlotMigration::find(&mut connection, self.is_evenkeel, is_ours).await? {
                    Some(migration) if migration.state == "success" => {
                        fail!("it was too late for {}, which moved", describe_slots(slots))
                    }
                    Some(migration) if migration.is_running() && Instant::now() > deadline => {
                        fail!("the move of {} goes on: see evenkeel status", describe_slots(slots))
                    }
                    Some(migration) if migration.is_running() => sleep(RETRY_PAUSE).await,
                    _ => break,
                }
            }
        }
        Ok(())
    }
}
