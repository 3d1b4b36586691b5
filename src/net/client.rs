//! The RESP client, with which nodes and tools call a server's client port.
//!
//! [`PeerClient::pipeline`] runs any commands. [`PeerClient::call`] is for a node's own questions,
//! whose replies are short texts. Replication and slot moves go on to read the stream themselves,
//! so the client never consumes a byte beyond the reply that it is asked for.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::BufMut;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::reply::{ReplyError, ReplyHeader, RespValue, read_bulk};
use super::tls::Stream;
use crate::resp::{Arg, QueryBuffer, RespBuf, cmd};

const BUFFER_BYTES: usize = 64 * 1024;
/// The longest line or string that `call`, `reply` and `read_line` accept.
const MAX_REPLY_BYTES: u64 = 1 << 20;
/// How long a node waits for a connection. A host that has vanished may come back, and a new
/// attempt finds that out sooner than a longer wait would.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// How many requests are sent before their replies are read. This many short ones fit in the socket's
/// buffers, so neither side blocks the other.
const PIPELINE_DEPTH: usize = 512;

/// A connection to a server's client port. After an error or a timeout it must be dropped, since a late
/// reply would pass for the next one.
pub struct PeerClient {
    pub stream: BufReader<Stream>,
    /// The limit on each wait for the server.
    pub timeout: Duration,
}

impl PeerClient {
    pub fn new(stream: Stream, timeout: Duration) -> PeerClient {
        PeerClient { stream: BufReader::with_capacity(BUFFER_BYTES, stream), timeout }
    }

    /// Runs the commands as a pipeline, and returns one reply for each, which may be an error reply.
    /// The timeout applies to each batch of [`PIPELINE_DEPTH`] commands as a whole.
    pub async fn pipeline<W: AsRef<[u8]>>(
        &mut self,
        requests: &[impl AsRef<[W]>],
    ) -> Result<Vec<RespValue>, ReplyError> {
        let mut replies = Vec::with_capacity(requests.len());
        for batch in requests.chunks(PIPELINE_DEPTH) {
            let mut output = RespBuf::default();
            for request in batch {
                let words: Vec<_> =
                    request.as_ref().iter().map(|word| Arg::from(word.as_ref())).collect();
                output.push_command(&words);
            }
            let limit = self.timeout;
            let exchange = async {
                write_all(&mut self.stream, output.slices(), Duration::MAX).await?;
                for _ in batch {
                    replies.push(RespValue::read(&mut self.stream).await?);
                }
                Ok::<(), ReplyError>(())
            };
            let timed_out = |_| ReplyError::TimedOut { seconds: limit.as_secs() };
            timeout(limit, exchange).await.map_err(timed_out)??;
        }
        Ok(replies)
    }

    /// Sends AUTH with `credentials`. An error message calls them `name`.
    pub async fn authenticate(&mut self, credentials: &[Vec<u8>], name: &str) -> io::Result<()> {
        let mut request = Vec::from(cmd!["AUTH"]);
        request.extend(credentials.iter().map(|word| Arg::from(&word[..])));
        match self.call(&request).await? {
            Ok(_) => Ok(()),
            Err(refusal) if needs_no_password(&refusal) => Ok(()),
            Err(refusal) => {
                // A server that does not know AUTH quotes its arguments.
                let refusal = refusal.split('\'').next().unwrap_or_default();
                Err(denied(format!("it refuses {name}: {refusal}")))
            }
        }
    }

    /// Runs a command whose reply is a status or a string. The inner error is the server's error
    /// reply.
    pub async fn call(&mut self, words: &[Arg<'_>]) -> io::Result<Result<String, String>> {
        self.send(words).await?;
        self.reply().await
    }

    /// Reads the next reply, which must be a status, a string or an error.
    pub async fn reply(&mut self) -> io::Result<Result<String, String>> {
        let line = self.read_line().await?;
        match ReplyHeader::parse(line.as_bytes()) {
            Some(ReplyHeader::Status(text)) => Ok(Ok(String::from_utf8_lossy(text).into())),
            Some(ReplyHeader::Error(error)) if asks_for_password(&error) => {
                let text =
                    "it asks for a password (NOAUTH), and masterauth is not set on this node";
                Err(denied(text.into()))
            }
            Some(ReplyHeader::Error(error)) => Ok(Err(error)),
            Some(ReplyHeader::Bulk(len)) if len <= MAX_REPLY_BYTES => {
                let text = self.read_bulk(len).await?;
                Ok(Ok(String::from_utf8_lossy(text.trim_ascii_end()).into()))
            }
            _ => Err(unexpected(&line)),
        }
    }

    /// Reads the rest of a bulk string, whose header gave its length.
    pub async fn read_bulk(&mut self, len: u64) -> io::Result<Vec<u8>> {
        timeout(self.timeout, read_bulk(&mut self.stream, len)).await?
    }

    /// Sends a command, and does not wait for its reply.
    pub async fn send(&mut self, words: &[Arg<'_>]) -> io::Result<()> {
        let mut request = RespBuf::default();
        request.push_command(words);
        self.write(request.slices()).await
    }

    /// Sends bytes that are already encoded.
    pub async fn write(&mut self, slices: impl IntoIterator<Item = &[u8]>) -> io::Result<()> {
        write_all(&mut self.stream, slices, self.timeout).await
    }

    /// Reads the next line as text. It skips the empty lines by which a busy primary shows that it
    /// is alive.
    pub async fn read_line(&mut self) -> io::Result<String> {
        loop {
            let line = self.read_raw_line(MAX_REPLY_BYTES).await?;
            if line.is_empty() {
                return Err(closed());
            }
            if !line.trim_ascii().is_empty() {
                return Ok(String::from_utf8_lossy(line.trim_ascii()).into());
            }
        }
    }

    /// Reads up to and including the next newline, but at most `max_bytes`. Returns no bytes if the server
    /// has closed the connection.
    pub async fn read_raw_line(&mut self, max_bytes: u64) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        let mut limited = (&mut self.stream).take(max_bytes);
        timeout(self.timeout, limited.read_until(b'\n', &mut line)).await??;
        Ok(line)
    }

    /// Waits for input, and returns the buffered bytes without consuming them. There is at least
    /// one.
    pub async fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let bytes = timeout(self.timeout, self.stream.fill_buf()).await??;
        if bytes.is_empty() { Err(closed()) } else { Ok(bytes) }
    }

    /// Discards input until the server closes the connection.
    pub async fn wait_closed(&mut self) {
        _ = tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await;
    }
}

/// Writes and flushes the slices. `limit` applies to each wait for the socket.
async fn write_all(
    stream: &mut BufReader<Stream>,
    slices: impl IntoIterator<Item = &[u8]>,
    limit: Duration,
) -> io::Result<()> {
    let mut slices: Vec<_> = slices.into_iter().map(IoSlice::new).collect();
    let mut unsent = &mut slices[..];
    while unsent.iter().any(|slice| !slice.is_empty()) {
        let count = timeout(limit, stream.write_vectored(unsent)).await??;
        IoSlice::advance_slices(&mut unsent, count);
    }
    timeout(limit, stream.flush()).await?
}

/// Adds what arrives next to `query_buffer`, and returns the number of bytes. It loses nothing if
/// it is cancelled.
pub async fn read_into(
    query_buffer: &mut QueryBuffer,
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<usize> {
    let (buffer, room) = query_buffer.room();
    let count = stream.read_buf(&mut buffer.limit(room)).await?;
    if count == room {
        query_buffer.grow_reads();
    }
    Ok(count)
}

/// Returns whether an error reply says that a login is missing. A long request gets a protocol
/// error for that, before its command is looked at.
fn asks_for_password(error: &str) -> bool {
    error.starts_with("NOAUTH ") || error.starts_with("ERR Protocol error: unauthenticated ")
}

/// Returns whether an error reply to AUTH only says that the server has no password. Callers go on after
/// that, so that a running cluster can be given its password node by node.
pub fn needs_no_password(error: &str) -> bool {
    error.contains("without any password configured")
}

/// Returns the error for a missing login or permission.
pub fn denied(text: String) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, text)
}

/// Returns the error for a connection that the other side has closed.
pub fn closed() -> io::Error {
    io::Error::other("it closed the connection")
}

/// Returns the error for a reply that makes no sense here. It quotes the reply's start.
pub fn unexpected(reply: &str) -> io::Error {
    io::Error::other(format!("it replied {:?}", reply.chars().take(200).collect::<String>()))
}

/// Looks up a host that the node at `lister` has named. Of several addresses it prefers one of that
/// node's family, since a name such as `localhost` has both and nodes often listen on only one.
pub async fn resolve(host: &str, lister: IpAddr) -> Option<IpAddr> {
    let found = tokio::net::lookup_host((host, 0)).await.ok()?;
    found.map(|address| address.ip()).min_by_key(|ip| (ip.is_ipv4() != lister.is_ipv4(), *ip))
}

/// Opens a TCP connection from one of the `listening` addresses, since peers call back the address
/// that they see.
pub async fn dial(host: &str, port: u16, listening: &[IpAddr]) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    // One name may stand for many nodes, this one among them.
    let mut targets: Vec<_> = tokio::net::lookup_host((host, port)).await?.collect();
    fastrand::shuffle(&mut targets);
    targets.sort_by_key(|target| listening.iter().all(|ip| ip.is_ipv4() != target.is_ipv4()));
    for target in targets {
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

/// Chooses the local address from which to call `target`. `None` leaves the choice to the kernel,
/// which is safe when we listen everywhere.
fn source_for(target: IpAddr, listening: &[IpAddr]) -> Option<IpAddr> {
    let usable = || listening.iter().copied().filter(|ip| ip.is_ipv4() == target.is_ipv4());
    if usable().any(|ip| ip.is_unspecified()) {
        return None;
    }
    usable().find(|ip| ip.is_loopback() == target.is_loopback())
}
