//! One connection of the cluster bus: reads messages for the state machine, and writes its output.

use std::io;
use std::sync::Arc;

use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter,
};
use tokio::sync::mpsc::UnboundedReceiver;
use tracing::{debug, warn};

use crate::cluster::{
    BusAccess, DecodeError, Frame, LinkId, Message, PubSubEvent, Publication, PublicationHead,
};
use crate::net::tls::Stream;
use crate::node::Node;
use crate::resp::OwnedArgs;
use crate::slot::Database;
use crate::util::log_throttle::LogThrottle;
use crate::util::paged_bytes::{PagedBuf, PagedBytes};
use crate::util::time::UnixMillis;

/// The size of a link's read buffer. A node has two links for each other node, and a heartbeat
/// takes about 3 KB.
const BUFFER_BYTES: usize = 8 << 10;
/// The longest message that is accepted on a link that is not a member's. Gossip about 2,000 nodes
/// fits.
const MAX_NON_MEMBER_BYTES: usize = 256 << 10;

/// What the task of one bus link works with.
pub struct LinkTask {
    pub id: LinkId,
    pub node: Arc<Node>,
    /// The throttle on warnings, which all links share so that bad messages cannot fill the disk.
    pub warnings: Arc<LogThrottle>,
}

/// The encoded messages to send on a link. The state machine bounds what it queues here.
type Outbox = UnboundedReceiver<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Damaged(#[from] DecodeError),
}

impl LinkTask {
    /// Reads and writes until the connection ends.
    pub async fn serve(&self, stream: Stream, outbox: Outbox) {
        let Ok(peer) = stream.socket().peer_addr() else { return };
        self.node.cluster.change(|cluster| cluster.set_remote(self.id, peer.ip()));
        // The kernel is given little unsent data, because no heartbeat can overtake what it has.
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

    /// Reads one message. The body of one that the state machine does not need is skipped, or
    /// delivered here if it is a publication.
    async fn read_message(
        &self,
        reader: &mut (impl AsyncBufRead + Unpin),
    ) -> Result<Message, LinkError> {
        let mut start = [0; Frame::LEN];
        reader.read_exact(&mut start).await?;
        let frame = Frame::parse(&start)?;
        // The body grows as bytes arrive, so a length that is only announced costs nothing.
        let mut body = Vec::new();
        let mut rest = reader.take(frame.rest_len as u64);
        if frame.is_wanted() {
            if frame.rest_len > MAX_NON_MEMBER_BYTES
                && !self.node.cluster.view().is_member_link(self.id)
            {
                return Err(DecodeError::Length(Frame::LEN + frame.rest_len).into());
            }
            rest.read_to_end(&mut body).await?;
        } else if frame.is_publication() {
            self.read_publication(&frame, &mut rest).await?;
        }
        if rest.limit() > 0 {
            tokio::io::copy_buf(&mut rest, &mut tokio::io::sink()).await?;
        }
        if rest.limit() > 0 {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        Ok(frame.decode(&body)?)
    }

    /// Reads a published message and queues it for the subscribers. If the sender may not publish,
    /// its channel and message are left unread.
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
            let channel = read_paged(reader, channel_len).await?;
            let message = read_paged(reader, message_len).await?;
            self.node.cluster.pubsub_queue.add(PubSubEvent::Published(Publication {
                sharded,
                channel,
                message,
            }));
        }
        Ok(())
    }

    /// Sends the state machine's messages, and publications while there are none of those.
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
                        let parts = [
                            PagedBytes::Flat(&head),
                            publication.channel.as_paged(),
                            publication.message.as_paged(),
                        ];
                        for part in parts {
                            for bytes in part.pieces() {
                                writer.write_all(bytes).await?;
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

/// Reads `len` bytes into pages, so that a huge message is never reallocated as a whole.
async fn read_paged(reader: &mut (impl AsyncBufRead + Unpin), len: usize) -> io::Result<PagedBuf> {
    let mut bytes = PagedBuf::from(PagedBytes::EMPTY);
    let mut rest = reader.take(len as u64);
    while rest.limit() > 0 {
        let available = rest.fill_buf().await?;
        let count = available.len();
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        bytes.append(available);
        rest.consume(count);
    }
    Ok(bytes)
}

/// Returns who may join over the bus: whoever could send CLUSTER MEET without logging in.
fn bus_access(node: &Node) -> BusAccess {
    let meet = node.commands.named(b"cluster|meet").expect("the command exists");
    let mut request = OwnedArgs::default();
    request.push(PagedBytes::Flat(b"cluster"));
    request.push(PagedBytes::Flat(b"meet"));
    let user = node.users.get(b"default").expect("it cannot be deleted");
    if !user.is_open() || user.check(meet, request.args(), Database::ZERO).is_err() {
        BusAccess::Nobody
    } else if node.settings.borrow().protected_mode {
        BusAccess::Loopback
    } else {
        BusAccess::Anyone
    }
}
