//! The network side of MIGRATE: RESTORE commands over cached connections.
//!
//! Another Evenkeel node gets a huge value in pieces instead, as it is encoded. It answers each
//! piece, so no wait is long however large the value is.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;
use socket2::{SockRef, TcpKeepalive};

use super::shipment::{Delivery, Shipment, Target};
use crate::clients::CHUNKED_RESTORE_VERSION;
use crate::net::arrival::has_hung_up;
use crate::net::tls::{self, BlockingStream, Caller};
use crate::rdb;
use crate::resp::{Arg, RespBuf, cmd};
use crate::store::Closed;
use crate::util::time::UnixMillis;
use crate::value::Entry;

const MAX_CACHED_LINKS: usize = 64;
const MAX_IDLE: Duration = Duration::from_secs(10);
/// Leaves the target room to add its clock.
const LONGEST_TTL_MILLIS: u128 = i64::MAX as u128 - (1 << 44);
const MAX_ANSWER_BYTES: u64 = 64 * 1024;
const BATCH_BYTES: u64 = 64 * 1024;
/// A value that takes more is worth the round trips of going in pieces.
const HUGE_BYTES: usize = 1 << 20;
const MAX_UNANSWERED_PIECES: usize = 128;

/// For a connection that is waited on with no timeout, so that it ends if its host has vanished.
pub(super) const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(5)).with_interval(Duration::from_secs(5));

/// What the target said to a request.
type Answer = Result<(), String>;

/// Carries keys to other servers for MIGRATE, and keeps its connections for the next time.
pub struct MigrateClient {
    tls: Arc<tls::Current>,
    /// Least recently used first. A link in use is not here.
    cached: Mutex<Vec<Link>>,
}

/// A connection that has logged in and selected its database.
struct Link {
    target: Target,
    stream: BufReader<BlockingStream>,
    last_used: Instant,
    /// Until it has shown otherwise.
    takes_pieces: bool,
}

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
}

impl MigrateClient {
    /// Sends the keys, and blocks until the target has answered for each, or has failed to.
    pub fn deliver(&self, shipment: &Shipment) -> Delivery {
        let mut delivery = Delivery::default();
        let cached = self.take_cached(&shipment.target);
        let outcome = match cached.map(|link| self.send(link, shipment, &mut delivery)) {
            // The target may have closed a cached connection just as it was used.
            Some(Err(failure)) if delivery.stored.is_empty() && failure.is_disconnection() => None,
            outcome => outcome,
        };
        let outcome = outcome.unwrap_or_else(|| {
            let link = Link::open(&shipment.target, self.tls.to_members(), shipment.timeout)?;
            self.send(link, shipment, &mut delivery)
        });
        if let Err(failure) = outcome {
            let code = if matches!(failure, Failure::Refused(_)) { "ERR" } else { "IOERR" };
            delivery.failure = Some((code, failure.to_string()));
        }
        delivery
    }

    pub fn cached_links(&self) -> usize {
        self.cached.lock().len()
    }

    pub fn close_idle_links(&self) {
        let idle: Vec<_> =
            self.cached.lock().extract_if(.., |link| link.last_used.elapsed() > MAX_IDLE).collect();
        drop(idle);
    }

    pub fn new(tls: Arc<tls::Current>) -> MigrateClient {
        MigrateClient { tls, cached: Mutex::default() }
    }

    /// Takes the cached link to `target`, unless that has closed it.
    fn take_cached(&self, target: &Target) -> Option<Link> {
        let mut cached = self.cached.lock();
        let place = cached.iter().rposition(|link| link.target == *target)?;
        let link = cached.remove(place);
        drop(cached);
        if has_hung_up(link.stream.get_ref().socket().as_raw_fd()) {
            return None;
        }
        Some(link)
    }

    fn send(
        &self,
        mut link: Link,
        shipment: &Shipment,
        delivery: &mut Delivery,
    ) -> Result<(), Failure> {
        link.set_timeout(shipment.timeout)?;
        let mut first_refusal = None;
        let mut note = |number, answer| match answer {
            Ok(()) => delivery.stored.push(number),
            Err(refusal) => _ = first_refusal.get_or_insert(Failure::Refused(refusal)),
        };
        if let Err(broken) = link.send_all(shipment, &mut note) {
            delivery.closed = Some(link.close());
            return Err(first_refusal.unwrap_or(broken));
        }
        link.last_used = Instant::now();
        let evicted = {
            let mut cached = self.cached.lock();
            cached.push(link);
            (cached.len() > MAX_CACHED_LINKS).then(|| cached.remove(0))
        };
        drop(evicted);
        first_refusal.map_or(Ok(()), Err)
    }
}

impl Link {
    /// Waits for AUTH and SELECT to succeed, so that no key is sent to the wrong place.
    fn open(target: &Target, tls: Option<Caller>, timeout: Duration) -> Result<Link, Failure> {
        let mut addresses = (target.host.as_str(), target.port)
            .to_socket_addrs()
            .map_err(|_| Failure::Connecting)?;
        let stream =
            addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let stream = stream
            .and_then(|stream| BlockingStream::call(stream, tls).ok())
            .ok_or(Failure::Connecting)?;
        let mut link = Link {
            target: target.clone(),
            stream: BufReader::new(stream),
            last_used: Instant::now(),
            takes_pieces: true,
        };
        link.set_timeout(timeout)?;
        if !target.credentials.is_empty() {
            let credentials = target.credentials.iter().map(|it| Arg::from(&it[..]));
            let request: Vec<_> = cmd!["AUTH"].into_iter().chain(credentials).collect();
            link.call(&request)?.map_err(Failure::Refused)?;
        }
        link.call(&cmd!["SELECT", target.database])?.map_err(Failure::Refused)?;
        Ok(link)
    }

    /// Ends its output, and returns a wait for the target to close its end too. A target that has only
    /// stalled runs what it has received before that.
    fn close(self) -> Closed {
        let socket = self.stream.get_ref().socket().try_clone().and_then(|socket| {
            socket.shutdown(Shutdown::Write)?;
            socket.set_nonblocking(true)?;
            SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
            Ok(socket)
        });
        Box::pin(async {
            if let Ok(mut socket) = socket.and_then(tokio::net::TcpStream::from_std) {
                _ = tokio::io::copy(&mut socket, &mut tokio::io::sink()).await;
            }
        })
    }

    fn set_timeout(&self, timeout: Duration) -> Result<(), Failure> {
        let stream = self.stream.get_ref().socket();
        stream
            .set_write_timeout(Some(timeout))
            .and(stream.set_read_timeout(Some(timeout)))
            .map_err(Failure::Writing)
    }

    /// Tells `note` the answer for each entry's number, in order.
    fn send_all(
        &mut self,
        Shipment { entries, replace, .. }: &Shipment,
        note: &mut impl FnMut(usize, Answer),
    ) -> Result<(), Failure> {
        let (mut requests, mut unanswered) = (RespBuf::default(), 0);
        let option = &cmd!["REPLACE"][..usize::from(*replace)];
        for (number, entry) in entries.iter().enumerate() {
            if self.takes_pieces && entry.memory_bytes() > HUGE_BYTES {
                self.write(&mut requests)?;
                self.collect(unanswered..number, note)?;
                unanswered = number;
                if let Some(answer) = self.send_in_pieces(entry, option)? {
                    note(number, answer);
                    unanswered += 1;
                    continue;
                }
            }
            let (payload, ttl) = (rdb::dump(entry), time_to_live(entry));
            let request = cmd!["RESTORE-ASKING", entry.key(), ttl, payload.text()];
            requests.push_command(&[&request, option].concat());
            if requests.len() >= BATCH_BYTES {
                self.write(&mut requests)?;
            }
        }
        self.write(&mut requests)?;
        self.collect(unanswered..entries.len(), note)
    }

    fn collect(
        &mut self,
        mut numbers: Range<usize>,
        note: &mut impl FnMut(usize, Answer),
    ) -> Result<(), Failure> {
        numbers.try_for_each(|number| self.read_answer().map(|answer| note(number, answer)))
    }

    /// `None` if the target has to get RESTORE instead.
    fn send_in_pieces(
        &mut self,
        entry: &Entry,
        option: &[Arg<'_>],
    ) -> Result<Option<Answer>, Failure> {
        let begin = cmd!["SLOTMOVE", "BEGIN", CHUNKED_RESTORE_VERSION, entry.key()];
        match self.call(&[&begin, option].concat())? {
            // It does not know the command or its version, or does not allow it.
            Err(text) if text.starts_with("ERR ") || text.starts_with("NOPERM ") => {
                self.takes_pieces = false;
                return Ok(None);
            }
            Err(refusal) => return Ok(Some(Err(refusal))),
            Ok(()) => {}
        }
        let (mut request, mut unanswered) = (RespBuf::default(), 0);
        // A refusal from here on ends the link, and with that the target drops what it has.
        rdb::dump_in_pieces(entry, |piece| {
            request.push_command(&cmd!["SLOTMOVE", "PIECE", piece]);
            self.write(&mut request)?;
            if unanswered < MAX_UNANSWERED_PIECES {
                unanswered += 1;
                return Ok(());
            }
            self.read_answer()?.map_err(Failure::Refused)
        })?;
        (0..unanswered).try_for_each(|_| self.read_answer()?.map_err(Failure::Refused))?;
        self.call(&cmd!["SLOTMOVE", "STORE", entry.key(), time_to_live(entry)]).map(Some)
    }

    fn call(&mut self, words: &[Arg<'_>]) -> Result<Answer, Failure> {
        let mut request = RespBuf::default();
        request.push_command(words);
        self.write(&mut request)?;
        self.read_answer()
    }

    fn write(&mut self, requests: &mut RespBuf) -> Result<(), Failure> {
        let mut output = BufWriter::with_capacity(BATCH_BYTES as usize, self.stream.get_mut());
        let written = requests.slices().try_for_each(|bytes| output.write_all(bytes));
        let written = written.and_then(|()| output.flush());
        // Dropping it would try again, and so wait for a second timeout.
        _ = output.into_parts();
        requests.clear();
        written.map_err(Failure::Writing)
    }

    /// Only `+OK` counts as success: whatever else listens there has not stored the key.
    fn read_answer(&mut self) -> Result<Answer, Failure> {
        let mut line = Vec::new();
        self.stream
            .by_ref()
            .take(MAX_ANSWER_BYTES)
            .read_until(b'\n', &mut line)
            .map_err(Failure::Reading)?;
        // The decoder would reserve memory for the length of an array.
        match decode(if matches!(line.first(), Some(b'+' | b'-')) { &line } else { b"" }) {
            Ok(Some((OwnedFrame::SimpleString(status), _))) if status == b"OK" => Ok(Ok(())),
            Ok(Some((OwnedFrame::Error(text), _))) => Ok(Err(text)),
            _ if line.is_empty() => Err(Failure::Reading(io::ErrorKind::UnexpectedEof.into())),
            _ => Err(Failure::Reading(io::ErrorKind::InvalidData.into())),
        }
    }
}

/// Not the deadline, since the target's clock may differ. Zero means none.
fn time_to_live(entry: &Entry) -> u64 {
    entry.deadline().map_or(0, |deadline| {
        (deadline - UnixMillis::now()).as_millis().clamp(1, LONGEST_TTL_MILLIS) as u64
    })
}

impl Failure {
    fn is_disconnection(&self) -> bool {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        matches!(self, Failure::Writing(error) | Failure::Reading(error)
            if matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof))
    }
}
