//! Reads `nodes.conf`, as Evenkeel, Redis or Valkey wrote it.

use std::collections::BTreeMap;

use super::line::{LineError, NodeLine, OpenSlotField, invalid, parse_slot_range};
use crate::cluster::message::NodeFlags;
use crate::cluster::names::{Epoch, Host, NodeId, NodeName, ShardId};
use crate::cluster::node::{Address, ClusterNode, Health, Role, Trust};
use crate::cluster::open_slots::UnfinishedMoves;
use crate::cluster::ownership::OpenSlot;
use crate::cluster::proof::SecretKey;
use crate::cluster::slot_defence::DefendedSlots;
use crate::cluster::slot_move::MoveRecord;
use crate::slot::{Slot, SlotSet};
use crate::util::time::UnixMillis;

/// What a node remembers across a restart.
pub struct SavedState {
    pub(in crate::cluster) my_id: NodeId,
    pub(in crate::cluster) nodes: BTreeMap<NodeId, ClusterNode>,
    pub(in crate::cluster) open_slots: BTreeMap<Slot, OpenSlot>,
    pub(in crate::cluster) primary_open_slots: UnfinishedMoves,
    pub(in crate::cluster) slot_moves: Vec<MoveRecord>,
    pub(in crate::cluster) unconfirmed: SlotSet,
    pub(in crate::cluster) current_epoch: Epoch,
    pub(in crate::cluster) last_vote_epoch: Epoch,
    pub(in crate::cluster) uses_leases: bool,
}

/// Why `nodes.conf` cannot be used, and at which line.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct ParseError {
    line: usize,
    cause: Cause,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Line(#[from] LineError),
    /// The message does not quote the value, which is secret.
    #[error("invalid busKey")]
    InvalidKey,
    #[error("node {0} is listed twice")]
    RepeatedNode(NodeId),
    #[error("slot {0} already has an owner")]
    RepeatedSlot(Slot),
    #[error("a second node is marked as myself")]
    RepeatedMyself,
    #[error("this node is a replica, yet has slots")]
    ReplicaWithSlots,
    #[error("slot {0} is moving to or from a node that is not listed")]
    UnknownPartner(Slot),
    #[error("the variable {0:?} has no value")]
    NoValue(String),
    #[error("the file ends without a node marked as myself")]
    NoMyself,
    #[error("the file ends without its line of vars, so it was cut short")]
    NoVars,
}

impl SavedState {
    /// Returns the state of a new node, which has a random id and knows no other node.
    pub(in crate::cluster) fn lone_node(rng: &mut fastrand::Rng) -> SavedState {
        let me = ClusterNode::new(NodeId::random(rng), ShardId::random(rng), Address::default());
        SavedState::of(me.id, [(me.id, me)].into())
    }

    fn of(my_id: NodeId, nodes: BTreeMap<NodeId, ClusterNode>) -> SavedState {
        SavedState {
            my_id,
            current_epoch: nodes.values().map(|node| node.epoch).max().unwrap_or_default(),
            nodes,
            open_slots: BTreeMap::new(),
            primary_open_slots: UnfinishedMoves::default(),
            slot_moves: Vec::new(),
            unconfirmed: SlotSet::default(),
            last_vote_epoch: Epoch(0),
            uses_leases: false,
        }
    }

    /// Parses the text of `nodes.conf`. Returns `None` for a blank file, which stands for a new
    /// node.
    pub fn parse(text: &str) -> Result<Option<SavedState>, ParseError> {
        let at = |line| move |cause| ParseError { line, cause };
        let mut listing = Listing::default();
        let mut vars = None;
        let mut last_line = 0;
        for (line, content) in (1..).zip(text.lines()) {
            match content.split_ascii_whitespace().collect::<Vec<_>>().as_slice() {
                [] => continue,
                ["vars", pairs @ ..] => vars = Some((line, pairs.to_vec())),
                _ => listing.add_node(line, content).map_err(at(line))?,
            }
            last_line = line;
        }
        if last_line == 0 {
            return Ok(None);
        }
        let (my_line, my_id) = listing.myself.ok_or(Cause::NoMyself).map_err(at(last_line))?;
        let (vars_line, vars) = vars.ok_or(Cause::NoVars).map_err(at(last_line))?;
        let mut saved = SavedState::of(my_id, listing.nodes);
        saved.link_replicas();
        saved.set_open_slots(listing.open_slots).map_err(at(my_line))?;
        for pair in vars.chunks(2) {
            saved.set_variable(pair).map_err(at(vars_line))?;
        }
        Ok(Some(saved))
    }

    /// Marks the primaries that have a replica, and clears each replica's primary that is not
    /// listed.
    fn link_replicas(&mut self) {
        let listed: Vec<NodeId> = self.nodes.keys().copied().collect();
        let primaries: Vec<NodeId> = self.nodes.values().filter_map(ClusterNode::primary).collect();
        for node in self.nodes.values_mut() {
            node.may_receive_replica = primaries.contains(&node.id);
            if node.primary().is_some_and(|id| id == node.id || listed.binary_search(&id).is_err())
            {
                node.role = Role::Replica(None);
            }
        }
    }

    fn set_open_slots(&mut self, open_slots: Vec<(Slot, OpenSlot)>) -> Result<(), Cause> {
        for (slot, open) in open_slots {
            if !self.nodes.contains_key(&open.partner()) {
                return Err(Cause::UnknownPartner(slot));
            }
            // Redis leaves the mark on a slot that has changed hands, where it has no effect.
            let me = &self.nodes[&self.my_id];
            if me.is_replica() {
                // A Valkey replica lists its primary's open slots.
                self.primary_open_slots.open.insert(slot, open);
            } else if me.slots.contains(slot) == matches!(open, OpenSlot::MigratingTo(_)) {
                self.open_slots.insert(slot, open);
            }
        }
        Ok(())
    }

    /// Applies one name and value from the line of `vars`. An unknown name is skipped.
    fn set_variable(&mut self, pair: &[&str]) -> Result<(), Cause> {
        let &[name, value] = pair else { return Err(Cause::NoValue(pair.concat())) };
        let mine = &self.nodes[&self.my_id].slots;
        match name {
            "currentEpoch" => self.current_epoch = self.current_epoch.max(epoch(value)?),
            "lastVoteEpoch" => self.last_vote_epoch = epoch(value)?,
            "unconfirmedSlots" => self.unconfirmed = &slot_list(value)? - mine,
            "inherited" if self.nodes[&self.my_id].is_replica() => {
                self.primary_open_slots =
                    UnfinishedMoves::parse(value.as_bytes()).ok_or(invalid("open slots", value))?;
            }
            "transfer" => {
                self.slot_moves.push(MoveRecord::parse(value).ok_or(invalid("transfer", value))?)
            }
            "leases" => self.uses_leases = true,
            "votedFor" => {
                if let Some(peer) = self.nodes.get_mut(&node_id(value)?) {
                    peer.promises.voted_for_at = Some(UnixMillis(0));
                }
            }
            "busKey" => {
                let (peer, key) = value.split_once(':').ok_or(Cause::InvalidKey)?;
                let key = SecretKey::from_hex(key).ok_or(Cause::InvalidKey)?;
                if let Some(peer) = self.nodes.get_mut(&node_id(peer)?) {
                    peer.trust = Trust::SecretKey(key);
                }
            }
            "readmitted" => {
                if let Some(peer) = self.nodes.get_mut(&node_id(value)?) {
                    peer.trust = Trust::Readmitted;
                }
            }
            "callsFrom" => {
                let (peer, ip) = value.split_once(':').ok_or(invalid("address", value))?;
                let ip = ip.parse().map_err(|_| invalid("address", value))?;
                if let Some(peer) = self.nodes.get_mut(&node_id(peer)?) {
                    peer.calls_from = Some(ip);
                }
            }
            "handover" => {
                let (peer, slots) = value.split_once(':').ok_or(invalid("handover", value))?;
                let slots = &slot_list(slots)? & mine;
                if let Some(peer) = self.nodes.get_mut(&node_id(peer)?) {
                    peer.defended = Some(DefendedSlots::of(slots));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

impl UnfinishedMoves {
    /// Parses the comma-separated list that `Display` writes.
    pub fn parse(word: &[u8]) -> Option<UnfinishedMoves> {
        let mut slots = UnfinishedMoves::default();
        for part in str::from_utf8(word).ok()?.split_terminator(',') {
            if let Some(field) = OpenSlotField::parse(part) {
                slots.open.insert(field.slot, open_slot(&field).ok()?);
            } else if let Some(record) = MoveRecord::parse(part) {
                slots.slot_moves.push(record);
            } else {
                slots.defended |= &slot_list(part).ok()?;
            }
        }
        Some(slots)
    }
}

/// The node lines read so far.
#[derive(Default)]
struct Listing {
    nodes: BTreeMap<NodeId, ClusterNode>,
    /// This node's id, and the number of its line.
    myself: Option<(usize, NodeId)>,
    assigned: SlotSet,
    open_slots: Vec<(Slot, OpenSlot)>,
}

impl Listing {
    fn add_node(&mut self, line_number: usize, text: &str) -> Result<(), Cause> {
        let line = NodeLine::parse(text)?;
        let mut node = node_at_address(&line)?;
        if let Some(name) = line.unknown_flag {
            return Err(invalid("flag", name).into());
        }
        let primary = line.primary.map(node_id).transpose()?;
        if line.is_replica() {
            // The epoch on a replica's line is its primary's.
            node.role = Role::Replica(primary);
        } else {
            node.epoch = Epoch(line.config_epoch);
        }
        node.no_failover = line.flags.contains(NodeFlags::NO_FAILOVER);
        if line.is_myself() {
            if node.is_replica() && !line.slot_ranges.is_empty() {
                return Err(Cause::ReplicaWithSlots);
            }
            if self.myself.replace((line_number, node.id)).is_some() {
                return Err(Cause::RepeatedMyself);
            }
        } else if line.has_failed() {
            // Any election that the failure began is long over, so its first answer clears it.
            node.health = Health::Failed(UnixMillis(0));
        }
        for field in &line.open_slots {
            self.open_slots.push((field.slot, open_slot(field)?));
        }
        for range in &line.slot_ranges {
            for slot in range.start().through(*range.end()) {
                if !self.assigned.insert(slot) {
                    return Err(Cause::RepeatedSlot(slot));
                }
                node.slots.insert(slot);
            }
        }
        match self.nodes.insert(node.id, node) {
            Some(duplicate) => Err(Cause::RepeatedNode(duplicate.id)),
            None => Ok(()),
        }
    }
}

/// Returns a node with the id, the address, the hostname and the `field=value` parts of a line.
fn node_at_address(line: &NodeLine<'_>) -> Result<ClusterNode, LineError> {
    let NodeLine { location, port, bus_port, .. } = *line;
    let id = node_id(line.id)?;
    let ip = match line.ip {
        "" => None,
        ip => Some(Host::parse(ip.as_bytes()).ok_or(invalid("address", location))?),
    };
    let address = Address { ip, port, other_port: 0, bus_port };
    let mut parts = location.split(',').skip(1);
    let mut node = ClusterNode::new(id, ShardId::named_after(id), address);
    node.is_address_confirmed = false;
    if let Some(hostname) = parts.next().filter(|hostname| !hostname.is_empty()) {
        let host = Host::parse(hostname.as_bytes());
        node.hostname = Some(host.ok_or(invalid("hostname", hostname))?);
    }
    for part in parts {
        let port = |text: &str| text.parse::<u16>().map_err(|_| invalid("port", text));
        let if_any = |port| if port == 0 { None } else { Some(port) };
        match part.split_once('=').ok_or(invalid("field", part))? {
            ("shard-id", shard) => {
                node.shard = ShardId::parse(shard.as_bytes()).ok_or(invalid("shard id", shard))?;
            }
            ("nodename", name) => node.name = NodeName::parse(name.as_bytes()),
            ("tls-port", text) => node.address.other_port = port(text)?,
            ("tcp-port", text) => {
                let first = std::mem::replace(&mut node.address.port, port(text)?);
                if !location.contains(",tls-port=") {
                    node.address.other_port = first;
                }
            }
            ("client-ipv4", ip) => node.client_address.ipv4 = Host::parse(ip.as_bytes()),
            ("client-ipv6", ip) => node.client_address.ipv6 = Host::parse(ip.as_bytes()),
            ("client-tcp-port", text) => node.client_address.port = if_any(port(text)?),
            ("client-tls-port", text) => node.client_address.tls_port = if_any(port(text)?),
            _ => {}
        }
    }
    Ok(node)
}

fn open_slot(field: &OpenSlotField<'_>) -> Result<OpenSlot, LineError> {
    let partner = node_id(field.partner).map_err(|_| invalid("open slot", field.text))?;
    if field.is_importing {
        Ok(OpenSlot::ImportingFrom(partner))
    } else {
        Ok(OpenSlot::MigratingTo(partner))
    }
}

/// Parses slots and ranges with commas between them.
fn slot_list(text: &str) -> Result<SlotSet, LineError> {
    let ranges = text.split(',').map(parse_slot_range).collect::<Result<Vec<_>, _>>()?;
    Ok(ranges.iter().flat_map(|range| range.start().through(*range.end())).collect())
}

fn node_id(text: &str) -> Result<NodeId, LineError> {
    NodeId::parse(text.as_bytes()).ok_or(invalid("node id", text))
}

fn epoch(text: &str) -> Result<Epoch, LineError> {
    text.parse().map(Epoch).map_err(|_| invalid("epoch", text))
}
