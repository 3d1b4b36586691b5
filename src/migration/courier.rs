//! The network side of MIGRATE: RESTORE commands over cached connections.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis_protocol::resp2::{decode::decode, types::OwnedFrame};

use crate::command::{Courier, Delivery, Shipment, Target};
use crate::rdb;
use crate::resp::Reply;
use crate::time::UnixMillis;

const MAX_CACHED_LINKS: usize = 64;
const MAX_IDLE: Duration = Duration::from_secs(10);
/// Leaves the target room to add its clock.
const LONGEST_TTL_MILLIS: u128 = i64::MAX as u128 - (1 << 44);
const MAX_ANSWER_BYTES: u64 = 64 * 1024;

#[derive(Default)]
pub struct TcpCourier {
    /// Least recently used first. A link in use is not here.
    cached: Mutex<Vec<Link>>,
}

/// A connection that has logged in and selected its database.
struct Link {
    target: Target,
    stream: BufReader<TcpStream>,
    last_used: Instant,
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

impl Courier for TcpCourier {
    fn deliver(&self, shipment: &Shipment) -> Delivery {
        let mut stored = Vec::new();
        let cached = {
            let mut cached = self.cached.lock();
            cached
                .iter()
                .rposition(|link| link.target == shipment.target)
                .map(|at| cached.remove(at))
        };
        let outcome = match cached.map(|link| self.send(link, shipment, &mut stored)) {
            // The target may have closed a cached connection since its last use.
            Some(Err(failure)) if stored.is_empty() && failure.is_disconnection() => None,
            outcome => outcome,
        };
        let outcome = outcome.unwrap_or_else(|| {
            self.send(Link::open(&shipment.target, shipment.timeout)?, shipment, &mut stored)
        });
        let code = |failure: &Failure| {
            if matches!(failure, Failure::Refused(_)) { "ERR" } else { "IOERR" }
        };
        Delivery {
            stored,
            failure: outcome.err().map(|failure| (code(&failure), failure.to_string())),
        }
    }

    fn cached_links(&self) -> usize {
        self.cached.lock().len()
    }

    fn close_idle_links(&self) {
        let idle: Vec<_> =
            self.cached.lock().extract_if(.., |link| link.last_used.elapsed() > MAX_IDLE).collect();
        drop(idle);
    }
}

impl TcpCourier {
    fn send(
        &self,
        mut link: Link,
        shipment: &Shipment,
        stored: &mut Vec<usize>,
    ) -> Result<(), Failure> {
        link.set_timeout(shipment.timeout)?;
        let mut requests = Reply::default();
        for entry in &shipment.entries {
            let payload = rdb::dump(entry);
            // A time to live, since the target's clock may differ. Zero would mean none.
            let ttl = entry.deadline().map_or(0, |deadline| {
                (deadline - UnixMillis::now()).as_millis().clamp(1, LONGEST_TTL_MILLIS)
            });
            requests.array(4 + usize::from(shipment.replace));
            requests.bulk("RESTORE-ASKING");
            requests.bulk(entry.key());
            requests.bulk(ttl.to_string());
            requests.text(payload.text());
            if shipment.replace {
                requests.bulk("REPLACE");
            }
            if requests.cut_if_full() {
                link.write(&mut requests)?;
            }
        }
        link.write(&mut requests)?;
        let mut first_refusal = None;
        for number in 0..shipment.entries.len() {
            match link.read_answer() {
                Ok(()) => stored.push(number),
                Err(refusal @ Failure::Refused(_)) => {
                    first_refusal = first_refusal.or(Some(refusal))
                }
                Err(broken) => return Err(first_refusal.unwrap_or(broken)),
            }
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
    fn open(target: &Target, timeout: Duration) -> Result<Link, Failure> {
        let mut addresses = (target.host.as_str(), target.port)
            .to_socket_addrs()
            .map_err(|_| Failure::Connecting)?;
        let stream =
            addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let stream =
            stream.filter(|stream| stream.set_nodelay(true).is_ok()).ok_or(Failure::Connecting)?;
        let mut link = Link {
            target: target.clone(),
            stream: BufReader::new(stream),
            last_used: Instant::now(),
        };
        link.set_timeout(timeout)?;
        if !target.credentials.is_empty() {
            link.call("AUTH", &target.credentials)?;
        }
        link.call("SELECT", &[target.database.to_string().into_bytes()])?;
        Ok(link)
    }

    fn set_timeout(&self, timeout: Duration) -> Result<(), Failure> {
        let stream = self.stream.get_ref();
        stream
            .set_write_timeout(Some(timeout))
            .and(stream.set_read_timeout(Some(timeout)))
            .map_err(Failure::Writing)
    }

    fn call(&mut self, name: &str, arguments: &[Vec<u8>]) -> Result<(), Failure> {
        let mut request = Reply::default();
        request.array(1 + arguments.len());
        request.bulk(name);
        arguments.iter().for_each(|argument| request.bulk(argument));
        self.write(&mut request)?;
        self.read_answer()
    }

    fn write(&mut self, requests: &mut Reply) -> Result<(), Failure> {
        while !requests.is_empty() {
            let unsent = requests.unsent();
            let count = unsent.len();
            self.stream.get_mut().write_all(unsent).map_err(Failure::Writing)?;
            requests.advance(count);
        }
        Ok(())
    }

    /// Only `+OK` counts as success: whatever else listens there has not stored the key.
    fn read_answer(&mut self) -> Result<(), Failure> {
        let mut line = Vec::new();
        self.stream
            .by_ref()
            .take(MAX_ANSWER_BYTES)
            .read_until(b'\n', &mut line)
            .map_err(Failure::Reading)?;
        // The decoder would reserve memory for the length of an array.
        match decode(if matches!(line.first(), Some(b'+' | b'-')) { &line } else { b"" }) {
            Ok(Some((OwnedFrame::SimpleString(status), _))) if status == b"OK" => Ok(()),
            Ok(Some((OwnedFrame::Error(text), _))) => Err(Failure::Refused(text)),
            _ if line.is_empty() => Err(Failure::Reading(io::ErrorKind::UnexpectedEof.into())),
            _ => Err(Failure::Reading(io::ErrorKind::InvalidData.into())),
        }
    }
}

impl Failure {
    fn is_disconnection(&self) -> bool {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        matches!(self, Failure::Writing(error) | Failure::Reading(error)
            if matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof))
    }
}
