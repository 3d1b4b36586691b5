//! An import's client of its target. It pipelines to all shards at once, and follows redirects.
//!
//! A write of the source's stream must run exactly once, and after the earlier writes to its keys.
//! Where that cannot be known, as after a lost connection, the client has the copy start over.
//!
//! It is an import source on every node, also on those that own no slots, so that a key cannot
//! expire wherever a move or a failover takes it.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use super::occupancy::{MARKER, OTHER_WRITES};
use super::{Halt, Step, describe_key, failure, live_primaries};
use crate::admin::access::Access;
use crate::admin::connection::{Connection, RETRY_PAUSE, field};
use crate::admin::topology::{ClusterView, Topology};
use crate::admin::{Error, Result, fail};
use crate::config::EncodingLimits;
use crate::net::RespValue;
use crate::net::router::{self, Connector, Destination, SlotRouter};
use crate::rdb::{self, DecompressionLimit, as_commands};
use crate::resp::{Arg, RespBuf, cmd};
use crate::slot::Slot;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::Entry;

/// The name of an import's connections, by which a second import notices the first.
pub const CLIENT_NAME: &str = "evenkeel-import";
/// How long a node may be silent, and a slot out of service.
const TIMEOUT: Duration = Duration::from_secs(120);
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const REPLICA_TIMEOUT_MILLIS: &str = "10000";
/// The most requests that wait to be sent, and the size at which they are sent.
const QUEUE_REQUESTS: usize = 2048;
const QUEUE_BYTES: u64 = 4 << 20;
/// The codes of the errors after which a request has not run, and which go away by themselves.
const TRANSIENT_ERRORS: [&str; 5] = ["TRYAGAIN", "CLUSTERDOWN", "LOADING", "BUSY", "NOREPLICAS"];

pub struct Target {
    router: SlotRouter<TargetConnector>,
    /// The primaries, as of the last refresh. There is at least one.
    primaries: Vec<SocketAddr>,
    refreshed_at: Instant,
    /// The value of the marker.
    source_identity: String,
    /// Whether it fails once another client has written, rather than delete or overwrite that data.
    /// It looks at each refresh, and so before each flush.
    pub stops_at_other_writes: bool,
    /// The writes that have yet to be sent.
    queue: Vec<Request>,
    queued_bytes: u64,
    /// The limits by which the values that are read back are decoded.
    limits: EncodingLimits,
}

/// An encoded command on keys of one slot.
pub struct Request {
    database: u64,
    key: Bytes,
    other_keys: Vec<Bytes>,
    command: RespBuf,
}

struct TargetConnector(Access);

struct TargetConnection {
    inner: Connection,
    /// The database that is selected.
    database: u64,
}

impl Request {
    /// Returns the request for a command whose only key is `key`.
    pub fn new(database: u64, key: &[u8], words: &[Arg<'_>]) -> Request {
        let mut command = RespBuf::default();
        command.push_command(words);
        Request::encoded(database, key, command)
    }

    pub fn encoded(database: u64, key: &[u8], command: RespBuf) -> Request {
        Request { database, key: Bytes::copy_from_slice(key), other_keys: Vec::new(), command }
    }

    /// Adds the command's further keys.
    pub fn with_keys<'k>(mut self, keys: impl Iterator<Item = &'k [u8]>) -> Request {
        self.other_keys.extend(keys.map(Bytes::copy_from_slice));
        self
    }

    /// Returns the requests that create a key which does not exist. None of them is large, unless
    /// an element is.
    fn creating(database: u64, entry: &Entry) -> Vec<Request> {
        let request = |command| Request::encoded(database, entry.key(), command);
        let mut command = RespBuf::default();
        let Some(mut write_next) = as_commands::write(entry, &mut command) else {
            return vec![request(command)];
        };
        let mut requests = Vec::new();
        while write_next(&mut command) {
            requests.push(request(std::mem::take(&mut command)));
        }
        requests
    }

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        [&self.key].into_iter().chain(&self.other_keys)
    }

    fn refusal(&self, error: &str) -> Halt {
        let key = describe_key(self.database, &self.key);
        let remedy = if error.starts_with("OOM") { "; raise maxmemory, or add shards" } else { "" };
        failure(format!("the cluster refuses {key}: {}{remedy}", error.trim_end_matches('.')))
    }
}

impl Target {
    pub async fn connect(topology: &Topology, source_identity: String) -> Step<Target> {
        let primaries: Vec<_> =
            live_primaries(topology).filter_map(|node| node.peer.address).collect();
        if primaries.is_empty() {
            return Err(failure("the cluster has no primary".into()));
        }
        let mut target = Target {
            router: SlotRouter::new(TargetConnector(topology.access.clone()), primaries.clone()),
            primaries,
            refreshed_at: Instant::now(),
            source_identity,
            stops_at_other_writes: false,
            queue: Vec::new(),
            queued_bytes: 0,
            limits: EncodingLimits::default(),
        };
        target.refresh().await?;
        Ok(target)
    }

    /// Returns the address to dial for one of the primaries.
    pub fn seed(&self, access: &Access) -> String {
        access.dial_address(self.primaries[0]).to_string()
    }

    /// Queues a write, whose reply may be anything but an error.
    pub async fn write(&mut self, request: Request) -> Step {
        self.queued_bytes += request.command.len();
        self.queue.push(request);
        if self.queue.len() >= QUEUE_REQUESTS || self.queued_bytes >= QUEUE_BYTES {
            self.flush().await?;
        }
        Ok(())
    }

    /// Queues the writes that create a key which does not exist.
    pub async fn create(&mut self, database: u64, entry: &Entry) -> Step {
        for request in Request::creating(database, entry) {
            self.write(request).await?;
        }
        Ok(())
    }

    /// Runs the queued writes.
    pub async fn flush(&mut self) -> Step {
        self.try_read(Vec::new()).await.map(drop)
    }

    /// Runs requests after the queued writes, and returns their replies, none of which is an error.
    pub async fn read(&mut self, requests: Vec<Request>) -> Step<Vec<RespValue>> {
        self.run_after_queue(requests, false).await
    }

    /// Does the same as `read`, but also returns the errors of keys that have the wrong type.
    pub async fn try_read(&mut self, requests: Vec<Request>) -> Step<Vec<RespValue>> {
        self.run_after_queue(requests, true).await
    }

    /// Returns the keys, each of which is given with its database, or `None` for one that is missing.
    pub async fn read_entries(&mut self, keys: &[(u64, &[u8])]) -> Step<Vec<Option<Entry>>> {
        let mut requests = Vec::new();
        for &(database, key) in keys {
            requests.push(Request::new(database, key, &cmd!["DUMP", key]));
            requests.push(Request::new(database, key, &cmd!["PEXPIRETIME", key]));
        }
        let replies = self.read(requests).await?;
        let mut entries = Vec::new();
        for (&(database, key), [payload, deadline]) in keys.iter().zip(replies.as_chunks().0) {
            let RespValue::String(payload) = payload else {
                entries.push(None);
                continue;
            };
            let payload = PagedBytes::Flat(payload);
            let decoded = rdb::restore(payload, key, self.limits, DecompressionLimit::UNLIMITED);
            let mut entry = decoded.map_err(|error| {
                failure(format!("cannot read {} back: {error}", describe_key(database, key)))
            })?;
            entry.set_deadline(deadline.number().map(UnixMillis));
            entries.push(Some(entry));
        }
        Ok(entries)
    }

    async fn run_after_queue(
        &mut self,
        requests: Vec<Request>,
        allows_wrong_type: bool,
    ) -> Step<Vec<RespValue>> {
        let mut all = std::mem::take(&mut self.queue);
        self.queued_bytes = 0;
        let write_count = all.len();
        all.extend(requests);
        let mut replies = self.run(&all).await?;
        for (index, reply) in replies.iter().enumerate() {
            let Some(error) = reply.error() else { continue };
            if !(allows_wrong_type && index >= write_count && error.starts_with("WRONGTYPE")) {
                return Err(all[index].refusal(error));
            }
        }
        if self.refreshed_at.elapsed() >= REFRESH_INTERVAL {
            self.refresh().await?;
        }
        Ok(replies.split_off(write_count))
    }

    /// Runs each request once, and returns the replies. It repeats those that were turned away.
    async fn run(&mut self, requests: &[Request]) -> Step<Vec<RespValue>> {
        let mut replies = vec![RespValue::Nil; requests.len()];
        let mut pending: Vec<_> = requests
            .iter()
            .map(|request| self.router.route(Slot::of_key(&request.key)))
            .enumerate()
            .collect();
        let deadline = Instant::now() + TIMEOUT;
        let mut rounds = 0;
        while let Some(&(first, _)) = pending.first() {
            if Instant::now() > deadline {
                return Err(requests[first].refusal(replies[first].error().unwrap_or_default()));
            }
            rounds += 1;
            if rounds > 3 {
                sleep(RETRY_PAUSE).await;
            }
            self.exchange(requests, &pending, &mut replies).await?;
            let mut waiting_keys = HashSet::new();
            for (index, Destination { node, .. }) in std::mem::take(&mut pending) {
                let request = &requests[index];
                if let Some(error) = replies[index].error()
                    && let Some(next) = self.retry_after(request, node, error).await
                {
                    waiting_keys.extend(request.keys());
                    pending.push((index, next));
                } else if request.keys().any(|key| waiting_keys.contains(key)) {
                    let key = describe_key(request.database, &request.key);
                    return Err(Halt::Restart(format!(
                        "the cluster took writes to {key} out of order"
                    )));
                }
            }
        }
        Ok(replies)
    }

    /// Returns where to send a request again after an error reply, or `None` if that would not help.
    async fn retry_after(
        &mut self,
        request: &Request,
        node: SocketAddr,
        error: &str,
    ) -> Option<Destination> {
        let slot = Slot::of_key(&request.key);
        let (code, _) = error.split_once(' ')?;
        if TRANSIENT_ERRORS.contains(&code) {
            return Some(self.router.route(slot));
        }
        self.router.follow_redirect(slot, node, error).await
    }

    /// Sends the requests with these indexes to their destinations, and stores their replies. All
    /// nodes get theirs before any reply is read, so they work at the same time.
    async fn exchange(
        &mut self,
        requests: &[Request],
        pending: &[(usize, Destination)],
        replies: &mut [RespValue],
    ) -> Step {
        let mut by_node: BTreeMap<SocketAddr, Vec<(usize, bool)>> = BTreeMap::new();
        for &(index, Destination { node, is_asking }) in pending {
            by_node.entry(node).or_default().push((index, is_asking));
        }
        // The replies to come from each node: the request, and whether the reply only prepares for it.
        let mut expected = Vec::new();
        for (&node, indexes) in &by_node {
            let connection = self.connection(node).await?;
            let mut output = RespBuf::default();
            let mut of_node = Vec::new();
            for &(index, is_asking) in indexes {
                let Request { database, command, .. } = &requests[index];
                if connection.database != *database {
                    connection.database = *database;
                    output.push_command(&cmd!["SELECT", *database]);
                    of_node.push((index, true));
                }
                if is_asking {
                    output.push_command(&cmd!["ASKING"]);
                    of_node.push((index, true));
                }
                output.append(command);
                of_node.push((index, false));
            }
            let slices: Vec<_> = output.slices().collect();
            connection.inner.client().write(slices).await.map_err(|error| lost(node, error))?;
            expected.push((node, of_node));
        }
        for (node, of_node) in expected {
            let stream = &mut self.connection(node).await?.inner.client().stream;
            let read_all = async {
                for (index, is_preparation) in of_node {
                    let reply = RespValue::read(stream).await.map_err(|error| lost(node, error))?;
                    if !is_preparation {
                        replies[index] = reply;
                    } else if let Some(error) = reply.error() {
                        return Err(requests[index].refusal(error));
                    }
                }
                Ok(())
            };
            timeout(TIMEOUT, read_all).await.map_err(|_| lost(node, "it is silent"))??;
        }
        Ok(())
    }

    /// Runs a command on every primary, after the queued writes. Returns each one's reply, which
    /// may be an error.
    pub async fn try_call_all(
        &mut self,
        database: u64,
        words: &[&[u8]],
    ) -> Step<Vec<(SocketAddr, RespValue)>> {
        self.flush().await?;
        self.refresh().await?;
        // A flush takes the marker last, so that it is there for as long as any other key.
        let marker_owner = self.router.route(Slot::of_key(MARKER.as_bytes())).node;
        let mut nodes = self.primaries.clone();
        nodes.sort_by_key(|&node| node == marker_owner);
        let mut replies = Vec::new();
        for node in nodes {
            if self.connection(node).await?.database != database {
                accept(node, self.call(node, &["SELECT", &database.to_string()]).await?)?;
                self.connection(node).await?.database = database;
            }
            let reply = self.call(node, words).await?;
            if reply.error().is_some_and(|error| error.starts_with("READONLY")) {
                return Err(Halt::Restart(format!("{node} has become a replica")));
            }
            replies.push((node, reply));
        }
        Ok(replies)
    }

    /// Runs a command on every primary, and fails if any refuses it.
    pub async fn call_all(&mut self, database: u64, words: &[&[u8]]) -> Step {
        for (node, reply) in self.try_call_all(database, words).await? {
            accept(node, reply)?;
        }
        Ok(())
    }

    /// Deletes the keys of one database or of all, and then sets the marker.
    pub async fn clear(&mut self, database: Option<u64>) -> Step {
        match database {
            Some(database) => self.call_all(database, &[b"FLUSHDB", b"SYNC"]).await?,
            None => self.call_all(0, &[b"FLUSHALL", b"SYNC"]).await?,
        }
        let set =
            Request::new(0, MARKER.as_bytes(), &cmd!["SET", MARKER, &self.source_identity[..]]);
        self.read(vec![set]).await.map(drop)
    }

    /// Removes the marker, and waits until the replicas have all writes. Returns the primaries for
    /// which that took too long.
    pub async fn finish(&mut self) -> Step<Vec<SocketAddr>> {
        self.stops_at_other_writes = false;
        self.read(vec![Request::new(0, MARKER.as_bytes(), &cmd!["DEL", MARKER])]).await?;
        let mut lagging = Vec::new();
        for node in self.primaries.clone() {
            // The import is complete, so a node that fails now does not start it over.
            if !self.wait_for_replicas(node).await.unwrap_or(false) {
                lagging.push(node);
            }
        }
        Ok(lagging)
    }

    async fn wait_for_replicas(&mut self, node: SocketAddr) -> Step<bool> {
        let info = self.call(node, &["INFO", "replication"]).await?.text();
        let replicas = field(&info, "connected_slaves").unwrap_or("0");
        let confirmed = self.call(node, &["WAIT", replicas, REPLICA_TIMEOUT_MILLIS]).await?;
        Ok(confirmed.number() >= replicas.parse().ok())
    }

    /// Learns the present nodes and owners, and checks the connection to each node.
    async fn refresh(&mut self) -> Step {
        let informant = self.primaries[0];
        let connection = &mut self.connection(informant).await?.inner;
        let view = ClusterView::fetch(connection).await.map_err(halt_after)?;
        let mut primaries = Vec::new();
        for row in &view.rows {
            let own_address = (row.id == view.me().id).then_some(informant);
            let Some(node) = own_address.or(row.address) else { continue };
            // A primary that is lost may take writes with it that its replicas lack.
            let is_needed = self.primaries.contains(&node) || row.has_slots();
            if row.has_failed && !is_needed {
                continue;
            }
            match self.call(node, &["INFO", "stats"]).await {
                Ok(_) if row.is_replica => {}
                Ok(info) => {
                    self.check_other_writes(node, &info.text())?;
                    primaries.push(node);
                }
                Err(halt) if is_needed => return Err(halt),
                Err(_) => self.router.disconnect(node),
            }
            for slot in row.slots().iter() {
                self.router.set_owner(slot, node);
            }
        }
        if !primaries.is_empty() {
            self.primaries = primaries;
        }
        self.refreshed_at = Instant::now();
        Ok(())
    }

    fn check_other_writes(&self, node: SocketAddr, info: &str) -> Step {
        if self.stops_at_other_writes && field(info, OTHER_WRITES) == Some("yes") {
            return Err(failure(format!(
                "another client has written to {node}, so the import has stopped in order to keep that data"
            )));
        }
        Ok(())
    }

    async fn call(&mut self, node: SocketAddr, words: &[impl AsRef<[u8]>]) -> Step<RespValue> {
        self.connection(node).await?.inner.try_call(words).await.map_err(halt_after)
    }

    async fn connection(&mut self, node: SocketAddr) -> Step<&mut TargetConnection> {
        self.router.connection(node).await.map_err(halt_after)
    }
}

impl Connector for TargetConnector {
    type Connection = TargetConnection;
    type Error = Error;

    async fn connect(&mut self, node: SocketAddr) -> Result<TargetConnection> {
        let address = self.0.dial_address(node).to_string();
        let mut connection = Connection::connect(&self.0, &address).await?;
        connection.call(&["CLIENT", "SETNAME", CLIENT_NAME]).await?;
        become_import_source(&mut connection).await?;
        connection.set_timeout(TIMEOUT);
        Ok(TargetConnection { inner: connection, database: 0 })
    }

    async fn pipeline(
        connection: &mut TargetConnection,
        requests: &[router::Request],
    ) -> Result<Vec<RespValue>> {
        connection.inner.pipeline(requests).await
    }
}

/// Puts the node into import mode for as long as the connection lasts, and leaves its setting as it is.
async fn become_import_source(connection: &mut Connection) -> Result {
    const IMPORT_SOURCE: &[&str] = &["CLIENT", "IMPORT-SOURCE", "ON"];
    if connection.try_call(IMPORT_SOURCE).await?.error().is_none() {
        return Ok(());
    }
    let transaction = [
        &["MULTI"][..],
        &["CONFIG", "SET", "import-mode", "yes"],
        IMPORT_SOURCE,
        &["CONFIG", "SET", "import-mode", "no"],
        &["EXEC"],
    ];
    let replies = connection.pipeline(&transaction).await?;
    let mut all = replies.iter().flat_map(|reply| [reply].into_iter().chain(reply.items()));
    if let Some(error) = all.find_map(RespValue::error) {
        fail!("cannot put {} into import mode: {error}", connection.address);
    }
    Ok(())
}

fn accept(node: SocketAddr, reply: RespValue) -> Step<RespValue> {
    match reply.error() {
        Some(error) => Err(failure(format!("{node} says {error}"))),
        None => Ok(reply),
    }
}

/// Has the copy start over if the error is that a node does not answer.
fn halt_after(error: Error) -> Halt {
    match error {
        Error::Unreachable(message) => Halt::Restart(message),
        error => Halt::Error(error),
    }
}

fn lost(node: SocketAddr, cause: impl std::fmt::Display) -> Halt {
    Halt::Restart(format!("no reply from {node}: {cause}"))
}
