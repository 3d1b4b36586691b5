//! Whole-slot moves (CLUSTER MIGRATESLOTS): hands slots from one shard to another, so that they
//! never have two writers. This is the protocol's state machine; `migration` moves the data.
//!
//! ```text
//! source   Sending  Settling  Announcing*  Announced  Offered ................... Given*
//!           data, READY ->            pause, the rest, OFFER ->            <- TAKEN
//! target   Receiving ......................................  Flushing*  Taking*  Taken*  Kept
//! ```
//!
//! A starred stage ends only once it is *durable*: on this node's disk and on each replica that
//! could be promoted. The target decides the outcome. From its offer on, the source serves nothing
//! of the slots until the target's shard has said TAKEN or DROPPED. If the source restarts or is
//! replaced, it or its successor finds the announcement and asks the target. A target that is asked
//! before it has all the data drops it all.

mod marks;
mod source;
mod stage;
mod target;

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tracing::Level;

use self::marks::Mark;
pub(super) use self::marks::Marked;
pub use self::stage::{Stage, Verdict};
use super::Cluster;
use super::names::NodeId;
use super::node::ClusterNode;
use crate::slot::{Slot, SlotSet};
use crate::util::time::UnixMillis;

/// The number of finished moves that are kept for reporting.
const REMEMBERED: usize = 1000;

/// The whole-slot moves that this node takes part in, or took part in.
#[derive(Default)]
pub(super) struct Transfers {
    live: Vec<Transfer>,
    /// The finished moves, newest first.
    past: VecDeque<Transfer>,
    /// The checkpoint of the latest change of stage.
    checkpoint: Checkpoint,
    /// The number of moves that have begun.
    begun: u64,
    /// A stage that no move gets past, for tests.
    held: Option<Stage>,
}

/// One whole-slot move, as its source or its target sees it.
#[derive(Clone)]
pub struct Transfer {
    pub id: TransferId,
    /// Whether this node is the source.
    pub is_export: bool,
    /// The primary of the other shard.
    pub partner: NodeId,
    pub slots: SlotSet,
    pub stage: Stage,
    pub created: UnixMillis,
    pub updated: UnixMillis,
    /// Whether the user has allowed the target of this export to evict keys to make room.
    pub may_evict: bool,
    pub meter: Arc<Meter>,
    /// The checkpoint at which it entered its stage.
    since: Checkpoint,
    /// Its position in the order in which moves began.
    number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransferId(NodeId);

/// A count of the changes of stage, by which the driver says what has become durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Checkpoint(u64);

/// The driver's measurements of a move. The state machine never reads them.
#[derive(Default)]
pub struct Meter {
    pub total_bytes: AtomicU64,
    pub moved_bytes: AtomicU64,
    pub waiting_bytes: AtomicU64,
    pub pause_micros: AtomicU64,
}

impl Cluster {
    pub fn transfer(&self, id: TransferId) -> Option<&Transfer> {
        self.transfers.live.iter().chain(&self.transfers.past).find(|transfer| transfer.id == id)
    }

    pub fn live_transfers(&self) -> &[Transfer] {
        &self.transfers.live
    }

    /// Returns the moves that are under way or remembered, newest first.
    pub fn all_transfers(&self) -> Vec<&Transfer> {
        self.recent_transfers(REMEMBERED)
    }

    /// Returns the moves that are under way and the last few that ended, newest first.
    pub fn recent_transfers(&self, ended: usize) -> Vec<&Transfer> {
        let Transfers { live, past, .. } = &self.transfers;
        let mut recent: Vec<_> = live.iter().chain(past.iter().take(ended)).collect();
        recent.sort_by_key(|transfer| std::cmp::Reverse(transfer.number));
        recent
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.transfers.checkpoint
    }

    /// Returns whether a move waits for [`Cluster::secured`].
    pub fn wants_securing(&self) -> bool {
        self.transfers.live.iter().any(|transfer| self.after_securing(transfer).is_some())
    }

    /// Returns the replicas that must have a change before it counts as durable: all but those that
    /// have failed or are known to have no data. Those of the primary that this node replaced count
    /// too.
    pub fn electable_replicas(&self) -> impl Iterator<Item = &ClusterNode> {
        let is_former = |node: &ClusterNode| {
            node.shard == self.me().shard && (node.has_failed() || node.is_replica())
        };
        let is_ours = move |id| id == self.my_id || is_former(&self.nodes[&id]);
        let may_have_data =
            |node: &ClusterNode| node.replication_offset > 0 || node.heard_at.is_none();
        // From a minority, a replica that is being elected looks as if it had failed.
        let is_gone = |node: &ClusterNode| {
            node.has_failed() && !self.is_out_of_touch() && !self.is_standing(node)
        };
        self.peers().filter(move |node| {
            node.primary().is_some_and(is_ours) && !is_gone(node) && may_have_data(node)
        })
    }

    /// Advances the moves that waited for `checkpoint`. The driver calls this once `nodes.conf`,
    /// the open slots and the data, as they were then, are on this node's disk and on its replicas.
    pub fn secured(&mut self, checkpoint: Checkpoint) {
        for transfer in
            self.transfers.live.clone().iter().filter(|transfer| transfer.since <= checkpoint)
        {
            match self.after_securing(transfer) {
                Some(Stage::Taken) => self.take(transfer),
                Some(next) => self.enter(transfer.id, next),
                None => {}
            }
        }
    }

    fn after_securing(&self, transfer: &Transfer) -> Option<Stage> {
        if self.transfers.held.as_ref() == Some(&transfer.stage) {
            return None;
        }
        transfer.stage.after_securing()
    }

    /// DEBUG HOLD-MOVES: stops every move at this stage, or lets them go on.
    pub fn hold_transfers(&mut self, stage: Option<Stage>) {
        self.transfers.held = stage;
        self.transfers.checkpoint.0 += 1;
    }

    /// Ends a move, unless it is too late for this side to do so alone.
    pub fn abandon_transfer(&mut self, id: TransferId, why: String) {
        match self.stage(id) {
            Some(stage) if stage.is_before_offer() => self.enter(id, Stage::Failed(why)),
            Some(Stage::Offered) => self.enter(id, Stage::InDoubt),
            Some(Stage::Receiving | Stage::Flushing) => self.enter(id, Stage::Dropping(why)),
            _ => {}
        }
    }

    /// Returns whether the slot is offered to a target, so that requests for it must wait.
    pub(super) fn is_withheld(&self, slot: Slot) -> bool {
        self.transfers
            .live
            .iter()
            .any(|transfer| transfer.stage.withholds() && transfer.slots.contains(slot))
    }

    /// Returns whether this shard may have keys of the slot that are not its own yet.
    pub fn is_receiving(&self, slot: Slot) -> bool {
        let is_own =
            |transfer: &Transfer| transfer.stage.conceals() && transfer.slots.contains(slot);
        let is_primarys = |record: &Marked| record.mark.is_import() && record.slots.contains(slot);
        self.transfers.live.iter().any(is_own) || self.inherited.transfers.iter().any(is_primarys)
    }

    /// Returns whether a source may yet ask this shard for the outcome of a move.
    pub(super) fn has_import(&self) -> bool {
        self.inherited.transfers.iter().any(|record| record.mark.is_import())
            || self.transfers.live.iter().any(|transfer| !transfer.is_export)
    }

    /// Returns whether this shard has offered the slot, or is about to.
    pub(super) fn is_offering(&self, slot: Slot) -> bool {
        let is_own = |transfer: &Transfer| transfer.is_export && transfer.slots.contains(slot);
        let is_primarys = |record: &Marked| !record.mark.is_import() && record.slots.contains(slot);
        self.transfers.live.iter().any(is_own) || self.inherited.transfers.iter().any(is_primarys)
    }

    /// Returns the first of the slots that is in a whole-slot move, with that move.
    pub(super) fn first_in_transfer(&self, slots: &SlotSet) -> Option<(Slot, &Transfer)> {
        let is_undecided = |transfer: &&Transfer| {
            transfer.stage.is_before_offer()
                || transfer.stage.withholds()
                || transfer.stage.conceals()
        };
        let mut live = self.transfers.live.iter().filter(is_undecided);
        live.find_map(|transfer| Some(((&transfer.slots & slots).iter().next()?, transfer)))
    }

    /// Advances or fails the moves after changes to the slot map, the members and this node's role.
    pub(super) fn review_transfers(&mut self) {
        for transfer in self.transfers.live.clone() {
            if transfer.is_export {
                self.review_export(&transfer);
            } else {
                self.review_import(&transfer);
            }
        }
    }

    /// Points the moves with the primary `from` at the replica `to`, which has replaced it.
    pub(super) fn redirect_transfers(&mut self, from: NodeId, to: NodeId) {
        for transfer in
            self.transfers.live.clone().iter().filter(|transfer| transfer.partner == from)
        {
            let side = if transfer.is_export { "target" } else { "source" };
            self.abandon_transfer(transfer.id, format!("the {side} was replaced"));
            self.request_save();
        }
        let own = self.transfers.live.iter_mut().map(|transfer| &mut transfer.partner);
        let recorded = self.inherited.transfers.iter_mut().map(|record| &mut record.partner);
        for partner in own.chain(recorded) {
            if *partner == from {
                *partner = to;
            }
        }
    }

    /// Returns the current primary of the other shard, unless that node was forgotten.
    pub fn partner_of(&self, transfer: &Transfer) -> Option<&ClusterNode> {
        self.nodes.get(&transfer.partner).map(|node| self.primary_of(node))
    }

    fn stage(&self, id: TransferId) -> Option<&Stage> {
        self.transfer(id).map(|transfer| &transfer.stage)
    }

    /// Enters the stage `to` if the move is in the stage `from`, and returns whether it was.
    fn step(&mut self, id: TransferId, from: Stage, to: Stage) -> bool {
        if self.stage(id) != Some(&from) {
            return false;
        }
        self.enter(id, to);
        true
    }

    fn add_transfer(&mut self, id: TransferId, partner: NodeId, slots: SlotSet, stage: Stage) {
        let is_export = matches!(stage, Stage::Connecting | Stage::InDoubt);
        self.transfers.begun += 1;
        let since = self.checkpoint();
        self.transfers.past.retain(|transfer| transfer.id != id);
        self.transfers.live.push(Transfer {
            id,
            is_export,
            partner,
            slots,
            stage: Stage::Connecting,
            created: self.now,
            updated: self.now,
            may_evict: false,
            meter: Arc::default(),
            since,
            number: self.transfers.begun,
        });
        self.enter(id, stage);
    }

    /// Changes a move's stage, with the routing, saving and logging that follow. All changes of
    /// stage go through here.
    fn enter(&mut self, id: TransferId, stage: Stage) {
        let Transfers { live, past, checkpoint, .. } = &mut self.transfers;
        let Some(index) = live.iter().position(|transfer| transfer.id == id) else { return };
        let transfer = &mut live[index];
        checkpoint.0 += 1;
        let old = std::mem::replace(&mut transfer.stage, stage.clone());
        transfer.since = *checkpoint;
        transfer.updated = self.now;
        let slots = transfer.slots.clone();
        let partner = transfer.partner;
        let way = if transfer.is_export { "to" } else { "from" };
        if stage.has_ended() {
            past.push_front(live.remove(index));
            past.truncate(REMEMBERED);
        }
        let routing = |stage: &Stage| (stage.withholds(), stage.conceals());
        if routing(&old) != routing(&stage) {
            self.route_changes.changed |= &slots;
        }
        if matches!(stage, Stage::Dropping(_) | Stage::Revoking(_)) {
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
