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

mod record;
mod source;
mod stage;
mod target;

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tracing::Level;

use self::record::MoveMark;
pub(super) use self::record::MoveRecord;
pub use self::stage::{MoveOutcome, MoveStage};
use super::Cluster;
use super::names::NodeId;
use super::node::ClusterNode;
use crate::slot::{Slot, SlotRanges, SlotSet};
use crate::util::time::UnixMillis;

/// The number of finished moves that are kept for reporting.
const MAX_FINISHED_MOVES: usize = 1000;

/// The whole-slot moves that this node takes part in, or took part in.
#[derive(Default)]
pub(super) struct SlotMoves {
    active: Vec<SlotMove>,
    /// The finished moves, newest first. As sets, their slots would add up to megabytes.
    finished: VecDeque<SlotMove<SlotRanges>>,
    /// The checkpoint of the latest change of stage.
    checkpoint: MoveCheckpoint,
    /// The number of moves that have begun.
    begun: u64,
    /// A stage that no move gets past, for tests.
    held: Option<MoveStage>,
}

/// One whole-slot move, as its source or its target sees it.
#[derive(Clone)]
pub struct SlotMove<Slots = SlotSet> {
    pub id: SlotMoveId,
    /// Whether this node is the source.
    pub is_export: bool,
    /// The primary of the other shard.
    pub partner: NodeId,
    pub slots: Slots,
    pub stage: MoveStage,
    pub created: UnixMillis,
    pub updated: UnixMillis,
    /// Whether the user has allowed the target of this export to evict keys to make room.
    pub may_evict: bool,
    pub stats: Arc<MoveStats>,
    /// The checkpoint at which it entered its stage.
    since: MoveCheckpoint,
    /// Its position in the order in which moves began.
    number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SlotMoveId(NodeId);

/// A count of the changes of stage, by which the driver says what has become durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct MoveCheckpoint(u64);

/// The driver's measurements of a move. The state machine never reads them.
#[derive(Default)]
pub struct MoveStats {
    pub total_bytes: AtomicU64,
    pub moved_bytes: AtomicU64,
    pub waiting_bytes: AtomicU64,
    pub pause_micros: AtomicU64,
}

impl<Slots> SlotMove<Slots> {
    /// Returns a copy that has its slots in another form.
    fn converted<Other: for<'a> From<&'a Slots>>(&self) -> SlotMove<Other> {
        SlotMove {
            id: self.id,
            is_export: self.is_export,
            partner: self.partner,
            slots: Other::from(&self.slots),
            stage: self.stage.clone(),
            created: self.created,
            updated: self.updated,
            may_evict: self.may_evict,
            stats: self.stats.clone(),
            since: self.since,
            number: self.number,
        }
    }
}

impl Cluster {
    /// Returns a copy of a move that is under way or remembered.
    pub fn slot_move(&self, id: SlotMoveId) -> Option<SlotMove> {
        let SlotMoves { active, finished, .. } = &self.slot_moves;
        match active.iter().find(|slot_move| slot_move.id == id) {
            Some(slot_move) => Some(slot_move.clone()),
            None => finished.iter().find(|slot_move| slot_move.id == id).map(SlotMove::converted),
        }
    }

    pub fn active_slot_moves(&self) -> &[SlotMove] {
        &self.slot_moves.active
    }

    /// Returns the moves that are under way or remembered, newest first.
    pub fn all_slot_moves(&self) -> Vec<SlotMove<SlotRanges>> {
        self.recent_slot_moves(MAX_FINISHED_MOVES)
    }

    /// Returns the moves that are under way and the last few that ended, newest first.
    pub fn recent_slot_moves(&self, ended: usize) -> Vec<SlotMove<SlotRanges>> {
        let SlotMoves { active, finished, .. } = &self.slot_moves;
        let mut recent: Vec<_> = active.iter().map(SlotMove::converted).collect();
        recent.extend(finished.iter().take(ended).cloned());
        recent.sort_by_key(|slot_move| std::cmp::Reverse(slot_move.number));
        recent
    }

    pub fn checkpoint(&self) -> MoveCheckpoint {
        self.slot_moves.checkpoint
    }

    /// Returns whether a move waits for [`Cluster::mark_durable`].
    pub fn awaits_durability(&self) -> bool {
        self.slot_moves.active.iter().any(|slot_move| self.next_once_durable(slot_move).is_some())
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
            node.has_failed() && !self.is_out_of_touch() && !self.is_candidate(node)
        };
        self.peers().filter(move |node| {
            node.primary().is_some_and(is_ours) && !is_gone(node) && may_have_data(node)
        })
    }

    /// Advances the moves that waited for `checkpoint`. The driver calls this once `nodes.conf`,
    /// the open slots and the data, as they were then, are on this node's disk and on its replicas.
    pub fn mark_durable(&mut self, checkpoint: MoveCheckpoint) {
        for slot_move in &self.slot_moves.active.clone() {
            if slot_move.since > checkpoint {
                continue;
            }
            match self.next_once_durable(slot_move) {
                Some(MoveStage::Taken) => self.take_ownership(slot_move),
                Some(next) => self.enter_stage(slot_move.id, next),
                None => {}
            }
        }
    }

    fn next_once_durable(&self, slot_move: &SlotMove) -> Option<MoveStage> {
        if self.slot_moves.held.as_ref() == Some(&slot_move.stage) {
            return None;
        }
        slot_move.stage.next_once_durable()
    }

    /// DEBUG HOLD-MOVES: stops every move at this stage, or lets them go on.
    pub fn hold_slot_moves(&mut self, stage: Option<MoveStage>) {
        self.slot_moves.held = stage;
        self.slot_moves.checkpoint.0 += 1;
    }

    /// Ends a move, unless it is too late for this side to do so alone.
    pub fn abandon_slot_move(&mut self, id: SlotMoveId, why: String) {
        match self.stage_of(id) {
            Some(stage) if stage.is_before_offer() => self.enter_stage(id, MoveStage::Failed(why)),
            Some(MoveStage::Offered) => self.enter_stage(id, MoveStage::InDoubt),
            Some(MoveStage::Receiving | MoveStage::Flushing) => {
                self.enter_stage(id, MoveStage::Dropping(why))
            }
            _ => {}
        }
    }

    /// Returns whether the slot is offered to a target, so that requests for it must wait.
    pub(super) fn is_withheld(&self, slot: Slot) -> bool {
        self.slot_moves
            .active
            .iter()
            .any(|slot_move| slot_move.stage.awaits_outcome() && slot_move.slots.contains(slot))
    }

    /// Returns whether this shard may have keys of the slot that are not its own yet.
    pub fn is_receiving(&self, slot: Slot) -> bool {
        let is_own = |slot_move: &SlotMove| {
            slot_move.stage.holds_unowned_keys() && slot_move.slots.contains(slot)
        };
        let is_primarys =
            |record: &MoveRecord| record.mark.is_import() && record.slots.contains(slot);
        self.slot_moves.active.iter().any(is_own)
            || self.primary_open_slots.slot_moves.iter().any(is_primarys)
    }

    /// Returns whether a source may yet ask this shard for the outcome of a move.
    pub(super) fn has_import(&self) -> bool {
        self.primary_open_slots.slot_moves.iter().any(|record| record.mark.is_import())
            || self.slot_moves.active.iter().any(|slot_move| !slot_move.is_export)
    }

    /// Returns whether this shard has offered the slot, or is about to.
    pub(super) fn is_offering(&self, slot: Slot) -> bool {
        let is_own = |slot_move: &SlotMove| slot_move.is_export && slot_move.slots.contains(slot);
        let is_primarys =
            |record: &MoveRecord| !record.mark.is_import() && record.slots.contains(slot);
        self.slot_moves.active.iter().any(is_own)
            || self.primary_open_slots.slot_moves.iter().any(is_primarys)
    }

    /// Returns the first of the slots that is in a whole-slot move, with that move.
    pub(super) fn first_in_slot_move(&self, slots: &SlotSet) -> Option<(Slot, &SlotMove)> {
        let is_undecided = |slot_move: &&SlotMove| {
            slot_move.stage.is_before_offer()
                || slot_move.stage.awaits_outcome()
                || slot_move.stage.holds_unowned_keys()
        };
        let mut active = self.slot_moves.active.iter().filter(is_undecided);
        active.find_map(|slot_move| Some(((&slot_move.slots & slots).iter().next()?, slot_move)))
    }

    /// Advances or fails the moves after changes to the slot map, the members and this node's role.
    pub(super) fn update_slot_moves(&mut self) {
        for slot_move in self.slot_moves.active.clone() {
            if slot_move.is_export {
                self.update_export(&slot_move);
            } else {
                self.update_import(&slot_move);
            }
        }
    }

    /// Points the moves with the primary `from` at the replica `to`, which has replaced it.
    pub(super) fn redirect_slot_moves(&mut self, from: NodeId, to: NodeId) {
        for slot_move in self.slot_moves.active.clone() {
            if slot_move.partner != from {
                continue;
            }
            let side = if slot_move.is_export { "target" } else { "source" };
            self.abandon_slot_move(slot_move.id, format!("the {side} was replaced"));
            self.request_save();
        }
        let own = self.slot_moves.active.iter_mut().map(|slot_move| &mut slot_move.partner);
        let recorded =
            self.primary_open_slots.slot_moves.iter_mut().map(|record| &mut record.partner);
        for partner in own.chain(recorded) {
            if *partner == from {
                *partner = to;
            }
        }
    }

    /// Returns the current primary of the other shard, unless that node was forgotten.
    pub fn partner_of(&self, slot_move: &SlotMove) -> Option<&ClusterNode> {
        self.nodes.get(&slot_move.partner).map(|node| self.primary_of(node))
    }

    fn stage_of(&self, id: SlotMoveId) -> Option<&MoveStage> {
        let SlotMoves { active, finished, .. } = &self.slot_moves;
        let active = active.iter().map(|slot_move| (slot_move.id, &slot_move.stage));
        let finished = finished.iter().map(|slot_move| (slot_move.id, &slot_move.stage));
        active.chain(finished).find(|(other, _)| *other == id).map(|(_, stage)| stage)
    }

    /// Enters the stage `to` if the move is in the stage `from`, and returns whether it was.
    fn advance_stage(&mut self, id: SlotMoveId, from: MoveStage, to: MoveStage) -> bool {
        if self.stage_of(id) != Some(&from) {
            return false;
        }
        self.enter_stage(id, to);
        true
    }

    fn add_slot_move(&mut self, id: SlotMoveId, partner: NodeId, slots: SlotSet, stage: MoveStage) {
        let is_export = matches!(stage, MoveStage::Connecting | MoveStage::InDoubt);
        self.slot_moves.begun += 1;
        let since = self.checkpoint();
        self.slot_moves.finished.retain(|slot_move| slot_move.id != id);
        self.slot_moves.active.push(SlotMove {
            id,
            is_export,
            partner,
            slots,
            stage: MoveStage::Connecting,
            created: self.now,
            updated: self.now,
            may_evict: false,
            stats: Arc::default(),
            since,
            number: self.slot_moves.begun,
        });
        self.enter_stage(id, stage);
    }

    /// Changes a move's stage, with the routing, saving and logging that follow. All changes of
    /// stage go through here.
    fn enter_stage(&mut self, id: SlotMoveId, stage: MoveStage) {
        let SlotMoves { active, finished, checkpoint, .. } = &mut self.slot_moves;
        let Some(index) = active.iter().position(|slot_move| slot_move.id == id) else { return };
        let slot_move = &mut active[index];
        checkpoint.0 += 1;
        let old = std::mem::replace(&mut slot_move.stage, stage.clone());
        slot_move.since = *checkpoint;
        slot_move.updated = self.now;
        let slots = slot_move.slots.clone();
        let partner = slot_move.partner;
        let way = if slot_move.is_export { "to" } else { "from" };
        if stage.has_ended() {
            finished.push_front(active.remove(index).converted());
            finished.truncate(MAX_FINISHED_MOVES);
        }
        let routing = |stage: &MoveStage| (stage.awaits_outcome(), stage.holds_unowned_keys());
        if routing(&old) != routing(&stage) {
            self.route_changes.changed |= &slots;
        }
        if matches!(stage, MoveStage::Dropping(_) | MoveStage::Revoking(_)) {
            self.route_changes.changed |= &slots;
            self.route_changes.lost |= &(&slots - &self.me().slots);
        }
        if MoveMark::saved(&old) != MoveMark::saved(&stage) {
            self.request_save();
        }
        let (level, news) = match &stage {
            MoveStage::Connecting | MoveStage::Receiving => (Level::INFO, "has begun".into()),
            MoveStage::InDoubt => {
                (Level::WARN, "is in doubt, so they wait until that node answers".into())
            }
            MoveStage::Succeeded => (Level::INFO, "is done".into()),
            MoveStage::Cancelled => (Level::INFO, "was cancelled".into()),
            MoveStage::Failed(why) => (Level::WARN, format!("has failed: {why}")),
            _ => return,
        };
        self.log(level, format!("The move of slots {slots:?} {way} node {partner} {news}"));
    }
}

impl SlotMoveId {
    pub fn parse(text: &[u8]) -> Option<SlotMoveId> {
        NodeId::parse(text).map(SlotMoveId)
    }
}

impl fmt::Display for SlotMoveId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
