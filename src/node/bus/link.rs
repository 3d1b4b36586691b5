//! One connection of the bus: bytes to messages and back.

use std::io;
use std::net::{IpAddr, SocketAddr};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc::UnboundedReceiver;
use tracing::{debug, warn};

use super::Clock;
use crate::cluster::{DecodeError, Frame, Host, LinkId, Message};
use crate::command::SharedCluster;

pub struct Link {
    pub id: LinkId,
    pub cluster: &'static SharedCluster,
    pub clock: Clock,
}

/// The machine bounds what it puts here.
type Outbox = UnboundedReceiver<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Damaged(#[from] DecodeError),
}

impl Link {
    /// Returns when the connection ends.
    pub async fn serve(&self, mut stream: TcpStream, outbox: Outbox) {
        let (Ok(peer), Ok(())) = (stream.peer_addr(), stream.set_nodelay(true)) else { return };
        let (reader, writer) = stream.split();
        let end = tokio::select! {
            end = self.read_all(BufReader::new(reader)) => end,
            end = self.write_all(writer, outbox) => end,
        };
        match end {
            Ok(()) => {}
            Err(LinkError::Io(error)) => debug!("The bus link with {peer} ended: {error}"),
            Err(LinkError::Damaged(cause)) => warn!("Refused a bus message from {peer}: {cause}"),
        }
    }

    async fn read_all(&self, mut reader: impl AsyncRead + Unpin) -> Result<(), LinkError> {
        loop {
            let message = read_message(&mut reader).await?;
            self.cluster.receive(self.clock.now(), self.id, &message);
        }
    }

    async fn write_all(
        &self,
        mut writer: impl AsyncWrite + Unpin,
        mut outbox: Outbox,
    ) -> Result<(), LinkError> {
        while let Some(bytes) = outbox.recv().await {
            writer.write_all(&bytes).await?;
            self.cluster.change(|cluster| cluster.count_written(self.id, bytes.len()));
        }
        Ok(())
    }
}

async fn read_message(reader: &mut (impl AsyncRead + Unpin)) -> Result<Message, LinkError> {
    let mut start = [0; Frame::LEN];
    reader.read_exact(&mut start).await?;
    let frame = Frame::parse(&start)?;
    // Grows as bytes arrive, so a length that is only announced costs nothing.
    let mut kept = Vec::with_capacity(4 << 10);
    let mut rest = reader.take(frame.rest_len as u64);
    if frame.is_wanted() {
        rest.read_to_end(&mut kept).await?;
    } else {
        tokio::io::copy(&mut rest, &mut tokio::io::sink()).await?;
    }
    if rest.limit() > 0 {
        return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
    }
    Ok(frame.decode(&kept)?)
}

/// Calls from an address that we listen on, since peers call back the one that they see.
pub async fn connect(host: &Host, port: u16, listening: &[IpAddr]) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for target in tokio::net::lookup_host((host.as_str(), port)).await? {
        let socket = if target.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        if let Some(source) = source_for(target.ip(), listening) {
            socket.bind(SocketAddr::new(source, 0))?;
        }
        outcome = socket.connect(target).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// `None` leaves the choice to the kernel, which is safe when we listen everywhere.
fn source_for(target: IpAddr, listening: &[IpAddr]) -> Option<IpAddr> {
    let usable = || listening.iter().copied().filter(|ip| ip.is_ipv4() == target.is_ipv4());
    if usable().any(|ip| ip.is_unspecified()) {
        return None;
    }
    usable().find(|ip| ip.is_loopback() == target.is_loopback())
}
