//! The CLUSTER subcommands that change membership, slots and epochs. Each checks everything before
//! it changes anything.

use tracing::Level;

use super::Cluster;
use super::membership::BAN_DURATION;
use super::names::{Epoch, Host, NodeId, ShardId};
use super::node::{Address, ClusterNode};
use super::ownership::OpenSlot;
use crate::slot::{Slot, SlotSet};

/// The reasons for which a CLUSTER subcommand is refused, with Redis's error texts.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdminError {
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Slot {0} specified multiple times")]
    SlotRepeated(Slot),
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("I don't know about node {0}")]
    UnknownPartner(String),
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error("The specified node is not a master")]
    NotPrimary,
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    SlotHasKeys(Slot),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    NotAlone,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    NotEmpty,
    #[error("Can't forget my master!")]
    ForgetMyPrimary,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("A replica cannot own slots")]
    SlotsOnReplica,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnPrimary,
    #[error("I'm a replica but my master is unknown to me")]
    PrimaryUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryDown,
    #[error("This replica cannot take over while it is loading")]
    Loading,
    #[error("Slot migration can only be used on primary nodes.")]
    MoveOnReplica,
    #[error("Slot ranges in migrations overlap")]
    MovesOverlap,
    #[error("Requested slots span multiple shards")]
    SlotsSpanShards,
    #[error("Slots are not served by this node.")]
    SlotsNotMine,
    #[error("I am already migrating slot {0}.")]
    AlreadyMigrating(Slot),
    #[error("I am already importing slot {0}.")]
    AlreadyImporting(Slot),
    #[error("Slots are being manually migrated")]
    MigratingByHand,
    #[error("Slots are being manually imported")]
    ImportingByHand,
    #[error("Slot export in progress.")]
    ExportInProgress,
    #[error("Slot import in progress.")]
    ImportInProgress,
    #[error("Invalid node name: {0}")]
    InvalidNodeName(String),
    #[error("Unknown node name: {0}")]
    UnknownNodeName(String),
    #[error("Target node can not be this node.")]
    TargetIsMyself,
    #[error("Target node has failed.")]
    TargetHasFailed,
    #[error("This node has just restarted, and is not serving yet")]
    StillStarting,
    #[error("This move is known here already")]
    RepeatedMove,
    #[error("The cluster has used up its epochs")]
    NoEpochLeft,
}

/// The option of CLUSTER RESET.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ResetMode {
    /// Forgets the other nodes and all slots.
    Soft,
    /// Also takes a new id and starts the epochs again.
    Hard,
}

impl Cluster {
    /// CLUSTER MEET: starts a handshake with the node at this address.
    pub fn meet(&mut self, host: impl Into<Host>, port: u16, bus_port: u16) {
        self.start_handshake(Address { ip: Some(host.into()), port, other_port: 0, bus_port });
    }

    /// CLUSTER FORGET: removes the node, and bans it so that gossip does not bring it back.
    pub fn forget(&mut self, name: &[u8]) -> Result<(), AdminError> {
        let is_banned = NodeId::parse(name).is_some_and(|id| self.bans.contains_key(&id));
        match self.find(name).map(|node| node.id) {
            Ok(id) if id == self.my_id => return Err(AdminError::ForgetMyself),
            Ok(id) if self.me().primary() == Some(id) => return Err(AdminError::ForgetMyPrimary),
            Ok(id) => self.ban(id, BAN_DURATION),
            // The ban arrived by gossip before the operator's command did.
            Err(_) if is_banned => return Ok(()),
            Err(unknown) => return Err(unknown),
        }
        self.broadcast_pending = true;
        Ok(())
    }

    /// CLUSTER RESET: makes this node a lone primary without slots.
    pub fn reset(&mut self, reset: ResetMode) {
        if self.me().is_replica() {
            self.leave_shard();
        }
        self.write_pause = None;
        self.abort_imports("the target was reset");
        for id in self.peers_where(|_| true) {
            self.remove_node(id);
        }
        self.unassign_slots_of(self.my_id);
        self.bans.clear();
        self.state = Default::default();
        if reset == ResetMode::Hard {
            let id = NodeId::random(&mut self.rng);
            let shard = ShardId::random(&mut self.rng);
            let me = ClusterNode::new(id, shard, self.me().address.clone());
            self.my_id = id;
            self.nodes = [(id, me)].into();
            self.current_epoch = Epoch(0);
            self.last_vote_epoch = Epoch(0);
            self.describe_myself();
        }
        self.log(Level::INFO, format!("Reset: this node is now alone, as {}", self.my_id));
    }

    /// CLUSTER ADDSLOTS and ADDSLOTSRANGE.
    pub fn add_slots(&mut self, slots: impl Iterator<Item = Slot>) -> Result<(), AdminError> {
        let slots = self.distinct(slots, false, AdminError::SlotBusy)?;
        if self.me().is_replica() {
            return Err(AdminError::SlotsOnReplica);
        }
        self.assign(&slots, Some(self.my_id));
        self.broadcast_pending = true;
        Ok(())
    }

    /// CLUSTER DELSLOTS: unassigns the slots in this node's view only, whoever owns them.
    pub fn delete_slots(&mut self, slots: impl Iterator<Item = Slot>) -> Result<(), AdminError> {
        let slots = self.distinct(slots, true, AdminError::SlotUnassigned)?;
        self.open_slots.retain(|&slot, _| !slots.contains(slot));
        self.assign(&slots, None);
        self.request_save();
        Ok(())
    }

    /// CLUSTER FLUSHSLOTS: unassigns this node's own slots.
    pub fn flush_slots(&mut self) {
        self.assign(&self.me().slots.clone(), None);
    }

    /// Collects slots that must each be named once, and must all be `assigned` or all be
    /// unassigned.
    fn distinct(
        &self,
        slots: impl Iterator<Item = Slot>,
        assigned: bool,
        otherwise: fn(Slot) -> AdminError,
    ) -> Result<SlotSet, AdminError> {
        let mut set = SlotSet::default();
        for slot in slots {
            if self.owner(slot).is_some() != assigned {
                return Err(otherwise(slot));
            }
            if !set.insert(slot) {
                return Err(AdminError::SlotRepeated(slot));
            }
        }
        Ok(set)
    }

    /// CLUSTER SET-CONFIG-EPOCH.
    pub fn set_config_epoch(&mut self, epoch: Epoch) -> Result<(), AdminError> {
        if self.nodes.len() > 1 {
            return Err(AdminError::NotAlone);
        }
        if self.me().epoch != Epoch(0) {
            return Err(AdminError::EpochAlreadySet);
        }
        self.me_mut().epoch = epoch;
        self.observe_epoch(epoch);
        self.request_save();
        Ok(())
    }

    /// CLUSTER BUMPEPOCH: takes a new config epoch unless ours is the greatest already. Returns
    /// whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let is_greatest = self.me().epoch == self.current_epoch && self.current_epoch != Epoch(0);
        !is_greatest && self.bump_epoch_above(self.current_epoch)
    }

    /// Fails if the slot is in a whole-slot move, during which SETSLOT must leave it alone.
    pub fn check_not_in_slot_move(&self, slot: Slot) -> Result<(), AdminError> {
        match self.first_in_slot_move(&slot.into()) {
            Some((_, slot_move)) if slot_move.is_export => Err(AdminError::ExportInProgress),
            Some(_) => Err(AdminError::ImportInProgress),
            None => Ok(()),
        }
    }

    /// CLUSTER SETSLOT MIGRATING.
    pub fn set_migrating(&mut self, slot: Slot, target: &[u8]) -> Result<(), AdminError> {
        if !self.me().slots.contains(slot) {
            return Err(AdminError::NotOwner(slot));
        }
        let target = self.find_primary(target, AdminError::UnknownPartner)?;
        self.set_open(slot, Some(OpenSlot::MigratingTo(target)));
        Ok(())
    }

    /// CLUSTER SETSLOT IMPORTING.
    pub fn set_importing(&mut self, slot: Slot, source: &[u8]) -> Result<(), AdminError> {
        if self.me().slots.contains(slot) {
            return Err(AdminError::AlreadyOwner(slot));
        }
        let source = self.find_primary(source, AdminError::UnknownPartner)?;
        self.set_open(slot, Some(OpenSlot::ImportingFrom(source)));
        Ok(())
    }

    /// CLUSTER SETSLOT STABLE.
    pub fn set_stable(&mut self, slot: Slot) {
        self.set_open(slot, None);
    }

    /// CLUSTER SETSLOT NODE. `has_keys` tells whether this node holds any key in the slot.
    pub fn set_owner(
        &mut self,
        slot: Slot,
        owner: &[u8],
        has_keys: bool,
    ) -> Result<(), AdminError> {
        let owner = self.find_primary(owner, AdminError::UnknownNode)?;
        let is_mine = self.me().slots.contains(slot);
        if is_mine && has_keys && owner != self.my_id {
            return Err(AdminError::SlotHasKeys(slot));
        }
        if is_mine && !has_keys {
            self.set_open(slot, None);
        }
        if self.nodes[&owner].slots.contains(slot) {
            return Ok(());
        }
        let was_open = self.open_slots.contains_key(&slot);
        self.assign(&slot.into(), Some(owner));
        self.request_save();
        if owner != self.my_id {
            self.unconfirmed.insert(slot);
            if is_mine && !self.me().is_voter() {
                self.follow_last_slot(owner, false);
            }
            return Ok(());
        }
        if was_open {
            self.bump_epoch();
            self.defend_slot(slot);
        }
        self.broadcast_pending = true;
        Ok(())
    }

    /// Sets or clears the slot's MIGRATING or IMPORTING state.
    pub(super) fn set_open(&mut self, slot: Slot, open: Option<OpenSlot>) {
        let before = match open {
            Some(open) => self.open_slots.insert(slot, open),
            None => self.open_slots.remove(&slot),
        };
        if before != open {
            self.route_changes.changed.insert(slot);
            self.request_save();
        }
    }

    /// Looks a node up by the id that a client gave.
    pub fn find(&self, name: &[u8]) -> Result<&ClusterNode, AdminError> {
        let node = NodeId::parse(name).and_then(|id| self.nodes.get(&id));
        node.ok_or_else(|| AdminError::UnknownNode(String::from_utf8_lossy(name).into()))
    }

    /// Looks a primary up by its id. `unknown` makes the error, whose text varies by command.
    pub fn find_primary(
        &self,
        name: &[u8],
        unknown: fn(String) -> AdminError,
    ) -> Result<NodeId, AdminError> {
        let node = self.find_member(name, unknown)?;
        if node.is_replica() { Err(AdminError::TargetIsReplica) } else { Ok(node.id) }
    }

    /// Looks a node up by its id, leaving out handshakes, whose ids are only placeholders.
    pub(super) fn find_member(
        &self,
        name: &[u8],
        unknown: fn(String) -> AdminError,
    ) -> Result<&ClusterNode, AdminError> {
        match self.find(name) {
            Ok(node) if node.is_member() => Ok(node),
            _ => Err(unknown(String::from_utf8_lossy(name).into())),
        }
    }
}
