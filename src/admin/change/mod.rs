//! Changes to a cluster. Each is first a plan, which is made from the topology and can be shown
//! before it is executed. A change that was cut off is finished by planning it again.

mod cancel;
mod create;
mod failover;
mod import;
mod join;
mod meet;
mod moves;
mod rebalance;
mod removal;
mod split;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Serialize;
use tokio::time::{Instant, sleep};

pub use cancel::Cancellation;
pub use create::Creation;
pub use failover::{Failover, FailoverMode};
pub use import::{Findings, Import, ImportOptions, ImportReport, Occupancy, Source};
pub use join::Join;
pub use moves::{Eviction, MoveMethod, Moves, TransferResult};
pub use rebalance::{AutoSwitch, Rebalance};
pub use removal::{Removal, RemovalOptions};
pub use split::{Split, Verification};

use super::access::Access;
use super::connection::RETRY_PAUSE;
use super::topology::{ClusterView, Peer};
use super::{Error, Result};

/// How long news may take to reach every node. Redis may keep it for half a node timeout.
const GOSSIP_TIMEOUT: Duration = Duration::from_secs(60);

/// A change that has been planned and not yet made.
///
/// Its JSON holds nothing that varies while the cluster keeps its shape, so two plans can be
/// compared to see whether an approval still stands.
pub trait Plan: Serialize {
    /// Returns whether the cluster is as wanted already.
    fn is_empty(&self) -> bool;

    /// Makes the change. An error says what state the cluster is left in.
    fn execute(self, control: &ChangeControl) -> impl Future<Output = Result> + Send;
}

/// What a running change is given: access to the nodes, a listener for its events, and a flag that
/// asks it to stop.
pub struct ChangeControl {
    access: Access,
    listener: Box<dyn Fn(ChangeEvent) + Send + Sync>,
    is_stopping: AtomicBool,
}

/// What a running change reports to its listener.
pub enum ChangeEvent {
    /// Something begins that may take a while.
    Step(String),
    /// How far the current step is.
    Progress { done: u64, total: u64, unit: ProgressUnit },
    /// What a node says of a step that is held up.
    Note(String),
    /// Slots have changed owner, even if the change then fails.
    Moved(Box<TransferResult>),
    /// The parts of a split have been read back.
    Verified(Verification),
    /// The present state of a step that has no end, such as its lag.
    Status(String),
    /// An import has ended, well or not.
    Imported(Box<ImportReport>),
}

/// What a step's progress is counted in.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ProgressUnit {
    Bytes,
    Elements,
    Keys,
    Slots,
    Nodes,
}

impl ChangeControl {
    pub fn new(
        access: &Access,
        listener: impl Fn(ChangeEvent) + Send + Sync + 'static,
    ) -> ChangeControl {
        ChangeControl {
            access: access.clone(),
            listener: Box::new(listener),
            is_stopping: AtomicBool::new(false),
        }
    }

    /// Returns a control whose events nobody listens to.
    pub fn silent(access: &Access) -> ChangeControl {
        ChangeControl::new(access, drop)
    }

    /// Asks the change to end at its next safe point.
    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    /// Fails with [`Error::Interrupted`] if the change has been asked to stop.
    fn check_stop(&self) -> Result {
        if self.is_stopping.load(Ordering::Relaxed) {
            return Err(Error::Interrupted("interrupted".into()));
        }
        Ok(())
    }

    fn emit(&self, event: ChangeEvent) {
        (self.listener)(event);
    }

    /// Reports that a step begins.
    fn step(&self, text: impl Into<String>) {
        self.emit(ChangeEvent::Step(text.into()));
    }

    /// Waits until each node's CLUSTER NODES passes the test `knows`. In an error, `news` follows
    /// the words "has not learned that".
    async fn wait_for_gossip(
        &self,
        nodes: &[Peer],
        news: &str,
        knows: impl Fn(&ClusterView) -> bool,
    ) -> Result {
        let deadline = Instant::now() + GOSSIP_TIMEOUT;
        for node in nodes {
            loop {
                // A node that changes its role may close connections, or load for a while.
                let error = match node.fetch_view(&self.access).await {
                    Ok(view) if knows(&view) => break,
                    Ok(_) => Error::Failed(format!("{node} has not learned that {news}")),
                    Err(error) => error,
                };
                if Instant::now() > deadline {
                    return Err(error);
                }
                self.check_stop()?;
                sleep(RETRY_PAUSE).await;
            }
        }
        Ok(())
    }
}
