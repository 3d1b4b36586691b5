//! A replica's link to one shard of the source, over which its snapshot and its stream arrive.
//!
//! The import is no copy that the source could fail over to. So the link acknowledges only offset 0,
//! which keeps it open, and never satisfies a client's WAIT or makes it the choice of FAILOVER.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncBufReadExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval, sleep};

use super::source::Shard;
use super::spool::Spool;
use super::{Halt, source_has_restarted};
use crate::admin::access::Access;
use crate::admin::connection::{Connection, field};
use crate::admin::{Context, Error, Result, fail};
use crate::net::client::{PeerClient, unexpected};
use crate::resp::cmd;

/// For how long the source may be silent or out of reach.
const TIMEOUT: Duration = Duration::from_secs(60);
const ACK_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
/// The length of the random mark that ends a diskless transfer.
const EOF_MARK_BYTES: usize = 40;
/// The start of the message for a fault of a temporary file.
pub const TEMPORARY_FILE: &str = "cannot use a temporary file (TMPDIR names their folder)";

/// A shard's answer to the request for a snapshot.
pub enum Sync {
    /// The snapshot, the offset at which it was taken, and the stream from there on if it was wanted.
    Done { file: File, offset: u64, link: Option<Link> },
    /// The shard takes no replicas, and replied with this error.
    Refused(String),
}

/// A stream that is being received. Dropping it closes the connection.
pub struct Link {
    pub spool: Arc<Mutex<Spool>>,
    /// The one task, which ends only when the stream cannot go on.
    receiver: JoinSet<Halt>,
}

/// The task that moves a stream into its spool.
struct Receiver {
    access: Access,
    address: String,
    replid: String,
    spool: Arc<Mutex<Spool>>,
}

impl Link {
    /// Returns why the stream has ended, if it has.
    pub fn halt(&mut self) -> Option<Halt> {
        Some(self.receiver.try_join_next()?.expect("the task does not panic"))
    }
}

/// Receives a snapshot of the shard, and adds its bytes to `received` as they come.
pub async fn sync(
    access: &Access,
    shard: &Shard,
    follows: bool,
    received: &AtomicU64,
) -> Result<Sync> {
    let address = &shard.address;
    let broken = |error| Error::Unreachable(format!("no snapshot from {address}: {error}"));
    let mut connection = connect(access, address).await?;
    if !follows {
        connection.try_call(&["REPLCONF", "rdb-only", "1"]).await?;
    }
    if needs_version(shard, follows) {
        connection.try_call(&["REPLCONF", "version", "9.0.0"]).await?;
    }
    let mut peer = connection.into_client();
    let deadline = Instant::now() + TIMEOUT;
    let reply = loop {
        match peer.call(&cmd!["PSYNC", "?", "-1"]).await.map_err(broken)? {
            Ok(reply) => break reply,
            Err(error) if !is_transient(&error) => return Ok(Sync::Refused(error)),
            Err(error) if Instant::now() > deadline => fail!("no snapshot from {address}: {error}"),
            Err(_) => sleep(RECONNECT_PAUSE).await,
        }
    };
    let ["FULLRESYNC", replid, offset] = reply.split(' ').collect::<Vec<_>>()[..] else {
        return Err(broken(unexpected(&reply)));
    };
    let offset = offset.parse::<u64>().ok().filter(|&offset| offset <= i64::MAX as u64);
    let offset = offset.ok_or_else(|| broken(unexpected(&reply)))?;
    let file = download(&mut peer, received, broken).await?;
    if !follows {
        return Ok(Sync::Done { file, offset, link: None });
    }
    let spool = Arc::new(Mutex::new(Spool::starting_at(offset).context(TEMPORARY_FILE)?));
    let receiver = Receiver {
        access: access.clone(),
        address: address.clone(),
        replid: replid.into(),
        spool: spool.clone(),
    };
    let mut link = Link { spool, receiver: JoinSet::new() };
    link.receiver.spawn(async move {
        let Err(halt) = receiver.run(peer).await;
        halt
    });
    Ok(Sync::Done { file, offset, link: Some(link) })
}

async fn connect(access: &Access, address: &str) -> Result<Connection> {
    let mut connection = Connection::connect(access, address).await?;
    // Where this is refused, so is PSYNC.
    connection.try_call(&["REPLCONF", "capa", "eof", "capa", "psync2"]).await?;
    connection.set_timeout(TIMEOUT);
    Ok(connection)
}

/// Returns whether to pose as Valkey 9, which is the only replica that Valkey sends fields' deadlines.
/// In a cluster it also has CLUSTER SETSLOT wait for such a replica, so that is avoided if possible.
fn needs_version(shard: &Shard, follows: bool) -> bool {
    if field(&shard.info, "valkey_version").is_none() {
        return false;
    }
    let mut counts = shard.info.split("keys_with_volatile_items=").skip(1);
    let has_field_deadlines = counts.any(|count| !count.starts_with('0'));
    has_field_deadlines || !follows || field(&shard.info, "cluster_enabled") != Some("1")
}

fn is_transient(error: &str) -> bool {
    ["NOMASTERLINK", "LOADING", "BUSY"].iter().any(|code| error.starts_with(code))
}

/// Receives a snapshot into a file. Its header gives either its length, or the mark that ends it.
async fn download(
    peer: &mut PeerClient,
    received: &AtomicU64,
    broken: impl Fn(io::Error) -> Error,
) -> Result<File> {
    let header = peer.read_line().await.map_err(&broken)?;
    let mark = header.strip_prefix("$EOF:").map(str::as_bytes);
    let mark = mark.filter(|mark| mark.len() == EOF_MARK_BYTES);
    let total_bytes = header.strip_prefix('$').and_then(|len| len.parse::<u64>().ok());
    if mark.is_none() && total_bytes.is_none() {
        return Err(broken(unexpected(&header)));
    }
    let mut file = tempfile::tempfile().context(TEMPORARY_FILE)?;
    let mut read_bytes = 0;
    // The last bytes that have arrived, to be compared with the mark.
    let mut tail = Vec::new();
    while Some(read_bytes) != total_bytes && Some(&tail[..]) != mark {
        let arrived = peer.fill_buf().await.map_err(&broken)?;
        let missing = total_bytes.map_or(u64::MAX, |total| total - read_bytes);
        let count = missing.min(arrived.len() as u64) as usize;
        file.write_all(&arrived[..count]).context(TEMPORARY_FILE)?;
        tail.extend(&arrived[count.saturating_sub(EOF_MARK_BYTES)..count]);
        tail.drain(..tail.len().saturating_sub(EOF_MARK_BYTES));
        peer.stream.consume(count);
        read_bytes += count as u64;
        received.fetch_add(count as u64, Relaxed);
    }
    file.set_len(read_bytes - mark.map_or(0, |mark| mark.len() as u64)).context(TEMPORARY_FILE)?;
    Ok(file)
}

impl Receiver {
    async fn run(mut self, mut peer: PeerClient) -> Result<Infallible, Halt> {
        loop {
            self.receive(peer).await.context(TEMPORARY_FILE)?;
            let deadline = Instant::now() + TIMEOUT;
            peer = loop {
                sleep(RECONNECT_PAUSE).await;
                match self.resume().await {
                    Ok(peer) => break peer,
                    Err(Halt::Error(Error::Unreachable(_))) if Instant::now() < deadline => {}
                    Err(halt) => return Err(halt),
                }
            };
        }
    }

    /// Spools the stream until the connection ends or falls silent. Fails only if the spool does.
    async fn receive(&self, mut peer: PeerClient) -> io::Result<()> {
        let mut acks = interval(ACK_INTERVAL);
        let mut last_heard = Instant::now();
        loop {
            tokio::select! {
                arrived = peer.fill_buf() => {
                    let Ok(bytes) = arrived else { return Ok(()) };
                    let count = bytes.len();
                    self.spool.lock().add(bytes)?;
                    peer.stream.consume(count);
                    last_heard = Instant::now();
                }
                _ = acks.tick() => {
                    let is_sent = peer.send(&cmd!["REPLCONF", "ACK", "0"]).await.is_ok();
                    if !is_sent || last_heard.elapsed() > TIMEOUT {
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Connects again, and asks for the stream from the end of the spool.
    async fn resume(&mut self) -> Result<PeerClient, Halt> {
        let address = &self.address;
        let lost =
            |cause: String| Error::Unreachable(format!("lost the link to {address}: {cause}"));
        let mut connection = connect(&self.access, address).await?;
        let info = connection.try_call(&["INFO"]).await?.text();
        if field(&info, "loading") != Some("0") {
            return Err(lost("it does not serve yet".into()).into());
        }
        // Starting over from a server that has come back empty would delete the only copy.
        let knows = |name| field(&info, name) == Some(&self.replid);
        if !knows("master_replid") && !knows("master_replid2") {
            return Err(source_has_restarted(address));
        }
        let mut peer = connection.into_client();
        let next_byte = self.spool.lock().end() + 1;
        let reply = peer.call(&cmd!["PSYNC", &self.replid[..], next_byte]).await;
        let reply = reply.map_err(|error| lost(error.to_string()))?.map_err(lost)?;
        match reply.split(' ').collect::<Vec<_>>()[..] {
            ["CONTINUE"] => {}
            ["CONTINUE", replid] => self.replid = replid.into(),
            _ => return Err(Halt::Restart(format!("{address} could not resume its stream"))),
        }
        Ok(peer)
    }
}
