//! Hands whole slots from one shard to another, so that they never have two writers.
//!
//! ```text
//! source   Sending  Settling  Announcing*  Announced  Offered ................... Given*
//!           data, READY ->            pause, the rest, OFFER ->            <- TAKEN
//! target   Receiving ......................................  Flushing*  Taking*  Taken*  Kept
//! ```
//!
//! A starred stage ends only once it is *secured*: on this node's disk and on each replica that
//! could be promoted. The target decides. From its offer on, the source serves nothing of the slots
//! until the target's shard has said TAKEN or DROPPED, and whoever replaces the source, or restarts
//! it, finds the announcement and asks. A target that is asked before it has everything drops it all.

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

const REMEMBERED: usize = 1000;

#[derive(Default)]
pub(super) struct Transfers {
    live: Vec<Transfer>,
    /// Newest first.
    past: VecDeque<Transfer>,
    /// Of the latest change of stage.
    checkpoint: Checkpoint,
    begun: u64,
    /// For tests: no transfer gets past this stage.
    held: Option<Stage>,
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
    /// The user has allowed the target of this export to evict keys to make room.
    pub may_evict: bool,
    pub meter: Arc<Meter>,
    since: Checkpoint,
    number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransferId(NodeId);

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
        self.recent_transfers(REMEMBERED)
    }

    /// Those under way and the last few that ended, newest first.
    pub fn recent_transfers(&self, ended: usize) -> Vec<&Transfer> {
        let Transfers { live, past, .. } = &self.transfers;
        let mut recent: Vec<_> = live.iter().chain(past.iter().take(ended)).collect();
        recent.sort_by_key(|transfer| std::cmp::Reverse(transfer.number));
        recent
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.transfers.checkpoint
    }

    /// Whether a transfer waits for [`Cluster::secured`].
    pub fn wants_securing(&self) -> bool {
        self.transfers.live.iter().any(|transfer| self.after_securing(transfer).is_some())
    }

    /// The replicas that must have something before it counts as secured: all but those that have
    /// failed or are known to have no data. Those of the primary that this node replaced count too.
    pub fn electable_replicas(&self) -> impl Iterator<Item = &ClusterNode> {
        let is_former =
            |it: &ClusterNode| it.shard == self.me().shard && (it.has_failed() || it.is_replica());
        let is_ours = move |id| id == self.my_id || is_former(&self.nodes[&id]);
        let may_have_data = |it: &ClusterNode| it.replication_offset > 0 || it.heard_at.is_none();
        // From a minority, a replica that is being elected looks as if it had failed.
        let is_gone =
            |it: &ClusterNode| it.has_failed() && !self.is_out_of_touch() && !self.is_standing(it);
        self.peers().filter(move |it| {
            it.primary().is_some_and(is_ours) && !is_gone(it) && may_have_data(it)
        })
    }

    /// `nodes.conf`, the open slots and the data, as they were at `checkpoint`, are on this node's
    /// disk and on its replicas.
    pub fn secured(&mut self, checkpoint: Checkpoint) {
        for transfer in self.transfers.live.clone().iter().filter(|it| it.since <= checkpoint) {
            match self.after_securing(transfer) {
                Some(Stage::Taken) => self.take(transfer),
                Some(next) => self.enter(transfer.id, next),
                None => {}
            }
        }
    }

    fn after_securing(&self, transfer: &Transfer) -> Option<Stage> {
        let is_held = self.transfers.held.as_ref() == Some(&transfer.stage);
        transfer.stage.after_securing().filter(|_| !is_held)
    }

    /// DEBUG HOLD-MOVES
    pub fn hold_transfers(&mut self, stage: Option<Stage>) {
        self.transfers.held = stage;
        self.transfers.checkpoint.0 += 1;
    }

    /// Ends a transfer, unless it is too late for this side to do so alone.
    pub fn abandon_transfer(&mut self, id: TransferId, why: String) {
        match self.stage(id) {
            Some(stage) if stage.is_before_offer() => self.enter(id, Stage::Failed(why)),
            Some(Stage::Offered) => self.enter(id, Stage::InDoubt),
            Some(Stage::Receiving | Stage::Flushing) => self.enter(id, Stage::Dropping(why)),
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
        let live = self.transfers.live.iter().filter(|it| it.stage.conceals());
        live.map(|it| &it.slots).chain(inherited.map(|it| &it.slots)).any(|it| it.contains(slot))
    }

    /// Whether a source may yet ask this shard for a verdict.
    pub(super) fn has_import(&self) -> bool {
        self.inherited.transfers.iter().any(|it| it.mark.is_import())
            || self.transfers.live.iter().any(|it| !it.is_export)
    }

    /// Whether this shard has offered the slot, or is about to.
    pub(super) fn is_offering(&self, slot: Slot) -> bool {
        let inherited = self.inherited.transfers.iter().filter(|it| !it.mark.is_import());
        let live = self.transfers.live.iter().filter(|it| it.is_export);
        live.map(|it| &it.slots).chain(inherited.map(|it| &it.slots)).any(|it| it.contains(slot))
    }

    /// The first of the slots that is being moved whole.
    pub(super) fn first_in_transfer(&self, slots: &SlotSet) -> Option<(Slot, &Transfer)> {
        let has_say = |it: &&Transfer| {
            it.stage.is_before_offer() || it.stage.withholds() || it.stage.conceals()
        };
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

    /// Turns the transfers with a primary to the replica that has replaced it.
    pub(super) fn redirect_transfers(&mut self, from: NodeId, to: NodeId) {
        for transfer in self.transfers.live.clone().iter().filter(|it| it.partner == from) {
            let side = if transfer.is_export { "target" } else { "source" };
            self.abandon_transfer(transfer.id, format!("the {side} was replaced"));
            self.request_save();
        }
        let live = self.transfers.live.iter_mut().map(|it| &mut it.partner);
        let inherited = self.inherited.transfers.iter_mut().map(|it| &mut it.partner);
        live.chain(inherited).filter(|partner| **partner == from).for_each(|it| *it = to);
    }

    /// The node that now leads the other shard, unless that was forgotten.
    pub fn partner_of(&self, transfer: &Transfer) -> Option<&ClusterNode> {
        self.nodes.get(&transfer.partner).map(|node| self.primary_of(node))
    }

    fn stage(&self, id: TransferId) -> Option<&Stage> {
        self.transfer(id).map(|transfer| &transfer.stage)
    }

    /// Returns whether the transfer was in the stage `from`.
    fn step(&mut self, id: TransferId, from: Stage, to: Stage) -> bool {
        let may = self.stage(id) == Some(&from);
        if may {
            self.enter(id, to);
        }
        may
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
            may_evict: false,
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
