//! A connection to another node's client port, for one request at a time.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::BufMut;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::net::tls::Stream;
use crate::resp::{Arg, QueryBuffer, RespBuf, cmd};

pub const BUFFER_BYTES: usize = 64 * 1024;
const MAX_REPLY_BYTES: u64 = 1 << 20;
/// A host that has vanished may come back, and a new attempt finds that out sooner.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct PeerClient {
    pub stream: BufReader<Stream>,
    /// For each wait on the other side.
    pub patience: Duration,
}

impl PeerClient {
    /// Sends AUTH with `credentials`, which an error calls `name`.
    pub async fn authenticate(&mut self, credentials: &[Vec<u8>], name: &str) -> io::Result<()> {
        let mut request = Vec::from(cmd!["AUTH"]);
        request.extend(credentials.iter().map(|word| Arg::from(&word[..])));
        match self.call(&request).await? {
            Ok(_) => Ok(()),
            // So a running cluster can be given its password node by node.
            Err(refusal) if refusal.contains("without any password configured") => Ok(()),
            Err(refusal) => {
                // A server that does not know AUTH quotes its arguments.
                let refusal = refusal.split('\'').next().unwrap_or_default();
                Err(denied(format!("it refuses {name}: {refusal}")))
            }
        }
    }

    /// For a command whose reply is a status or a string. The inner error is the other side's.
    pub async fn call(&mut self, words: &[Arg<'_>]) -> io::Result<Result<String, String>> {
        self.send(words).await?;
        self.reply().await
    }

    pub async fn reply(&mut self) -> io::Result<Result<String, String>> {
        let line = self.line().await?;
        let len = match line.split_at_checked(1) {
            Some(("+", status)) => return Ok(Ok(status.into())),
            Some(("-", error)) if asks_for_password(error) => {
                let text =
                    "it asks for a password (NOAUTH), and masterauth is not set on this node";
                return Err(denied(text.into()));
            }
            Some(("-", error)) => return Ok(Err(error.into())),
            Some(("$", len)) => len.parse::<u64>().ok().filter(|&len| len <= MAX_REPLY_BYTES),
            _ => None,
        };
        let mut text = vec![0; len.ok_or_else(|| unexpected(&line))? as usize + 2];
        timeout(self.patience, self.stream.read_exact(&mut text)).await??;
        Ok(Ok(String::from_utf8_lossy(text.trim_ascii_end()).into()))
    }

    pub async fn send(&mut self, words: &[Arg<'_>]) -> io::Result<()> {
        let mut request = RespBuf::default();
        request.push_command(words);
        self.write(request.slices()).await
    }

    pub async fn write(&mut self, slices: impl IntoIterator<Item = &[u8]>) -> io::Result<()> {
        let mut slices: Vec<_> = slices.into_iter().map(IoSlice::new).collect();
        let mut unsent = &mut slices[..];
        while unsent.iter().any(|slice| !slice.is_empty()) {
            let count = timeout(self.patience, self.stream.write_vectored(unsent)).await??;
            IoSlice::advance_slices(&mut unsent, count);
        }
        timeout(self.patience, self.stream.flush()).await?
    }

    /// Skips the empty lines by which a busy primary shows that it is alive.
    pub async fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            line.clear();
            let mut limited = (&mut self.stream).take(MAX_REPLY_BYTES);
            if timeout(self.patience, limited.read_until(b'\n', &mut line)).await?? == 0 {
                return Err(closed());
            }
        }
        Ok(String::from_utf8_lossy(line.trim_ascii()).into())
    }

    /// What has arrived, which is not nothing.
    pub async fn arrived(&mut self) -> io::Result<&[u8]> {
        let bytes = timeout(self.patience, self.stream.fill_buf()).await??;
        if bytes.is_empty() { Err(closed()) } else { Ok(bytes) }
    }

    /// Ends when the other side has gone.
    pub async fn closed(&mut self) {
        _ = tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await;
    }
}

/// Adds what arrives next to `query_buffer`, and returns how much. Loses nothing if it is cancelled.
pub async fn read_into(
    query_buffer: &mut QueryBuffer,
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<usize> {
    let (buffer, room) = query_buffer.room();
    let count = stream.read_buf(&mut buffer.limit(room)).await?;
    if count == room {
        query_buffer.widen();
    }
    Ok(count)
}

/// A long request is refused before its command is looked at.
fn asks_for_password(error: &str) -> bool {
    error.starts_with("NOAUTH ") || error.starts_with("ERR Protocol error: unauthenticated ")
}

pub fn denied(text: String) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, text)
}

pub fn closed() -> io::Error {
    io::Error::other("it closed the connection")
}

pub fn unexpected(reply: &str) -> io::Error {
    io::Error::other(format!("it replied {:?}", reply.chars().take(200).collect::<String>()))
}

/// Calls from an address that we listen on, since peers call back the one that they see.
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

/// `None` leaves the choice to the kernel, which is safe when we listen everywhere.
fn source_for(target: IpAddr, listening: &[IpAddr]) -> Option<IpAddr> {
    let usable = || listening.iter().copied().filter(|ip| ip.is_ipv4() == target.is_ipv4());
    if usable().any(|ip| ip.is_unspecified()) {
        return None;
    }
    usable().find(|ip| ip.is_loopback() == target.is_loopback())
}
