//! What one node's CLUSTER NODES says.

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use crate::admin::connection::Connection;
use crate::admin::{Result, fail, slots};
use crate::cluster::{NodeId, NodeLine};
use crate::config::is_host_name;
use crate::slot::{Slot, SlotSet};

/// One node's view of its cluster.
#[derive(Clone)]
pub struct ClusterView {
    /// One row for each node, with the node itself first. Nodes that are still in their handshake
    /// are left out.
    pub rows: Vec<NodeRow>,
}

/// One line of CLUSTER NODES.
#[derive(Clone)]
pub struct NodeRow {
    pub id: String,
    /// The node's address, if it has one. A node that has met no other may not know its own.
    pub address: Option<SocketAddr>,
    /// The host name and the port, if it announces a name. `address` is then what that resolves to.
    pub host_name: Option<(String, u16)>,
    /// Whether the line has something else in place of the address, as Valkey's has for Redis 8.
    pub is_address_garbled: bool,
    pub bus_port: u16,
    pub is_replica: bool,
    /// The id of its primary, if it is a replica.
    pub primary: Option<String>,
    pub has_failed: bool,
    /// Whether the node whose view this is has a link to it.
    pub is_connected: bool,
    pub epoch: u64,
    /// The node's slots. They are not a bitmap, since a topology holds a row for every pair of
    /// nodes.
    ranges: Vec<RangeInclusive<Slot>>,
    /// The slots that are migrating or importing, which a node lists only in its own row.
    pub marks: Vec<OpenSlotMark>,
}

/// A slot that one side of a classic move has open.
#[derive(Clone)]
pub struct OpenSlotMark {
    pub slot: Slot,
    pub is_importing: bool,
    /// The id of the node on the other side.
    pub partner: String,
}

impl ClusterView {
    /// Reads a node's view, and waits if the node is loading.
    pub async fn fetch(connection: &mut Connection) -> Result<ClusterView> {
        let text = connection.call(&["CLUSTER", "NODES"]).await?.text();
        ClusterView::read(connection, &text).await
    }

    /// Reads a node's view, and fails if the node is loading.
    pub async fn fetch_now(connection: &mut Connection) -> Result<ClusterView> {
        let text = connection.call_now(&["CLUSTER", "NODES"]).await?.text();
        ClusterView::read(connection, &text).await
    }

    async fn read(connection: &Connection, text: &str) -> Result<ClusterView> {
        let Some(mut view) = ClusterView::parse(text) else {
            fail!("cannot read CLUSTER NODES of {}", connection.address)
        };
        for row in &mut view.rows {
            if let Some((name, port)) = &row.host_name {
                row.address = connection.resolve(name, *port).await;
            }
        }
        Ok(view)
    }

    pub fn parse(text: &str) -> Option<ClusterView> {
        let mut myself = None;
        let mut others = Vec::new();
        for line in text.lines() {
            let line = NodeLine::parse(line).ok()?;
            if line.is_myself() {
                myself = Some(NodeRow::from(line));
            } else if !line.is_in_handshake() {
                others.push(NodeRow::from(line));
            }
        }
        others.insert(0, myself?);
        Some(ClusterView { rows: others })
    }

    /// Returns the node's own row.
    pub fn me(&self) -> &NodeRow {
        &self.rows[0]
    }

    pub fn row(&self, id: &str) -> Option<&NodeRow> {
        self.rows.iter().find(|row| row.id == id)
    }

    pub fn knows(&self, id: &str) -> bool {
        self.row(id).is_some()
    }

    pub fn slots_of(&self, id: &str) -> SlotSet {
        self.row(id).map(NodeRow::slots).unwrap_or_default()
    }

    pub fn has_replica(&self, replica: &str, primary: &str) -> bool {
        self.row(replica).is_some_and(|row| row.primary.as_deref() == Some(primary))
    }
}

impl From<NodeLine<'_>> for NodeRow {
    fn from(line: NodeLine<'_>) -> NodeRow {
        let address = match line.ip.parse() {
            Ok(ip) if line.has_address() => Some(SocketAddr::new(ip, line.port)),
            _ => None,
        };
        // Valkey takes the internal secret of a Redis 8 node for its address. That has the form of
        // an id, and must not be sent to a name server.
        let is_address_garbled = NodeId::parse(line.ip.as_bytes()).is_some();
        let has_name = line.has_address() && is_host_name(line.ip) && !is_address_garbled;
        let host_name = has_name.then(|| (line.ip.into(), line.port));
        let marks = line.open_slots.iter().map(|open| OpenSlotMark {
            slot: open.slot,
            is_importing: open.is_importing,
            partner: open.partner.into(),
        });
        NodeRow {
            id: line.id.into(),
            address,
            host_name,
            is_address_garbled,
            bus_port: line.bus_port,
            is_replica: line.is_replica(),
            primary: line.primary.map(String::from),
            has_failed: line.has_failed(),
            is_connected: line.is_connected,
            epoch: line.config_epoch,
            marks: marks.collect(),
            ranges: line.slot_ranges,
        }
    }
}

impl NodeRow {
    pub fn slots(&self) -> SlotSet {
        slots::collect(&self.ranges)
    }

    pub fn has_slots(&self) -> bool {
        !self.ranges.is_empty()
    }

    /// Returns whether the node neither owns any of these slots nor has one open.
    pub fn has_none_of(&self, slots: &SlotSet) -> bool {
        (&self.slots() & slots).is_empty() && !self.has_open(slots)
    }

    pub fn has_open(&self, slots: &SlotSet) -> bool {
        self.marks.iter().any(|mark| slots.contains(mark.slot))
    }
}
