//! Connects to other members.

use std::io;
use std::time::Duration;

use tokio::io::BufReader;
use tokio::time::timeout;

use crate::cluster::{Host, NodeId};
use crate::command::Server;
use crate::net::client::{BUFFER_BYTES, CONNECT_TIMEOUT, PeerClient, denied, dial};
use crate::net::tls::{Caller, Stream};
use crate::resp::cmd;

impl PeerClient {
    /// `port` is of the kind that `tls-cluster` chooses.
    pub async fn connect(
        from: &Server,
        host: &Host,
        port: u16,
        patience: Duration,
    ) -> io::Result<PeerClient> {
        PeerClient::connect_with(from, host, port, from.tls.to_members(), patience).await
    }

    pub async fn connect_with(
        from: &Server,
        host: &Host,
        port: u16,
        tls: Option<Caller>,
        patience: Duration,
    ) -> io::Result<PeerClient> {
        let mut wire = PeerClient::open(from, host, port, tls, patience).await?;
        wire.log_in(from).await?;
        Ok(wire)
    }

    async fn open(
        from: &Server,
        host: &Host,
        port: u16,
        tls: Option<Caller>,
        patience: Duration,
    ) -> io::Result<PeerClient> {
        let bound = from.settings.borrow().bind.clone();
        let certain = bound.iter().filter(|it| !it.optional || it.ip.is_unspecified());
        let listening: Vec<_> = certain.map(|it| it.ip).collect();
        let stream = timeout(CONNECT_TIMEOUT, dial(host.as_str(), port, &listening)).await??;
        let stream = Stream::call(stream, tls).await?;
        Ok(PeerClient { stream: BufReader::with_capacity(BUFFER_BYTES, stream), patience })
    }

    async fn log_in(&mut self, from: &Server) -> io::Result<()> {
        let settings = from.settings.borrow().clone();
        let Some(password) = &settings.masterauth else { return Ok(()) };
        let secrets = settings.masteruser.iter().chain([password]);
        let credentials: Vec<_> = secrets.map(|secret| secret.0.clone().into_bytes()).collect();
        self.authenticate(&credentials, "masteruser and masterauth").await
    }

    /// To that node, and to no stranger that has taken its address.
    pub async fn to_member(
        from: &Server,
        id: NodeId,
        patience: Duration,
    ) -> io::Result<PeerClient> {
        PeerClient::to_member_as(from, id, &[], patience).await
    }

    /// `to_member`, with these arguments of AUTH in place of `masterauth`, if there are any.
    pub async fn to_member_as(
        from: &Server,
        id: NodeId,
        credentials: &[Vec<u8>],
        patience: Duration,
    ) -> io::Result<PeerClient> {
        let address = from.cluster.view().node(id).map(|it| it.address.clone());
        let address = address.ok_or(io::ErrorKind::NotFound)?;
        let host = address.ip.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let tls = from.tls.to_members();
        let mut wire = PeerClient::open(from, &host, address.port, tls, patience).await?;
        if credentials.is_empty() {
            wire.log_in(from).await?;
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
