//! The network side of MIGRATE: RESTORE commands over cached connections.
//!
//! Another Evenkeel node gets a huge value in chunks instead, as it is encoded. It answers each
//! chunk, so no wait is long however large the value is.
//!
//! MIGRATE blocks its thread, while the RESP client is async. So the connections belong to a
//! runtime that has no thread of its own: a MIGRATE that has to wait polls the sockets itself, and
//! depends on no worker.

use std::io;
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};

use super::migrate_request::{MigrateOutcome, MigrateRequest, MigrateTarget};
use crate::clients::CHUNKED_RESTORE_VERSION;
use crate::net::ReplyHeader;
use crate::net::client::PeerClient;
use crate::net::tls::{self, Stream, TlsConnector};
use crate::rdb::{self, Family, Format, Needs};
use crate::resp::{Arg, RespBuf, cmd};
use crate::store::ConnectionClosed;
use crate::util::runtime::OnDemandRuntime;
use crate::util::time::UnixMillis;
use crate::value::Entry;

const MAX_CACHED_CONNECTIONS: usize = 64;
const MAX_IDLE: Duration = Duration::from_secs(10);
/// The longest TTL that is sent. It leaves the target room to add its clock.
const MAX_TTL_MILLIS: u128 = i64::MAX as u128 - (1 << 44);
const MAX_REPLY_BYTES: u64 = 64 * 1024;
/// Requests are sent once this many bytes of them have gathered.
const BATCH_BYTES: u64 = 64 * 1024;
/// A value that takes more memory than this is worth the round trips of going in chunks.
const HUGE_BYTES: usize = 1 << 20;
const MAX_UNANSWERED_CHUNKS: usize = 128;

/// The TCP keepalive of a connection that is waited on with no timeout, so that the wait ends if
/// its host has vanished.
pub(super) const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(5)).with_interval(Duration::from_secs(5));

/// The target's reply to a request: `+OK`, or the text of an error.
type TargetReply = Result<(), String>;

/// Sends keys to other servers for MIGRATE, and keeps its connections for the next time.
pub struct MigrateClient {
    tls: Arc<tls::NodeContexts>,
    /// The idle connections, least recently used first.
    cached: Mutex<Vec<TargetConnection>>,
    /// The runtime that all connections share. It exists only while there are any.
    runtime: Mutex<Weak<OnDemandRuntime>>,
}

/// A connection that has logged in and selected its database.
struct TargetConnection {
    target: MigrateTarget,
    client: PeerClient,
    runtime: Arc<OnDemandRuntime>,
    last_used: Instant,
    /// Whether the target accepts a value in chunks, which is assumed until it has refused one.
    accepts_chunks: bool,
    /// The newest format that the target reads, once a value has needed more than the oldest.
    newest_format: Option<Format>,
}

/// Why a MIGRATE has failed, in Redis's words.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("error or timeout connecting to the client")]
    Connecting,
    #[error("error or timeout writing to target instance")]
    Writing(io::Error),
    #[error("error or timeout reading to target instance")]
    Reading(io::Error),
    #[error("Target instance replied with error: {0}")]
    Refused(String),
    #[error(
        "The target cannot hold the keys, so none was sent: {0}. Upgrade it, or delete such keys"
    )]
    TooOld(String),
}

impl MigrateClient {
    pub fn new(tls: Arc<tls::NodeContexts>) -> MigrateClient {
        MigrateClient { tls, cached: Mutex::default(), runtime: Mutex::default() }
    }

    /// Sends the keys, and blocks until the target has replied for each, or has failed to. On a worker
    /// it must be called within `block_in_place`.
    pub fn send_keys(&self, migrate: &MigrateRequest) -> MigrateOutcome {
        let mut result = MigrateOutcome::default();
        if let Err(failure) = self.send_with_retry(migrate, &mut result) {
            let code = if matches!(failure, Failure::Refused(_) | Failure::TooOld(_)) {
                "ERR"
            } else {
                "IOERR"
            };
            result.failure = Some((code, failure.to_string()));
        }
        result
    }

    /// Returns the number of idle connections, for `migrate_cached_sockets` in INFO.
    pub fn cached_connections(&self) -> usize {
        self.cached.lock().len()
    }

    /// Closes the connections that have been idle for too long.
    pub fn close_idle_connections(&self) {
        let is_stale =
            |connection: &mut TargetConnection| connection.last_used.elapsed() > MAX_IDLE;
        let stale: Vec<_> = self.cached.lock().extract_if(.., is_stale).collect();
        // They are closed outside the lock.
        drop(stale);
    }

    /// Uses a cached connection if there is one, and a new one if there is none or it was broken.
    fn send_with_retry(
        &self,
        migrate: &MigrateRequest,
        result: &mut MigrateOutcome,
    ) -> Result<(), Failure> {
        if let Some(connection) = self.take_cached(&migrate.target) {
            match self.send(connection, migrate, result) {
                // The target may have closed a cached connection just as it was used.
                Err(failure) if result.stored.is_empty() && failure.is_disconnection() => {}
                outcome => return outcome,
            }
        }
        let runtime = self.runtime().map_err(|_| Failure::Connecting)?;
        let tls = self.tls.to_members();
        let connection = TargetConnection::open(runtime, &migrate.target, tls, migrate.timeout)?;
        self.send(connection, migrate, result)
    }

    /// Sends the keys over one connection, which is cached afterwards unless it has failed.
    fn send(
        &self,
        mut connection: TargetConnection,
        migrate: &MigrateRequest,
        result: &mut MigrateOutcome,
    ) -> Result<(), Failure> {
        connection.client.timeout = migrate.timeout;
        let family = connection.choose_family(migrate)?;
        let mut first_refusal = None;
        let mut on_reply = |index, reply| match reply {
            Ok(()) => result.stored.push(index),
            Err(error) => {
                first_refusal.get_or_insert(Failure::Refused(error));
            }
        };
        if let Err(broken) = connection.send_all(migrate, family, &mut on_reply) {
            result.closed = Some(connection.half_close());
            return Err(first_refusal.unwrap_or(broken));
        }
        self.put_cached(connection);
        match first_refusal {
            Some(refusal) => Err(refusal),
            None => Ok(()),
        }
    }

    /// Takes the cached connection to `target`, unless the target has closed it.
    fn take_cached(&self, target: &MigrateTarget) -> Option<TargetConnection> {
        let mut cached = self.cached.lock();
        let index = cached.iter().rposition(|connection| connection.target == *target)?;
        let connection = cached.remove(index);
        drop(cached);
        if connection.client.stream.get_ref().has_hung_up() {
            return None;
        }
        Some(connection)
    }

    /// Caches a connection, and closes the least recently used one if there are too many.
    fn put_cached(&self, mut connection: TargetConnection) {
        connection.last_used = Instant::now();
        let mut cached = self.cached.lock();
        cached.push(connection);
        if cached.len() > MAX_CACHED_CONNECTIONS {
            let oldest = cached.remove(0);
            drop(cached);
            drop(oldest);
        }
    }

    fn runtime(&self) -> io::Result<Arc<OnDemandRuntime>> {
        let mut shared = self.runtime.lock();
        if let Some(runtime) = shared.upgrade() {
            return Ok(runtime);
        }
        let runtime = Arc::new(OnDemandRuntime::new()?);
        *shared = Arc::downgrade(&runtime);
        Ok(runtime)
    }
}

impl TargetConnection {
    /// Connects, and waits for AUTH and SELECT to succeed, so that no key is sent to the wrong place.
    fn open(
        runtime: Arc<OnDemandRuntime>,
        target: &MigrateTarget,
        tls: Option<TlsConnector>,
        timeout: Duration,
    ) -> Result<TargetConnection, Failure> {
        let mut addresses = (target.host.as_str(), target.port)
            .to_socket_addrs()
            .map_err(|_| Failure::Connecting)?;
        let socket =
            addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let socket = socket.ok_or(Failure::Connecting)?;
        let stream = runtime.block_on(async {
            let socket = into_async(socket).map_err(|_| Failure::Connecting)?;
            // A failed TLS handshake is reported as a failure of the first write.
            Stream::connect_within(socket, tls, timeout).await.map_err(Failure::Writing)
        })?;
        let mut connection = TargetConnection {
            target: target.clone(),
            client: PeerClient::new(stream, timeout),
            runtime,
            last_used: Instant::now(),
            accepts_chunks: true,
            newest_format: None,
        };
        if !target.credentials.is_empty() {
            let mut request = Vec::from(cmd!["AUTH"]);
            request.extend(target.credentials.iter().map(|arg| Arg::from(&arg[..])));
            connection.call(&request)?.map_err(Failure::Refused)?;
        }
        connection.call(&cmd!["SELECT", target.database])?.map_err(Failure::Refused)?;
        Ok(connection)
    }

    /// Ends the output, and returns a wait for the target to close its end too. A target that has only
    /// stalled runs what it has received before that. The wait works on any runtime.
    fn half_close(self) -> ConnectionClosed {
        let descriptor = self.client.stream.get_ref().socket().as_fd().try_clone_to_owned();
        let socket = descriptor.map(TcpStream::from).and_then(|socket| {
            socket.shutdown(Shutdown::Write)?;
            SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
            Ok(socket)
        });
        Box::pin(async {
            if let Ok(mut socket) = socket.and_then(into_async) {
                _ = tokio::io::copy(&mut socket, &mut tokio::io::sink()).await;
            }
        })
    }

    /// Returns the family in whose formats the target gets the entries, or fails if it cannot hold
    /// them. A target that does not tell its version gets those of `rdb-format`.
    fn choose_family(&mut self, migrate: &MigrateRequest) -> Result<Family, Failure> {
        let mut needs = Needs::default();
        for entry in &migrate.entries {
            needs.add(entry, migrate.database);
        }
        if needs.format == Format::Redis10
            && !migrate.entries.iter().any(Format::gains_from_redis_14)
        {
            return Ok(Family::Redis);
        }
        if self.newest_format.is_none() {
            let request = cmd!["INFO", "server"];
            let info = self.runtime.block_on(self.client.call(&request));
            let info = info.map_err(Failure::Reading)?;
            self.newest_format = info.ok().and_then(|info| Format::newest_of_server(&info));
        }
        let Some(newest) = self.newest_format else { return Ok(migrate.default_family) };
        let format = needs.format.for_reader_of(newest);
        format.map(Format::family).ok_or_else(|| Failure::TooOld(needs.to_string()))
    }

    /// Sends every entry, and calls `on_reply` with each one's index and reply, in order.
    fn send_all(
        &mut self,
        MigrateRequest { entries, replace, .. }: &MigrateRequest,
        family: Family,
        on_reply: &mut impl FnMut(usize, TargetReply),
    ) -> Result<(), Failure> {
        let options: &[Arg<'_>] = if *replace { &cmd!["REPLACE"] } else { &[] };
        let mut requests = RespBuf::default();
        let mut first_unanswered = 0;
        for (index, entry) in entries.iter().enumerate() {
            if self.accepts_chunks && entry.memory_bytes() > HUGE_BYTES {
                self.write(&mut requests)?;
                self.read_replies(first_unanswered..index, on_reply)?;
                first_unanswered = index;
                if let Some(reply) = self.send_in_chunks(entry, options)? {
                    on_reply(index, reply);
                    first_unanswered += 1;
                    continue;
                }
            }
            let format = match self.newest_format {
                Some(Format::Redis14) if Format::gains_from_redis_14(entry) => Format::Redis14,
                _ => Format::needed_by(entry).in_family(family),
            };
            let payload = rdb::dump_as(entry, format);
            let request =
                cmd!["RESTORE-ASKING", entry.key(), time_to_live(entry), payload.as_paged()];
            requests.push_command(&[&request, options].concat());
            if requests.len() >= BATCH_BYTES {
                self.write(&mut requests)?;
            }
        }
        self.write(&mut requests)?;
        self.read_replies(first_unanswered..entries.len(), on_reply)
    }

    /// Sends one huge value in chunks. Returns `None` if the target has to get RESTORE instead.
    fn send_in_chunks(
        &mut self,
        entry: &Entry,
        options: &[Arg<'_>],
    ) -> Result<Option<TargetReply>, Failure> {
        let begin = cmd!["SLOTMOVE", "BEGIN", CHUNKED_RESTORE_VERSION, entry.key()];
        match self.call(&[&begin, options].concat())? {
            // It does not know the command or its version, or does not allow it.
            Err(text) if text.starts_with("ERR ") || text.starts_with("NOPERM ") => {
                self.accepts_chunks = false;
                return Ok(None);
            }
            Err(refusal) => return Ok(Some(Err(refusal))),
            Ok(()) => {}
        }
        let mut request = RespBuf::default();
        let mut unanswered = 0;
        // A refusal from here on ends the connection, and with that the target drops what it has.
        rdb::dump_in_pages(entry, |chunk| {
            request.push_command(&cmd!["SLOTMOVE", "PIECE", chunk]);
            self.write(&mut request)?;
            if unanswered < MAX_UNANSWERED_CHUNKS {
                unanswered += 1;
                return Ok(());
            }
            self.read_reply()?.map_err(Failure::Refused)
        })?;
        for _ in 0..unanswered {
            self.read_reply()?.map_err(Failure::Refused)?;
        }
        self.call(&cmd!["SLOTMOVE", "STORE", entry.key(), time_to_live(entry)]).map(Some)
    }

    fn call(&mut self, args: &[Arg<'_>]) -> Result<TargetReply, Failure> {
        self.runtime.block_on(self.client.send(args)).map_err(Failure::Writing)?;
        self.read_reply()
    }

    /// Sends the requests, and empties their buffer.
    fn write(&mut self, requests: &mut RespBuf) -> Result<(), Failure> {
        self.runtime.block_on(self.client.write(requests.slices())).map_err(Failure::Writing)?;
        requests.clear();
        Ok(())
    }

    fn read_replies(
        &mut self,
        indexes: Range<usize>,
        on_reply: &mut impl FnMut(usize, TargetReply),
    ) -> Result<(), Failure> {
        self.runtime.block_on(async {
            for index in indexes {
                on_reply(index, read_reply(&mut self.client).await?);
            }
            Ok(())
        })
    }

    fn read_reply(&mut self) -> Result<TargetReply, Failure> {
        self.runtime.block_on(read_reply(&mut self.client))
    }
}

/// Reads one reply. Only `+OK` counts as success: whatever else listens there has not stored the key.
async fn read_reply(client: &mut PeerClient) -> Result<TargetReply, Failure> {
    let line = client.read_raw_line(MAX_REPLY_BYTES).await.map_err(Failure::Reading)?;
    match ReplyHeader::parse_line(&line) {
        Some(ReplyHeader::Status(b"OK")) => Ok(Ok(())),
        Some(ReplyHeader::Error(text)) => Ok(Err(text)),
        _ if line.is_empty() => Err(Failure::Reading(io::ErrorKind::UnexpectedEof.into())),
        _ => Err(Failure::Reading(io::ErrorKind::InvalidData.into())),
    }
}

/// Registers a socket with the current runtime.
fn into_async(socket: TcpStream) -> io::Result<tokio::net::TcpStream> {
    socket.set_nonblocking(true)?;
    tokio::net::TcpStream::from_std(socket)
}

/// Returns an entry's TTL in milliseconds, or 0 for none. A deadline is not sent, since the target's
/// clock may differ.
fn time_to_live(entry: &Entry) -> u64 {
    entry.deadline().map_or(0, |deadline| {
        (deadline - UnixMillis::now()).as_millis().clamp(1, MAX_TTL_MILLIS) as u64
    })
}

impl Failure {
    fn is_disconnection(&self) -> bool {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        matches!(self, Failure::Writing(error) | Failure::Reading(error)
            if matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof))
    }
}
