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
    /// `port` is of the kind that `tls-cluster` chooses.
    pub async fn connect(
        &self,
        host: &Host,
        port: u16,
        patience: Duration,
    ) -> io::Result<PeerClient> {
        self.connect_with(host, port, self.tls.to_members(), patience).await
    }

    pub async fn connect_with(
        &self,
        host: &Host,
        port: u16,
        tls: Option<TlsConnector>,
        patience: Duration,
    ) -> io::Result<PeerClient> {
        let mut wire = self.open(host, port, tls, patience).await?;
        self.log_in(&mut wire).await?;
        Ok(wire)
    }

    async fn open(
        &self,
        host: &Host,
        port: u16,
        tls: Option<TlsConnector>,
        patience: Duration,
    ) -> io::Result<PeerClient> {
        let bound = self.settings.borrow().bind.clone();
        let certain = bound.iter().filter(|it| !it.optional || it.ip.is_unspecified());
        let listening: Vec<_> = certain.map(|it| it.ip).collect();
        let stream = timeout(CONNECT_TIMEOUT, dial(host.as_str(), port, &listening)).await??;
        let stream = Stream::connect(stream, tls).await?;
        Ok(PeerClient::new(stream, patience))
    }

    async fn log_in(&self, wire: &mut PeerClient) -> io::Result<()> {
        let settings = self.settings.get();
        let Some(password) = &settings.masterauth else { return Ok(()) };
        let secrets = settings.masteruser.iter().chain([password]);
        let credentials: Vec<_> = secrets.map(|secret| secret.0.clone().into_bytes()).collect();
        wire.authenticate(&credentials, "masteruser and masterauth").await
    }

    /// To that node, and to no stranger that has taken its address.
    pub async fn to_member(&self, id: NodeId, patience: Duration) -> io::Result<PeerClient> {
        self.to_member_as(id, &[], patience).await
    }

    /// `to_member`, with these arguments of AUTH in place of `masterauth`, if there are any.
    pub async fn to_member_as(
        &self,
        id: NodeId,
        credentials: &[Vec<u8>],
        patience: Duration,
    ) -> io::Result<PeerClient> {
        let address = self.cluster.view().node(id).map(|it| it.address.clone());
        let address = address.ok_or(io::ErrorKind::NotFound)?;
        let host = address.ip.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let tls = self.tls.to_members();
        let mut wire = self.open(&host, address.port, tls, patience).await?;
        if credentials.is_empty() {
            self.log_in(&mut wire).await?;
        } else {
            wire.authenticate(credentials, "the password").await?;
        }
        match wire.call(&cmd!["CLUSTER", "MYID"]).await? {
            Ok(name) if name == id.to_string() => Ok(wire),
            Ok(_) => Err(io::Error::other("another node answers at its address")),
            Err(refusal) if refusal.starts_with("NOPERM ") => Err(denied(refusal)),
            Err(refusal) => Err(io::Error::other(refusal)),
        }
    }
}
