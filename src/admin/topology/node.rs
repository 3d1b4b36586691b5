//! One node of a topology, and what it reported about itself.

use std::fmt;
use std::net::SocketAddr;

use serde::Serialize;

use super::peer::REPLY_TIMEOUT;
use super::{BusRefusal, ClusterView, MemoryLimit, NodeRow, Peer, SlotMigration, WriteRefusal};
use crate::admin::access::Access;
use crate::admin::connection::{Connection, field};
use crate::admin::databases::databases_in;
use crate::admin::{Error, Result};
use crate::slot::SlotSet;

/// A member of the cluster, whether or not it answered.
pub struct NodeInfo {
    pub peer: Peer,
    /// Its line of CLUSTER NODES: its own, or another node's if it is unreachable.
    pub row: NodeRow,
    pub slots: SlotSet,
    /// What it reported, or why it did not.
    pub report: Result<NodeReport>,
}

/// What a node says about itself and its cluster.
#[derive(Clone)]
pub struct NodeReport {
    pub view: ClusterView,
    pub server: ServerVersion,
    pub keys: u64,
    /// The texts of INFO and CLUSTER INFO.
    pub info: String,
    /// The whole-slot moves under way, or `None` if the server has no such moves.
    pub migrations: Option<Vec<SlotMigration>>,
    /// Why it refuses writes. This is looked into only for a primary with slots.
    pub write_refusals: Vec<WriteRefusal>,
}

/// The software that a node runs: Evenkeel, Valkey or Redis, and its version.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct ServerVersion {
    pub name: &'static str,
    pub version: String,
}

impl NodeInfo {
    /// Combines the line that another node has `listed` with the node's own report, which is
    /// believed first.
    pub fn new(
        listed: &NodeRow,
        contact: Option<SocketAddr>,
        report: Result<NodeReport>,
    ) -> NodeInfo {
        let row = report.as_ref().map_or(listed, |report| report.view.me()).clone();
        let peer = Peer { id: row.id.clone(), address: listed.address.or(contact), contact };
        NodeInfo { peer, slots: row.slots(), row, report }
    }

    /// Asks a node that another has listed.
    pub async fn visit(access: Access, listed: NodeRow) -> NodeInfo {
        if let (None, Some((name, _))) = (listed.address, &listed.host_name) {
            let error = Error::Unreachable(format!("cannot resolve its host name, {name}"));
            return NodeInfo::new(&listed, None, Err(error));
        }
        let contact = listed.address.map(|it| access.dial_address(it));
        let peer = Peer { id: listed.id.clone(), address: listed.address, contact };
        let report = async { NodeReport::fetch(&mut peer.connect(&access).await?).await }.await;
        let report = report.map_err(|error| Error::Unreachable(error.to_string()));
        NodeInfo::new(&listed, contact, report)
    }

    pub fn id(&self) -> &str {
        &self.peer.id
    }

    pub fn report(&self) -> Result<&NodeReport> {
        self.report.as_ref().map_err(Error::clone)
    }

    pub fn is_reachable(&self) -> bool {
        self.report.is_ok()
    }

    /// Returns a field of INFO or CLUSTER INFO.
    pub fn info(&self, name: &str) -> Option<&str> {
        field(&self.report.as_ref().ok()?.info, name)
    }

    /// Returns a field of INFO or CLUSTER INFO as a number.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.info(name)?.parse().ok()
    }

    pub fn write_refusals(&self) -> &[WriteRefusal] {
        self.report.as_ref().map_or(&[], |report| &report.write_refusals)
    }

    pub fn bus_refusals(&self) -> Vec<BusRefusal> {
        self.report.as_ref().map_or(Vec::new(), |report| BusRefusal::all_in(&report.info))
    }

    pub fn memory_limit(&self) -> Option<MemoryLimit> {
        MemoryLimit::of(&self.report.as_ref().ok()?.info)
    }

    pub fn is_evenkeel(&self) -> bool {
        self.report.as_ref().is_ok_and(|report| report.server.is_evenkeel())
    }

    /// Returns whether it is a replica whose link to its primary is up.
    pub fn is_linked(&self) -> bool {
        self.info("master_link_status") == Some("up")
    }
}

impl NodeReport {
    pub async fn fetch(connection: &mut Connection) -> Result<NodeReport> {
        connection.set_timeout(REPLY_TIMEOUT);
        let view = ClusterView::fetch_now(connection).await?;
        let mut info = connection.call_now(&["INFO"]).await?.text();
        info += &connection.call_now(&["CLUSTER", "INFO"]).await?.text();
        let keys = databases_in(&info).map(|database| database.keys).sum();
        let server = ServerVersion::of(&info);
        let migrations = SlotMigration::fetch_running(connection, server.is_evenkeel()).await?;
        let mut write_refusals = Vec::new();
        if !view.me().is_replica && view.me().has_slots() {
            write_refusals = WriteRefusal::find_all(connection, &info).await?;
        }
        Ok(NodeReport { view, server, keys, info, migrations, write_refusals })
    }
}

impl ServerVersion {
    /// Reads the server's name and version from INFO.
    pub fn of(info: &str) -> ServerVersion {
        // Evenkeel and Valkey also report a `redis_version`.
        let version = |name: &str| field(info, &format!("{}_version", name.to_lowercase()));
        let name = ["Evenkeel", "Valkey"].into_iter().find(|name| version(name).is_some());
        let name = name.unwrap_or("Redis");
        ServerVersion { name, version: version(name).unwrap_or_default().into() }
    }

    pub fn is_evenkeel(&self) -> bool {
        self.name == "Evenkeel"
    }
}

impl fmt::Display for ServerVersion {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.name, self.version)
    }
}
