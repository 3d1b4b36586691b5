//! A connection to another node's client port, for one request at a time.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::BufMut;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::cluster::{Host, NodeId};
use crate::command::Server;
use crate::feed::{Tape, Word, words};
use crate::resp::Inbox;
use crate::tls::{Caller, Stream};

const BUFFER_BYTES: usize = 64 * 1024;
const MAX_REPLY_BYTES: u64 = 1 << 20;
/// A host that has vanished may come back, and a new attempt finds that out sooner.
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);

pub struct Wire {
    pub stream: BufReader<Stream>,
    /// For each wait on the other side.
    patience: Duration,
}

impl Wire {
    /// `port` is of the kind that `tls-cluster` chooses.
    pub async fn connect(
        from: &Server,
        host: &Host,
        port: u16,
        patience: Duration,
    ) -> io::Result<Wire> {
        Wire::connect_with(from, host, port, from.tls.to_members(), patience).await
    }

    pub async fn connect_with(
        from: &Server,
        host: &Host,
        port: u16,
        tls: Option<Caller>,
        patience: Duration,
    ) -> io::Result<Wire> {
        let mut wire = Wire::open(from, host, port, tls, patience).await?;
        wire.log_in(from).await?;
        Ok(wire)
    }

    async fn open(
        from: &Server,
        host: &Host,
        port: u16,
        tls: Option<Caller>,
        patience: Duration,
    ) -> io::Result<Wire> {
        let bound = from.settings.borrow().bind.clone();
        let certain = bound.iter().filter(|it| !it.optional || it.ip.is_unspecified());
        let listening: Vec<_> = certain.map(|it| it.ip).collect();
        let stream = timeout(CONNECT_PATIENCE, dial(host, port, &listening)).await??;
        let stream = Stream::call(stream, tls).await?;
        Ok(Wire { stream: BufReader::with_capacity(BUFFER_BYTES, stream), patience })
    }

    async fn log_in(&mut self, from: &Server) -> io::Result<()> {
        let settings = from.settings.borrow().clone();
        let Some(password) = &settings.masterauth else { return Ok(()) };
        let secrets = settings.masteruser.iter().chain([password]);
        let credentials: Vec<_> = secrets.map(|secret| secret.0.clone().into_bytes()).collect();
        self.authenticate(&credentials, "masteruser and masterauth").await
    }

    /// Sends AUTH with `credentials`, which an error calls `name`.
    async fn authenticate(&mut self, credentials: &[Vec<u8>], name: &str) -> io::Result<()> {
        let mut request = Vec::from(words!["AUTH"]);
        request.extend(credentials.iter().map(|word| Word::from(&word[..])));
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

    /// To that node, and to no stranger that has taken its address.
    pub async fn to_member(from: &Server, id: NodeId, patience: Duration) -> io::Result<Wire> {
        Wire::to_member_as(from, id, &[], patience).await
    }

    /// `to_member`, with these arguments of AUTH in place of `masterauth`, if there are any.
    pub async fn to_member_as(
        from: &Server,
        id: NodeId,
        credentials: &[Vec<u8>],
        patience: Duration,
    ) -> io::Result<Wire> {
        let address = from.cluster.view().node(id).map(|it| it.address.clone());
        let address = address.ok_or(io::ErrorKind::NotFound)?;
        let host = address.ip.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let tls = from.tls.to_members();
        let mut wire = Wire::open(from, &host, address.port, tls, patience).await?;
        if credentials.is_empty() {
            wire.log_in(from).await?;
        } else {
            wire.authenticate(credentials, "the password").await?;
        }
        match wire.call(&words!["CLUSTER", "MYID"]).await? {
            Ok(name) if name == id.to_string() => Ok(wire),
            Ok(_) => Err(io::Error::other("another node answers at its address")),
            Err(refusal) if refusal.starts_with("NOPERM ") => Err(denied(refusal)),
            Err(refusal) => Err(io::Error::other(refusal)),
        }
    }

    /// For a command whose reply is a status or a string. The inner error is the other side's.
    pub async fn call(&mut self, words: &[Word<'_>]) -> io::Result<Result<String, String>> {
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

    pub async fn send(&mut self, words: &[Word<'_>]) -> io::Result<()> {
        let mut request = Tape::default();
        request.words(words);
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

/// Adds what arrives next to `inbox`, and returns how much. Loses nothing if it is cancelled.
pub async fn read_into(
    inbox: &mut Inbox,
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<usize> {
    let (buffer, room) = inbox.room();
    let count = stream.read_buf(&mut buffer.limit(room)).await?;
    if count == room {
        inbox.widen();
    }
    Ok(count)
}

/// A long request is refused before its command is looked at.
fn asks_for_password(error: &str) -> bool {
    error.starts_with("NOAUTH ") || error.starts_with("ERR Protocol error: unauthenticated ")
}

fn denied(text: String) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, text)
}

pub fn closed() -> io::Error {
    io::Error::other("it closed the connection")
}

pub fn unexpected(reply: &str) -> io::Error {
    io::Error::other(format!("it replied {:?}", reply.chars().take(200).collect::<String>()))
}

/// Calls from an address that we listen on, since peers call back the one that they see.
pub async fn dial(host: &Host, port: u16, listening: &[IpAddr]) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    // One name may stand for many nodes, this one among them.
    let mut targets: Vec<_> = tokio::net::lookup_host((host.as_str(), port)).await?.collect();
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
