//! Connections to other nodes' client ports.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::names::{Host, NodeId};
use super::shared::SharedCluster;
use crate::config::SharedSettings;
use crate::net::client::{CONNECT_TIMEOUT, PeerClient, denied, dial};
use crate::net::tls::{self, Stream, TlsConnector};
use crate::resp::cmd;

/// Opens connections to other nodes' client ports, with this node's TLS settings and password.
#[derive(Clone)]
pub struct Peers {
    pub settings: Arc<SharedSettings>,
    pub cluster: Arc<SharedCluster>,
    pub tls: Arc<tls::NodeContexts>,
}

impl Peers {
    /// Connects and logs in, with TLS if `tls-cluster` is on. `port` must be of the matching kind.
    pub async fn connect(
        &self,
        host: &Host,
        port: u16,
        reply_timeout: Duration,
    ) -> io::Result<PeerClient> {
        self.connect_with(host, port, self.tls.to_members(), reply_timeout).await
    }

    /// Connects with the given TLS connector, or in plain text, and logs in.
    pub async fn connect_with(
        &self,
        host: &Host,
        port: u16,
        tls: Option<TlsConnector>,
        reply_timeout: Duration,
    ) -> io::Result<PeerClient> {
        let mut client = self.open(host, port, tls, reply_timeout).await?;
        self.log_in(&mut client).await?;
        Ok(client)
    }

    /// Connects without logging in. `reply_timeout` limits each later wait for the peer.
    async fn open(
        &self,
        host: &Host,
        port: u16,
        tls: Option<TlsConnector>,
        reply_timeout: Duration,
    ) -> io::Result<PeerClient> {
        let bound = self.settings.borrow().bind.clone();
        // An optional address of `bind` may not exist on this host.
        let usable = bound.iter().filter(|address| {
            !address.optional || address.ip.is_some_and(|ip| ip.is_unspecified())
        });
        let listening: Vec<_> = usable.filter_map(|address| address.ip).collect();
        let stream = timeout(CONNECT_TIMEOUT, dial(host.as_str(), port, &listening)).await??;
        let stream = Stream::connect(stream, tls).await?;
        Ok(PeerClient::new(stream, reply_timeout))
    }

    /// Sends AUTH with `masteruser` and `masterauth`, if the latter is set.
    async fn log_in(&self, client: &mut PeerClient) -> io::Result<()> {
        let settings = self.settings.get();
        let Some(password) = &settings.masterauth else { return Ok(()) };
        let secrets = settings.masteruser.iter().chain([password]);
        let credentials: Vec<_> = secrets.map(|secret| secret.0.clone().into_bytes()).collect();
        client.authenticate(&credentials, "masteruser and masterauth").await
    }

    /// Connects to a node of the cluster and logs in. It checks the node's id, since another server
    /// may have taken its address.
    pub async fn connect_to_member(
        &self,
        id: NodeId,
        reply_timeout: Duration,
    ) -> io::Result<PeerClient> {
        self.connect_to_member_as(id, &[], reply_timeout).await
    }

    /// Like `connect_to_member`, but sends AUTH with `credentials`, unless that is empty.
    pub async fn connect_to_member_as(
        &self,
        id: NodeId,
        credentials: &[Vec<u8>],
        reply_timeout: Duration,
    ) -> io::Result<PeerClient> {
        let address = self.cluster.view().node(id).map(|node| node.address.clone());
        let address = address.ok_or(io::ErrorKind::NotFound)?;
        let host = address.ip.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let tls = self.tls.to_members();
        let mut client = self.open(&host, address.port, tls, reply_timeout).await?;
        if credentials.is_empty() {
            self.log_in(&mut client).await?;
        } else {
            client.authenticate(credentials, "the password").await?;
        }
        match client.call(&cmd!["CLUSTER", "MYID"]).await? {
            Ok(name) if name == id.to_string() => Ok(client),
            Ok(_) => Err(io::Error::other("another node answers at its address")),
            Err(refusal) if refusal.starts_with("NOPERM ") => Err(denied(refusal)),
            Err(refusal) => Err(io::Error::other(refusal)),
        }
    }
}
