//! Moves slots to new owners, whole where the nodes can do that and key by key otherwise.

mod classic;
mod plan;
mod room;
mod whole;

use serde::Serialize;
use tokio::time::{Instant, sleep};

pub use room::Eviction;

use super::{Control, Event, Plan};
use crate::admin::client::RETRY_PAUSE;
use crate::admin::slots::mention;
use crate::admin::survey::Peer;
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
    witnesses: Vec<Peer>,
}

/// The slots that move from one source to one target, by one method.
#[derive(Serialize)]
pub struct Transfer {
    pub source: Peer,
    pub target: Peer,
    pub slots: SlotSet,
    pub method: Method,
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
pub enum Method {
    /// The source moves them whole, after CLUSTER MIGRATESLOTS.
    Whole,
    /// The tool moves them key by key, with CLUSTER SETSLOT and MIGRATE.
    Classic,
    /// Only the last step of a classic move is left, since one side has already handed over.
    Close,
}

/// What a transfer achieved. Each method measures what it can.
#[derive(Clone, Serialize)]
pub struct Receipt {
    pub source: Peer,
    pub target: Peer,
    pub slots: SlotSet,
    pub method: Method,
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

    async fn carry_out(self, control: &Control) -> Result {
        let mut moved = SlotSet::default();
        let mut outcome = Ok(());
        for transfer in &self.transfers {
            let start = Instant::now();
            let mut receipt = transfer.empty_result();
            outcome = transfer.run(control, &mut receipt).await;
            receipt.milliseconds = start.elapsed().as_millis() as u64;
            if !receipt.slots.is_empty() {
                moved |= &receipt.slots;
                control.tell(Event::Moved(receipt.into()));
            }
            if outcome.is_err() {
                break;
            }
        }
        if outcome.is_ok() {
            outcome = self.announce(control).await;
        }
        if moved.is_empty() {
            return outcome;
        }
        outcome.map_err(|error| error.with_note(format!("{} did move", mention(&moved))))
    }
}

impl Moves {
    /// Waits until every node knows the slots' new owners.
    async fn announce(&self, control: &Control) -> Result {
        for Transfer { target, slots, .. } in &self.transfers {
            let news = format!("{target} owns {}", mention(slots));
            control.step(format!("Waiting until every node knows that {news}"));
            let spread = control.spread(&self.witnesses, &news, |view| {
                // The target may have been replaced by its replica since.
                let heir = view.row(&target.id).and_then(|row| row.primary.as_ref());
                (slots - &view.slots_of(heir.unwrap_or(&target.id))).is_empty()
                    && (view.me().is_replica || !view.me().has_open(slots))
            });
            spread.await?;
        }
        Ok(())
    }
}

impl Transfer {
    fn empty_result(&self) -> Receipt {
        Receipt {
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

    /// Moves the slots. It records in `receipt` what has moved, even if it fails.
    async fn run(&self, control: &Control, receipt: &mut Receipt) -> Result {
        let Transfer { source, target, slots, .. } = self;
        tokio::select! {
            ready = self.prepare(control) => ready.map_err(|it| it.with_note(self.staying(slots)))?,
            end = self.replaced_end(control) => {
                let slots = mention(slots);
                fail!("{end} has become a replica, so {slots} did not move; repeat the command");
            }
        }
        control.step(format!("Moving {} from {source} to {target}", mention(slots)));
        match self.method {
            Method::Whole => whole::run(self, control, receipt).await,
            Method::Classic => classic::run(self, control, receipt).await,
            Method::Close => classic::close(self, control, receipt).await,
        }
    }

    /// Waits until the target knows the source's epoch, and has room for the slots.
    ///
    /// A target outbids only the epochs that it has heard of. If the source's is greater, a Redis
    /// target loses the slot again and deletes its keys.
    async fn prepare(&self, control: &Control) -> Result {
        control.check_stop()?;
        if self.method == Method::Close {
            return Ok(());
        }
        let Transfer { source, target, .. } = self;
        let epoch = source.fetch_view(&control.access).await?.me().epoch;
        let news = format!("{source} and {target} are primaries, the first with epoch {epoch}");
        let ends = [source.clone(), target.clone()];
        let spread = control.spread(&ends, &news, |view| {
            view.row(&source.id).is_some_and(|it| !it.is_replica && it.epoch >= epoch)
                && view.row(&target.id).is_some_and(|it| !it.is_replica)
        });
        spread.await?;
        self.await_room(control).await
    }

    /// Waits until the source or the target says that it is a replica, and returns that node.
    /// `prepare` would then wait in vain.
    async fn replaced_end(&self, control: &Control) -> &Peer {
        loop {
            sleep(RETRY_PAUSE).await;
            for end in [&self.source, &self.target] {
                if end.fetch_view(&control.access).await.is_ok_and(|view| view.me().is_replica) {
                    return end;
                }
            }
        }
    }

    /// Returns the clause by which an error says that `slots` have not moved.
    fn staying(&self, slots: &SlotSet) -> String {
        format!("{} still owns {}", self.source, mention(slots))
    }
}
