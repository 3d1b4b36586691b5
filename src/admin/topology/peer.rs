//! How plans and findings name a node, and how a tool connects to that very node.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::Serialize;

use super::ClusterView;
use crate::admin::access::Access;
use crate::admin::connection::Connection;
use crate::admin::{Error, Result};

/// How long a node may be silent before it is reported as unreachable.
pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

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

impl Peer {
    pub fn host(&self) -> Option<IpAddr> {
        self.address.map(|address| address.ip())
    }

    /// Connects, and makes sure that it is still this node that answers there. Fails if the node is
    /// loading its data.
    pub async fn connect(&self, access: &Access) -> Result<Connection> {
        self.open(access, false).await
    }

    /// Connects as `connect` does, but waits for a node that is loading its data.
    pub async fn await_loaded(&self, access: &Access) -> Result<Connection> {
        self.open(access, true).await
    }

    /// Returns the node's CLUSTER NODES, over a new connection. Fails if the node is loading.
    pub async fn fetch_view(&self, access: &Access) -> Result<ClusterView> {
        ClusterView::fetch_now(&mut self.connect(access).await?).await
    }

    async fn open(&self, access: &Access, may_wait: bool) -> Result<Connection> {
        let Some(contact) = self.contact else {
            return Err(Error::Unreachable(format!("node {} has no address", self.id)));
        };
        let mut connection = Connection::connect(access, &contact.to_string()).await?;
        let usual = connection.set_timeout(REPLY_TIMEOUT);
        let command = ["CLUSTER", "MYID"];
        let id = if may_wait {
            connection.call(&command).await
        } else {
            connection.call_now(&command).await
        };
        let id = id?.text();
        if id != self.id {
            let message = format!("{contact} is now node {id}, not {}", self.id);
            return Err(Error::Unreachable(message));
        }
        connection.set_timeout(usual);
        Ok(connection)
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
