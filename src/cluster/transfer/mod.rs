//! Hands whole slots from one shard to another, so that they never have two writers.
//!
//! ```text
//! source   Sending   Announcing*  Announced   Offered ............................ Given*
//!               data ->               pause, the rest, OFFER ->          <- TAKEN
//! target   Receiving ..................................  Flushing* Complete* Taking*  Taken
//! ```
//!
//! A starred stage ends only once it is *secured*: on this node's disk and on each replica that
//! could be promoted. The target decides. From its offer on, the source serves nothing of the slots
//! until the target's shard has said TAKEN or DROPPED, and whoever replaces the source, or restarts
//! it, finds the announcement and asks. A target that is asked before it has everything drops it all.

mod marks;
mod source;
mod target;

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tracing::Level;

use self::marks::Mark;
pub(super) use self::marks::Marked;
use super::Cluster;
use super::names::NodeId;
use super::node::Node;
use crate::slot::{Slot, SlotSet};
use crate::time::UnixMillis;

const REMEMBERED: usize = 1000;

#[derive(Default)]
pub(super) struct Transfers {
    live: Vec<Transfer>,
    /// Newest first.
    past: VecDeque<Transfer>,
    /// Of the latest change of stage.
    checkpoint: Checkpoint,
    begun: u64,
}

#[derive(Clone)]
pub struct Transfer {
    pub id: TransferId,
    pub is_export: bool,
    /// The primary of the other shard.
    pub partner: NodeId,
    pub slots: SlotSet,
    pub stage: Stage,
    pub created: UnixMillis,
    pub updated: UnixMillis,
    pub meter: Arc<Meter>,
    since: Checkpoint,
    number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransferId(NodeId);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stage {
    Connecting,
    Sending,
    Announcing,
    Announced,
    Offered,
    /// The offer may have been made, and no answer will come unasked.
    InDoubt,
    Given,

    Receiving,
    /// All the data is here, but perhaps not on the replicas.
    Flushing,
    Complete,
    /// The primary that this node replaced had all the data. The source will ask.
    Inherited,
    Taking,
    /// Remembered until the source has let go.
    Taken,
    Dropping(String),

    Succeeded,
    Cancelled,
    Failed(String),
}

/// The target's last word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Taken,
    Dropped,
}

/// Counts the changes of stage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Checkpoint(u64);

/// What the driver measures. The machine never reads it.
#[derive(Default)]
pub struct Meter {
    pub total_bytes: AtomicU64,
    pub moved_bytes: AtomicU64,
    pub waiting_bytes: AtomicU64,
    pub pause_micros: AtomicU64,
}

impl Cluster {
    pub fn transfer(&self, id: TransferId) -> Option<&Transfer> {
        self.transfers.live.iter().chain(&self.transfers.past).find(|it| it.id == id)
    }

    pub fn live_transfers(&self) -> &[Transfer] {
        &self.transfers.live
    }

    /// Newest first.
    pub fn all_transfers(&self) -> Vec<&Transfer> {
        let mut all: Vec<_> = self.transfers.live.iter().chain(&self.transfers.past).collect();
        all.sort_by_key(|transfer| std::cmp::Reverse(transfer.number));
        all
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.transfers.checkpoint
    }

    /// Whether a transfer waits for [`Cluster::secured`].
    pub fn wants_securing(&self) -> bool {
        self.transfers.live.iter().any(|transfer| self.after_securing(transfer).is_some())
    }

    /// The replicas that must have something before it counts as secured. Any other has failed or
    /// has no data, and syncs before it can be elected.
    pub fn electable_replicas(&self) -> impl Iterator<Item = &Node> {
        self.replicas_of(self.my_id).filter(|it| !it.has_failed() && it.replication_offset > 0)
    }

    /// `nodes.conf`, the open slots and the data, as they were at `checkpoint`, are on this node's
    /// disk and on its replicas.
    pub fn secured(&mut self, checkpoint: Checkpoint) {
        for transfer in self.transfers.live.clone().iter().filter(|it| it.since <= checkpoint) {
            match self.after_securing(transfer) {
                Some(Stage::Taking) => self.take(transfer.id),
                Some(next) => self.enter(transfer.id, next),
                None => {}
            }
        }
    }

    fn after_securing(&self, transfer: &Transfer) -> Option<Stage> {
        Some(match &transfer.stage {
            Stage::Announcing => Stage::Announced,
            Stage::Given => Stage::Succeeded,
            Stage::Flushing => Stage::Complete,
            Stage::Complete => Stage::Taking,
            Stage::Taking => Stage::Taken,
            Stage::Dropping(why) => Stage::Failed(why.clone()),
            _ => return None,
        })
    }

    /// Ends a transfer, unless it is too late for this side to do so alone.
    pub fn abandon_transfer(&mut self, id: TransferId, why: String) {
        match self.stage(id) {
            Some(stage) if stage.is_before_offer() => self.enter(id, Stage::Failed(why)),
            Some(Stage::Offered) => self.enter(id, Stage::InDoubt),
            Some(Stage::Receiving) => self.enter(id, Stage::Dropping(why)),
            _ => {}
        }
    }

    /// Whether the slot is owned here, and yet nobody may use it.
    pub(super) fn is_withheld(&self, slot: Slot) -> bool {
        self.transfers.live.iter().any(|it| it.stage.withholds() && it.slots.contains(slot))
    }

    /// Whether this shard may have keys of the slot that are not its own yet.
    pub fn is_receiving(&self, slot: Slot) -> bool {
        let inherited = self.inherited.transfers.iter().filter(|it| it.mark.is_import());
        let live = self.transfers.live.iter().filter(|it| it.stage.is_undecided_import());
        live.map(|it| &it.slots).chain(inherited.map(|it| &it.slots)).any(|it| it.contains(slot))
    }

    /// Whether this shard has offered the slot, or is about to.
    pub(super) fn is_offering(&self, slot: Slot) -> bool {
        let inherited = self.inherited.transfers.iter().filter(|it| !it.mark.is_import());
        let live = self.transfers.live.iter().filter(|it| it.is_export);
        live.map(|it| &it.slots).chain(inherited.map(|it| &it.slots)).any(|it| it.contains(slot))
    }

    /// The first of the slots that is being moved whole.
    pub(super) fn first_in_transfer(&self, slots: &SlotSet) -> Option<(Slot, &Transfer)> {
        let has_say =
            |it: &&Transfer| !matches!(it.stage, Stage::Given | Stage::Taken | Stage::Dropping(_));
        let mut live = self.transfers.live.iter().filter(has_say);
        live.find_map(|transfer| Some(((&transfer.slots & slots).iter().next()?, transfer)))
    }

    /// Draws the consequences of changes to the slot map, the members and this node's role.
    pub(super) fn review_transfers(&mut self) {
        for transfer in self.transfers.live.clone() {
            match transfer.is_export {
                true => self.review_export(&transfer),
                false => self.review_import(&transfer),
            }
        }
    }

    pub(super) fn redirect_transfers(&mut self, from: NodeId, to: NodeId) {
        let live = self.transfers.live.iter_mut().map(|it| &mut it.partner);
        let inherited = self.inherited.transfers.iter_mut().map(|it| &mut it.partner);
        live.chain(inherited).filter(|partner| **partner == from).for_each(|it| *it = to);
    }

    /// The node that now leads the other shard, unless that was forgotten.
    pub fn partner_of(&self, transfer: &Transfer) -> Option<&Node> {
        self.nodes.get(&transfer.partner).map(|node| self.primary_of(node))
    }

    fn stage(&self, id: TransferId) -> Option<&Stage> {
        self.transfer(id).map(|transfer| &transfer.stage)
    }

    fn add_transfer(&mut self, id: TransferId, partner: NodeId, slots: SlotSet, stage: Stage) {
        let is_export = matches!(stage, Stage::Connecting | Stage::InDoubt);
        self.transfers.begun += 1;
        let (created, updated, since) = (self.now, self.now, self.checkpoint());
        let (meter, number) = (Arc::default(), self.transfers.begun);
        self.transfers.past.retain(|transfer| transfer.id != id);
        self.transfers.live.push(Transfer {
            id,
            is_export,
            partner,
            slots,
            stage: Stage::Connecting,
            created,
            updated,
            meter,
            since,
            number,
        });
        self.enter(id, stage);
    }

    /// The one way in which a transfer changes its stage.
    fn enter(&mut self, id: TransferId, stage: Stage) {
        let Transfers { live, past, checkpoint, .. } = &mut self.transfers;
        let Some(place) = live.iter().position(|transfer| transfer.id == id) else { return };
        let transfer = &mut live[place];
        checkpoint.0 += 1;
        let old = std::mem::replace(&mut transfer.stage, stage.clone());
        (transfer.since, transfer.updated) = (*checkpoint, self.now);
        let (slots, partner) = (transfer.slots.clone(), transfer.partner);
        let way = if transfer.is_export { "to" } else { "from" };
        if stage.has_ended() {
            past.push_front(live.remove(place));
            past.truncate(REMEMBERED);
        }
        let routing = |stage: &Stage| (stage.withholds(), stage.is_undecided_import());
        if routing(&old) != routing(&stage) {
            self.route_changes.changed |= &slots;
        }
        if matches!(stage, Stage::Dropping(_)) {
            self.route_changes.changed |= &slots;
            self.route_changes.lost |= &(&slots - &self.me().slots);
        }
        if Mark::saved(&old) != Mark::saved(&stage) {
            self.request_save();
        }
        let (level, news) = match &stage {
            Stage::Connecting | Stage::Receiving => (Level::INFO, "has begun".into()),
            Stage::InDoubt => {
                (Level::WARN, "is in doubt, so they wait until that node answers".into())
            }
            Stage::Succeeded => (Level::INFO, "is done".into()),
            Stage::Cancelled => (Level::INFO, "was cancelled".into()),
            Stage::Failed(why) => (Level::WARN, format!("has failed: {why}")),
            _ => return,
        };
        self.note(level, format!("The move of slots {slots:?} {way} node {partner} {news}"));
    }
}

impl Stage {
    pub fn has_ended(&self) -> bool {
        matches!(self, Stage::Succeeded | Stage::Cancelled | Stage::Failed(_))
    }

    fn is_before_offer(&self) -> bool {
        matches!(self, Stage::Connecting | Stage::Sending | Stage::Announcing | Stage::Announced)
    }

    pub(super) fn is_undecided_import(&self) -> bool {
        matches!(self, Stage::Receiving | Stage::Flushing | Stage::Complete | Stage::Inherited)
    }

    fn withholds(&self) -> bool {
        matches!(self, Stage::Offered | Stage::InDoubt | Stage::Taking)
    }
}

impl Verdict {
    pub fn word(self) -> &'static str {
        if self == Verdict::Taken { "TAKEN" } else { "DROPPED" }
    }

    pub fn parse(word: &str) -> Option<Verdict> {
        [Verdict::Taken, Verdict::Dropped].into_iter().find(|it| it.word() == word)
    }
}

impl TransferId {
    pub fn parse(text: &[u8]) -> Option<TransferId> {
        NodeId::parse(text).map(TransferId)
    }
}

impl fmt::Display for TransferId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
