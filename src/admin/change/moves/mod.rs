//! Moves slots to new owners, whole where the nodes can do that and key by key otherwise.

mod classic;
mod maxmemory;
mod plan;
mod whole;

use serde::Serialize;
use tokio::time::{Instant, sleep};

pub use maxmemory::Eviction;

use super::{ChangeControl, ChangeEvent, Plan};
use crate::admin::connection::RETRY_PAUSE;
use crate::admin::slots::describe_slots;
use crate::admin::topology::Peer;
use crate::admin::{Result, fail};
use crate::slot::SlotSet;

/// A plan to move slots.
#[derive(Serialize)]
pub struct Moves {
    /// The transfers, which run one after another.
    pub transfers: Vec<Transfer>,
    /// The primaries that will be left with no slots.
    pub emptied: Vec<Peer>,
    /// Says where keys will be evicted. Its figures vary, so it is no part of the JSON.
    #[serde(skip)]
    pub warnings: Vec<String>,
    /// The nodes that must know the outcome before it counts as done.
    #[serde(skip)]
    observers: Vec<Peer>,
}

/// The slots that move from one source to one target, by one method.
#[derive(Serialize)]
pub struct Transfer {
    pub source: Peer,
    pub target: Peer,
    pub slots: SlotSet,
    pub method: MoveMethod,
    /// Why the slots do not move whole.
    pub reason: Option<String>,
    /// Whether the user lets the target evict its other keys to make room.
    pub may_evict: bool,
    /// The memory that the slots will take on the target, or 0 if they did not have to be measured.
    #[serde(skip)]
    needed_bytes: u64,
}

/// How slots move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum MoveMethod {
    /// The source moves them whole, after CLUSTER MIGRATESLOTS.
    Whole,
    /// The tool moves them key by key, with CLUSTER SETSLOT and MIGRATE.
    Classic,
    /// Only the last step of a classic move is left, since one side has already handed over.
    Close,
}

/// What a transfer achieved. Each method measures what it can.
#[derive(Clone, Serialize)]
pub struct TransferResult {
    pub source: Peer,
    pub target: Peer,
    pub slots: SlotSet,
    pub method: MoveMethod,
    pub milliseconds: u64,
    pub keys: Option<u64>,
    pub bytes: Option<u64>,
    /// For how long the slots' clients had to wait.
    pub pause_microseconds: Option<u64>,
}

impl Plan for Moves {
    fn is_empty(&self) -> bool {
        self.transfers.is_empty()
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        let mut moved = SlotSet::default();
        let mut outcome = Ok(());
        for transfer in &self.transfers {
            let start = Instant::now();
            let mut result = transfer.empty_result();
            outcome = transfer.run(control, &mut result).await;
            result.milliseconds = start.elapsed().as_millis() as u64;
            if !result.slots.is_empty() {
                moved |= &result.slots;
                control.emit(ChangeEvent::Moved(result.into()));
            }
            if outcome.is_err() {
                break;
            }
        }
        if outcome.is_ok() {
            outcome = self.wait_until_known(control).await;
        }
        if moved.is_empty() {
            return outcome;
        }
        outcome.map_err(|error| error.with_note(format!("{} did move", describe_slots(&moved))))
    }
}

impl Moves {
    /// Waits until every node knows the slots' new owners.
    async fn wait_until_known(&self, control: &ChangeControl) -> Result {
        for Transfer { target, slots, .. } in &self.transfers {
            let news = format!("{target} owns {}", describe_slots(slots));
            control.step(format!("Waiting until every node knows that {news}"));
            let known = control.wait_for_gossip(&self.observers, &news, |view| {
                // The target may have been replaced by its replica since.
                let successor = view.row(&target.id).and_then(|row| row.primary.as_ref());
                (slots - &view.slots_of(successor.unwrap_or(&target.id))).is_empty()
                    && (view.me().is_replica || !view.me().has_open(slots))
            });
            known.await?;
        }
        Ok(())
    }
}

impl Transfer {
    fn empty_result(&self) -> TransferResult {
        TransferResult {
            source: self.source.clone(),
            target: self.target.clone(),
            slots: SlotSet::default(),
            method: self.method,
            milliseconds: 0,
            keys: None,
            bytes: None,
            pause_microseconds: None,
        }
    }

    /// Moves the slots. It records in `result` what has moved, even if it fails.
    async fn run(&self, control: &ChangeControl, result: &mut TransferResult) -> Result {
        let Transfer { source, target, slots, .. } = self;
        tokio::select! {
            ready = self.prepare(control) => ready.map_err(|it| it.with_note(self.still_owned(slots)))?,
            node = self.demoted_node(control) => {
                let slots = describe_slots(slots);
                fail!("{node} has become a replica, so {slots} did not move; repeat the command");
            }
        }
        control.step(format!("Moving {} from {source} to {target}", describe_slots(slots)));
        match self.method {
            MoveMethod::Whole => whole::run(self, control, result).await,
            MoveMethod::Classic => classic::run(self, control, result).await,
            MoveMethod::Close => classic::close(self, control, result).await,
        }
    }

    /// Waits until the target knows the source's epoch, and has room for the slots.
    ///
    /// A target outbids only the epochs that it has heard of. If the source's is greater, a Redis
    /// target loses the slot again and deletes its keys.
    async fn prepare(&self, control: &ChangeControl) -> Result {
        control.check_stop()?;
        if self.method == MoveMethod::Close {
            return Ok(());
        }
        let Transfer { source, target, .. } = self;
        let epoch = source.fetch_view(&control.access).await?.me().epoch;
        let news = format!("{source} and {target} are primaries, the first with epoch {epoch}");
        let nodes = [source.clone(), target.clone()];
        let known = control.wait_for_gossip(&nodes, &news, |view| {
            view.row(&source.id).is_some_and(|it| !it.is_replica && it.epoch >= epoch)
                && view.row(&target.id).is_some_and(|it| !it.is_replica)
        });
        known.await?;
        self.await_room(control).await
    }

    /// Waits until the source or the target says that it is a replica, and returns that node.
    /// `prepare` would then wait in vain.
    async fn demoted_node(&self, control: &ChangeControl) -> &Peer {
        loop {
            sleep(RETRY_PAUSE).await;
            for node in [&self.source, &self.target] {
                if node.fetch_view(&control.access).await.is_ok_and(|view| view.me().is_replica) {
                    return node;
                }
            }
        }
    }

    /// Returns the clause by which an error says that `slots` have not moved.
    fn still_owned(&self, slots: &SlotSet) -> String {
        format!("{} still owns {}", self.source, describe_slots(slots))
    }
}
