//! A cluster as its nodes describe it at about one moment. Reading it changes nothing.
//!
//! Each node is believed about itself: its role, its slots and its open slots. Only an unreachable
//! node is described by what another says of it.

mod addresses;
mod bus_refusals;
mod default_user;
#[cfg(test)]
pub mod fixture;
mod memory;
mod node;
mod peer;
mod problems;
mod slot_migration;
mod unprotected;
mod view;
mod write_refusals;

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;
use tokio::net::lookup_host;
use tokio::task::JoinSet;

pub use addresses::Addresses;
pub use bus_refusals::BusRefusal;
pub use memory::MemoryLimit;
pub use node::{NodeInfo, NodeReport, ServerVersion};
pub use peer::Peer;
pub use problems::Problem;
pub use slot_migration::SlotMigration;
pub use unprotected::UnprotectedNode;
pub use view::{ClusterView, NodeRow};
pub use write_refusals::WriteRefusal;

use super::access::Access;
use super::connection::Connection;

use super::{Context, Error, Result, fail};
use crate::slot::SlotSet;

/// How many nodes are asked at once. It keeps a large cluster within the usual limit of open files.
const VISITS_AT_ONCE: usize = 128;

/// A cluster's nodes, each with what it reported.
pub struct Topology {
    /// The login and TLS with which the nodes were reached.
    pub access: Access,
    /// The arguments by which a printed command reaches this cluster: the seed's address as the
    /// user wrote it, and the access options.
    pub seed_args: String,
    /// The nodes, in order of address.
    pub nodes: Vec<NodeInfo>,
}

/// Slots that are moving from one node to another.
#[derive(Serialize)]
pub struct SlotMove {
    pub source: Peer,
    pub target: Peer,
    pub slots: SlotSet,
}

impl Topology {
    /// Asks the seed, and every node that it leads to. Fails only if the seed does not answer.
    pub async fn fetch(access: &Access, seed: &str) -> Result<Topology> {
        let first = Topology::fetch_seed(access, seed).await?;
        let me = first.peer.clone();
        let mut seen = HashSet::from([me.id.clone()]);
        let mut arrived = Some(first);
        let mut nodes = Vec::new();
        let mut waiting = Vec::new();
        let mut garbled = BTreeMap::new();
        let mut visits = JoinSet::new();
        while let Some(node) = arrived {
            // One that does not know the first node may have left for another cluster.
            if let Ok(NodeReport { view, .. }) = &node.report
                && view.knows(&me.id)
            {
                for row in &view.rows {
                    if row.is_address_garbled {
                        // Another node may know the address.
                        garbled.entry(row.id.clone()).or_insert_with(|| row.clone());
                    } else if seen.insert(row.id.clone()) {
                        waiting.push(row.clone());
                    }
                }
            }
            nodes.push(node);
            while visits.len() < VISITS_AT_ONCE
                && let Some(row) = waiting.pop()
            {
                visits.spawn(NodeInfo::visit(access.clone(), row));
            }
            arrived = visits.join_next().await.map(|node| node.expect("a visit does not panic"));
        }
        for row in garbled.values().filter(|row| !seen.contains(&row.id)) {
            let why = "Valkey does not list the address of a Redis 8 node, so give this command \
                       that node's address";
            nodes.push(NodeInfo::new(row, None, Err(Error::Unreachable(why.into()))));
        }
        Ok(Topology::of(access, seed, nodes))
    }

    /// Asks only the seed, and learns from it whether we are on the nodes' side of a NAT.
    pub async fn fetch_seed(access: &Access, seed: &str) -> Result<NodeInfo> {
        let mut connection = Connection::connect(access, seed).await?;
        let report = NodeReport::fetch(&mut connection).await?;
        let me = report.view.me().clone();
        if report.server.is_evenkeel() {
            let addresses = Addresses::fetch(&mut connection).await?;
            addresses.prefer_inner_addresses(access, &mut connection, &me.id).await?;
        }
        Ok(NodeInfo::new(&me, Some(connection.address), Ok(report)))
    }

    /// Returns the topology of nodes that have been asked already.
    pub fn of(access: &Access, seed: &str, mut nodes: Vec<NodeInfo>) -> Topology {
        nodes.sort_by_key(|node| (node.peer.address, node.peer.id.clone()));
        Topology {
            access: access.clone(),
            seed_args: format!("{seed}{}", access.shell_options()),
            nodes,
        }
    }

    /// Finds the node that has this `host:port`, or whose id starts with `name`.
    pub async fn find(&self, name: &str) -> Result<&NodeInfo> {
        let mut found: Vec<_> = if name.contains(':') {
            let addresses = lookup_host(name).await.context(format!("cannot resolve {name}"))?;
            let addresses: Vec<_> = addresses.map(Some).collect();
            let is_there =
                |it: &Peer| addresses.iter().any(|at| [it.address, it.contact].contains(at));
            self.nodes.iter().filter(|node| is_there(&node.peer)).collect()
        } else {
            let prefix = name.to_ascii_lowercase();
            self.nodes
                .iter()
                .filter(|it| !name.is_empty() && it.id().starts_with(&prefix))
                .collect()
        };
        if found.len() > 1 {
            let all: Vec<_> = found.iter().map(|it| format!("{} ({})", it.id(), it.peer)).collect();
            fail!("'{name}' could be any of {}", all.join(", "));
        }
        let Some(node) = found.pop() else {
            fail!(
                "'{name}' is neither the address of a node in this cluster nor the start of an id"
            )
        };
        Ok(node)
    }

    pub fn node(&self, id: &str) -> Option<&NodeInfo> {
        self.nodes.iter().find(|node| node.id() == id)
    }

    /// Returns the peer with this id, which has no address if the node is not known.
    pub fn peer(&self, id: &str) -> Peer {
        let unknown = || Peer { id: id.into(), address: None, contact: None };
        self.node(id).map_or_else(unknown, |node| node.peer.clone())
    }

    pub fn primaries(&self) -> impl Iterator<Item = &NodeInfo> {
        self.nodes.iter().filter(|node| !node.row.is_replica)
    }

    pub fn replicas_of(&self, primary: &NodeInfo) -> impl Iterator<Item = &NodeInfo> {
        self.nodes.iter().filter(|node| node.row.primary.as_deref() == Some(primary.id()))
    }

    pub fn primary_of(&self, replica: &NodeInfo) -> Option<&NodeInfo> {
        self.node(replica.row.primary.as_ref()?)
    }

    /// Returns the nodes that answered, each with its report.
    pub fn reports(&self) -> impl Iterator<Item = (&NodeInfo, &NodeReport)> {
        self.nodes.iter().filter_map(|node| Some((node, node.report.as_ref().ok()?)))
    }

    pub fn reachable(&self) -> Vec<Peer> {
        self.reports().map(|(node, _)| node.peer.clone()).collect()
    }

    pub fn has_several_hosts(&self) -> bool {
        let hosts: HashSet<_> = self.nodes.iter().filter_map(|node| node.peer.host()).collect();
        hosts.len() > 1
    }

    /// Returns whether most of the primaries that own slots answer. No replica can be elected
    /// otherwise.
    pub fn has_majority(&self) -> bool {
        let voters = || self.primaries().filter(|node| !node.slots.is_empty());
        voters().filter(|node| node.is_reachable()).count() > voters().count() / 2
    }

    /// Fails unless every owner of slots has answered, since the slot map might otherwise be out of
    /// date.
    pub fn require_owners(&self) -> Result {
        for owner in self.primaries().filter(|node| !node.slots.is_empty()) {
            let note = "it owns slots, so no plan is made without it";
            owner.report().map_err(|error| error.with_note(note))?;
        }
        Ok(())
    }

    /// Returns the classic moves that either side has open.
    pub fn open_moves(&self) -> Vec<SlotMove> {
        let mut moves: BTreeMap<_, SlotSet> = BTreeMap::new();
        for node in self.primaries() {
            for mark in &node.row.marks {
                // After a failover, a mark in Redis still names the former primary.
                let successor = self.node(&mark.partner).and_then(|it| it.row.primary.as_deref());
                let partner =
                    successor.filter(|successor| *successor != node.id()).unwrap_or(&mark.partner);
                let ends =
                    if mark.is_importing { (partner, node.id()) } else { (node.id(), partner) };
                moves.entry(ends).or_default().insert(mark.slot);
            }
        }
        let describe = |((source, target), slots)| SlotMove {
            source: self.peer(source),
            target: self.peer(target),
            slots,
        };
        moves.into_iter().map(describe).collect()
    }

    /// Returns the whole-slot moves under way, which go on by themselves.
    pub fn running_moves(&self) -> Vec<SlotMove> {
        let mut moves = Vec::new();
        for (node, report) in self.reports() {
            moves.extend(report.migrations.iter().flatten().map(|migration| SlotMove {
                source: node.peer.clone(),
                target: self.peer(&migration.target),
                slots: migration.slots.clone(),
            }));
        }
        moves
    }
}
