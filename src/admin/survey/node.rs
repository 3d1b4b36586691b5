//! One node of a topology, and what it reported about itself.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::Serialize;

use super::{BusRefusal, Job, MemoryLimit, Row, View, WriteRefusal};
use crate::admin::access::Access;
use crate::admin::client::{Client, field};
use crate::admin::{Error, Result};
use crate::slot::SlotSet;

/// A node that is silent for longer is reported as unreachable.
const PATIENCE: Duration = Duration::from_secs(10);

/// A member of the cluster, whether or not it answered.
pub struct Node {
    pub peer: Peer,
    /// Its line of CLUSTER NODES: its own, or another node's if it is unreachable.
    pub row: Row,
    pub slots: SlotSet,
    /// What it reported, or why it did not.
    pub report: Result<Report>,
}

/// A node's id and address, by which plans and findings name it. It displays as its address.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Peer {
    pub id: String,
    /// The address that the other nodes list for it.
    pub address: Option<SocketAddr>,
    /// The address that we dial. It may differ for the node that the user named, and behind NAT.
    #[serde(skip)]
    pub contact: Option<SocketAddr>,
}

/// What a node says about itself and its cluster.
#[derive(Clone)]
pub struct Report {
    pub view: View,
    pub server: Server,
    pub keys: u64,
    /// The texts of INFO and CLUSTER INFO.
    pub info: String,
    /// The whole-slot moves under way, or `None` if the server has no such moves.
    pub jobs: Option<Vec<Job>>,
    /// Why it refuses writes. This is looked into only for a primary with slots.
    pub write_refusals: Vec<WriteRefusal>,
}

/// The software that a node runs: Evenkeel, Valkey or Redis, and its version.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Server {
    pub name: &'static str,
    pub version: String,
}

impl Node {
    /// Combines the line that another node has `listed` with the node's own report, which is
    /// believed first.
    pub fn new(listed: &Row, contact: Option<SocketAddr>, report: Result<Report>) -> Node {
        let row = report.as_ref().map_or(listed, |report| report.view.me()).clone();
        let peer = Peer { id: row.id.clone(), address: listed.address.or(contact), contact };
        Node { peer, slots: row.slots(), row, report }
    }

    /// Asks a node that another has listed.
    pub async fn visit(access: Access, listed: Row) -> Node {
        let contact = listed.address.map(|it| access.way_to(it));
        let peer = Peer { id: listed.id.clone(), address: listed.address, contact };
        let report = async { Report::fetch(&mut peer.connect(&access).await?).await }.await;
        let report = report.map_err(|error| Error::Unreachable(error.to_string()));
        Node::new(&listed, contact, report)
    }

    pub fn id(&self) -> &str {
        &self.peer.id
    }

    pub fn report(&self) -> Result<&Report> {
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

impl Peer {
    pub fn host(&self) -> Option<IpAddr> {
        self.address.map(|address| address.ip())
    }

    /// Connects, and makes sure that it is still this node that answers there. Fails if the node is
    /// loading its data.
    pub async fn connect(&self, access: &Access) -> Result<Client> {
        self.open(access, false).await
    }

    /// Connects as `connect` does, but waits for a node that is loading its data.
    pub async fn await_loaded(&self, access: &Access) -> Result<Client> {
        self.open(access, true).await
    }

    /// Returns the node's CLUSTER NODES, over a new connection. Fails if the node is loading.
    pub async fn fetch_view(&self, access: &Access) -> Result<View> {
        View::fetch_now(&mut self.connect(access).await?).await
    }

    async fn open(&self, access: &Access, may_wait: bool) -> Result<Client> {
        let Some(contact) = self.contact else {
            return Err(Error::Unreachable(format!("node {} has no address", self.id)));
        };
        let mut client = Client::connect(access, &contact.to_string()).await?;
        let usual = client.set_timeout(PATIENCE);
        let command = ["CLUSTER", "MYID"];
        let id =
            if may_wait { client.call(&command).await } else { client.call_now(&command).await };
        let id = id?.text();
        if id != self.id {
            let message = format!("{contact} is now node {id}, not {}", self.id);
            return Err(Error::Unreachable(message));
        }
        client.set_timeout(usual);
        Ok(client)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address {
            Some(address) => address.fmt(out),
            None => self.id.fmt(out),
        }
    }
}

impl Report {
    pub async fn fetch(client: &mut Client) -> Result<Report> {
        client.set_timeout(PATIENCE);
        let view = View::fetch_now(client).await?;
        let mut info = client.call_now(&["INFO"]).await?.text();
        info += &client.call_now(&["CLUSTER", "INFO"]).await?.text();
        // A replica may refuse this while it has no data to serve.
        let keys = client.ask(&["DBSIZE"]).await?.number().unwrap_or(0);
        let server = Server::of(&info);
        let jobs = Job::fetch_running(client, server.is_evenkeel()).await?;
        let mut write_refusals = Vec::new();
        if !view.me().is_replica && view.me().has_slots() {
            write_refusals = WriteRefusal::find_all(client, &info).await?;
        }
        Ok(Report { view, server, keys, info, jobs, write_refusals })
    }
}

impl Server {
    /// Reads the server's name and version from INFO.
    pub fn of(info: &str) -> Server {
        // Evenkeel and Valkey also report a `redis_version`.
        let version = |name: &str| field(info, &format!("{}_version", name.to_lowercase()));
        let name = ["Evenkeel", "Valkey"].into_iter().find(|name| version(name).is_some());
        let name = name.unwrap_or("Redis");
        Server { name, version: version(name).unwrap_or_default().into() }
    }

    pub fn is_evenkeel(&self) -> bool {
        self.name == "Evenkeel"
    }
}

impl fmt::Display for Server {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.name, self.version)
    }
}
