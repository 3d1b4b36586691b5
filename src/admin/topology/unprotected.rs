//! Finds the nodes through which anyone could get at the keys of a protected cluster.

use std::net::SocketAddr;

use super::{NodeInfo, Peer, Topology, default_user};
use crate::admin::access::Access;
use crate::admin::connection::Connection;
use crate::admin::{Error, Result};

/// What a client needs to read a node's keys, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Protection {
    Nothing,
    Certificate,
    Login,
}

/// A node that asks less of its clients than other nodes do.
pub struct UnprotectedNode {
    pub address: SocketAddr,
    /// What the best protected nodes ask for.
    lacks: Protection,
}

impl UnprotectedNode {
    /// Returns those of the nodes that ask less of their clients than the best protected one does.
    pub async fn find_all(
        access: &Access,
        nodes: impl IntoIterator<Item = SocketAddr>,
    ) -> Result<Vec<UnprotectedNode>> {
        let mut protections = Vec::new();
        for address in nodes {
            protections.push((address, protection(access, address).await?));
        }
        let Some(most) = protections.iter().map(|(_, protection)| *protection).max() else {
            return Ok(Vec::new());
        };
        protections.retain(|(_, protection)| *protection < most);
        Ok(protections
            .into_iter()
            .map(|(address, _)| UnprotectedNode { address, lacks: most })
            .collect())
    }

    /// Says what is wrong, as a clause that follows the node's name.
    pub fn fault(&self) -> &'static str {
        match self.lacks {
            Protection::Login => "has no password, while other nodes ask for one",
            _ => "serves clients without a certificate, while other nodes ask for one",
        }
    }

    pub fn remedy(&self) -> &'static str {
        match self.lacks {
            Protection::Login => {
                "Give it theirs, in its settings too: send it CONFIG SET masterauth <password> \
                 requirepass <password>"
            }
            _ => "Start it with --tls-auth-clients yes --tls-replication yes --port 0",
        }
    }

    /// Returns the error that keeps it out of the cluster.
    pub fn refusal(&self) -> Error {
        let address = self.address;
        let fault = self.fault();
        let remedy = self.remedy();
        Error::Failed(format!("{address} {fault}, so it would give their keys away. {remedy}"))
    }
}

impl Topology {
    pub(super) async fn unprotected_nodes(&self) -> Result<Vec<UnprotectedNode>> {
        let contacts: Vec<_> = self.reports().filter_map(|(node, _)| node.peer.contact).collect();
        UnprotectedNode::find_all(&self.access, contacts).await
    }

    /// Fails if a node that is to be given keys, or a replica of one, is open.
    pub async fn require_protected(&self, receivers: &[&Peer]) -> Result {
        if receivers.is_empty() {
            return Ok(());
        }
        let is_receiver = |id: &str| receivers.iter().any(|peer| peer.id == id);
        let gets_keys = |node: &NodeInfo| {
            is_receiver(node.id()) || node.row.primary.as_deref().is_some_and(is_receiver)
        };
        for unprotected in self.unprotected_nodes().await? {
            if self
                .nodes
                .iter()
                .any(|it| it.peer.contact == Some(unprotected.address) && gets_keys(it))
            {
                return Err(unprotected.refusal());
            }
        }
        Ok(())
    }
}

/// Finds out what a node asks of its clients.
async fn protection(access: &Access, address: SocketAddr) -> Result<Protection> {
    if needs_login(access, address).await? {
        return Ok(Protection::Login);
    }
    if access.tls.is_none() {
        return Ok(Protection::Nothing);
    }
    let mut connection = Connection::connect(access, &address.to_string()).await?;
    let has_plain_port = connection.setting("port").await?.is_some_and(|port| port != "0");
    let asks = connection.setting("tls-auth-clients").await?.is_some_and(|value| value == "yes");
    Ok(if asks && !has_plain_port { Protection::Certificate } else { Protection::Nothing })
}

/// Returns whether a node's keys are out of reach without a login, by trying to read one. Our own
/// login tells nothing, since a node may accept a user's password and still leave its default user
/// open.
async fn needs_login(access: &Access, address: SocketAddr) -> Result<bool> {
    let mut anonymous = Connection::connect(&access.anonymous(), &address.to_string()).await?;
    let reply = anonymous.try_call(&["GET", "evenkeel:login-check"]).await?;
    drop(anonymous);
    match reply.error() {
        Some(refusal) if refusal.starts_with("NOAUTH") => Ok(true),
        // The default user may still be allowed other keys, or other commands.
        Some(refusal) if refusal.starts_with("NOPERM") => {
            let mut connection = Connection::connect(access, &address.to_string()).await?;
            Ok(!default_user::is_open(&mut connection).await?)
        }
        _ => Ok(false),
    }
}
