//! One connection of the bus: bytes to messages and back.

use std::io;
use std::sync::Arc;

use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter,
};
use tokio::sync::mpsc::UnboundedReceiver;
use tracing::{debug, warn};

use crate::cluster::{
    Arrival, BusAccess, DecodeError, Frame, LinkId, Message, Publication, PublicationHead,
};
use crate::net::tls::Stream;
use crate::node::Node;
use crate::resp::OwnedArgs;
use crate::util::log_throttle::LogThrottle;
use crate::util::paged_bytes::{PagedBuf, PagedBytes};
use crate::util::time::UnixMillis;

/// A node has two links for each other node, and a heartbeat takes about 3 KB.
const BUFFER_BYTES: usize = 8 << 10;
/// The longest message that is kept from a link without a member. Gossip of 2,000 nodes fits.
const MAX_STRANGERS_BYTES: usize = 256 << 10;

pub struct Link {
    pub id: LinkId,
    pub node: Arc<Node>,
    /// Shared by all links, so that a stranger's bad messages cannot fill the disk.
    pub warnings: Arc<LogThrottle>,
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
    pub async fn serve(&self, stream: Stream, outbox: Outbox) {
        let Ok(peer) = stream.socket().peer_addr() else { return };
        self.node.cluster.change(|cluster| cluster.set_remote(self.id, peer.ip()));
        // What the kernel has taken, no heartbeat can overtake.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(stream.socket()).set_tcp_notsent_lowat(128 << 10);
        let (reader, writer) = tokio::io::split(stream);
        let end = tokio::select! {
            end = self.read_all(BufReader::with_capacity(BUFFER_BYTES, reader)) => end,
            end = self.write_all(writer, outbox) => end,
        };
        match end {
            Ok(()) => {}
            Err(LinkError::Io(error)) => debug!("The bus link with {peer} ended: {error}"),
            Err(LinkError::Damaged(cause)) if self.warnings.allows() => {
                warn!("Refused a bus message from {peer}: {cause}");
            }
            Err(LinkError::Damaged(cause)) => debug!("Refused a bus message from {peer}: {cause}"),
        }
    }

    async fn read_all(&self, mut reader: impl AsyncBufRead + Unpin) -> Result<(), LinkError> {
        loop {
            let message = self.read_message(&mut reader).await?;
            self.node
                .cluster
                .receive(UnixMillis::steady(), self.id, &message, || bus_access(&self.node));
        }
    }

    async fn read_message(
        &self,
        reader: &mut (impl AsyncBufRead + Unpin),
    ) -> Result<Message, LinkError> {
        let mut start = [0; Frame::LEN];
        reader.read_exact(&mut start).await?;
        let frame = Frame::parse(&start)?;
        // Grows as bytes arrive, so a length that is only announced costs nothing.
        let mut kept = Vec::new();
        let mut rest = reader.take(frame.rest_len as u64);
        if frame.is_wanted() {
            if frame.rest_len > MAX_STRANGERS_BYTES
                && !self.node.cluster.view().is_member_link(self.id)
            {
                return Err(DecodeError::Length(Frame::LEN + frame.rest_len).into());
            }
            rest.read_to_end(&mut kept).await?;
        } else if frame.is_publication() {
            self.read_publication(&frame, &mut rest).await?;
        }
        if rest.limit() > 0 {
            tokio::io::copy_buf(&mut rest, &mut tokio::io::sink()).await?;
        }
        if rest.limit() > 0 {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        Ok(frame.decode(&kept)?)
    }

    /// Leaves a stranger's channel and message unread.
    async fn read_publication(
        &self,
        frame: &Frame,
        reader: &mut (impl AsyncBufRead + Unpin),
    ) -> Result<(), LinkError> {
        let mut head = [0; PublicationHead::LEN];
        reader.read_exact(&mut head).await?;
        let PublicationHead { sender, sharded, channel_len, message_len } =
            PublicationHead::parse(frame, &head)?;
        if self.node.cluster.may_publish(self.id, sender, || bus_access(&self.node)) {
            let channel = read_text(reader, channel_len).await?;
            let message = read_text(reader, message_len).await?;
            self.node.cluster.arrivals.add(Arrival::Published(Publication {
                sharded,
                channel,
                message,
            }));
        }
        Ok(())
    }

    async fn write_all(
        &self,
        mut writer: impl AsyncWrite + Unpin,
        mut outbox: Outbox,
    ) -> Result<(), LinkError> {
        loop {
            tokio::select! {
                biased;
                bytes = outbox.recv() => {
                    let Some(bytes) = bytes else { return Ok(()) };
                    writer.write_all(&bytes).await?;
                    writer.flush().await?;
                    self.node.cluster.change(|cluster| cluster.count_written(self.id, bytes.len()));
                }
                batch = self.node.cluster.next_publications(self.id) => {
                    self.node.cluster.all_saved().await;
                    let mut writer = BufWriter::with_capacity(8 * BUFFER_BYTES, &mut writer);
                    for (head, publication) in batch {
                        let texts = [PagedBytes::Flat(&head), publication.channel.as_paged(), publication.message.as_paged()];
                        for text in texts {
                            for piece in text.pieces() {
                                writer.write_all(piece).await?;
                            }
                        }
                    }
                    writer.flush().await?;
                    tokio::task::yield_now().await;
                }
            }
        }
    }
}

/// Into pages, so that a huge one is never moved whole.
async fn read_text(reader: &mut (impl AsyncBufRead + Unpin), len: usize) -> io::Result<PagedBuf> {
    let (mut text, mut rest) = (PagedBuf::from(PagedBytes::EMPTY), reader.take(len as u64));
    while rest.limit() > 0 {
        let piece = rest.fill_buf().await?;
        let count @ 1.. = piece.len() else { return Err(io::ErrorKind::UnexpectedEof.into()) };
        text.append(piece);
        rest.consume(count);
    }
    Ok(text)
}

/// Returns who may join over the bus: whoever could send CLUSTER MEET without logging in.
fn bus_access(node: &Node) -> BusAccess {
    let meet = node.commands.named(b"cluster|meet").expect("the command exists");
    let mut request = OwnedArgs::default();
    request.push(PagedBytes::Flat(b"cluster"));
    request.push(PagedBytes::Flat(b"meet"));
    let user = node.users.get(b"default").expect("it cannot be deleted");
    if !user.is_open() || user.check(meet, request.args()).is_err() {
        BusAccess::Nobody
    } else if node.settings.borrow().protected_mode {
        BusAccess::Loopback
    } else {
        BusAccess::Anyone
    }
}
