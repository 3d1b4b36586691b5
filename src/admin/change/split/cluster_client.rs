//! A split's cluster client: it waits out slot moves and failovers, and has replicas confirm writes.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::admin::access::Access;
use crate::admin::change::{ChangeControl, ChangeEvent};
use crate::admin::connection::{Connection, RETRY_PAUSE, field};
use crate::admin::{Error, Result, fail};
use crate::net::RespValue;
use crate::net::router::{Connector, Destination, Request, SlotRouter};
use crate::slot::Slot;

/// For how long a key may be out of reach.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long an outage lasts before the user is told of it.
const BRIEF_OUTAGE: Duration = Duration::from_secs(2);
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
const REPLICA_TIMEOUT_MILLIS: &str = "5000";
/// The codes of the errors that go away by themselves.
const TRANSIENT_ERRORS: [&str; 7] =
    ["TRYAGAIN", "CLUSTERDOWN", "LOADING", "BUSY", "MASTERDOWN", "READONLY", "UNBLOCKED"];

/// Sends a group of requests to one key's owner, and sends the whole group again after a redirect or
/// an outage.
pub struct SplitClient<'a> {
    slot_router: SlotRouter<SplitConnector<'a>>,
    control: &'a ChangeControl,
    /// Whether it waits out an outage of any length, until the change is told to stop.
    pub retries_forever: bool,
}

/// The replies to a group of requests.
pub struct GroupReply {
    /// One reply for each request, which may be an error.
    pub replies: Vec<RespValue>,
    /// The connection that answered. While this stays the same no reply was lost, so cursors hold.
    pub connection_id: u64,
    /// Whether some of the requests may also have run in an earlier attempt.
    pub may_be_repeated: bool,
}

/// Why an attempt has to be repeated.
enum Retry {
    Redirect(Destination),
    Outage(Error),
}

struct SplitConnector<'a> {
    access: &'a Access,
    database: u64,
    connections_made: u64,
}

struct SplitConnection {
    inner: Connection,
    id: u64,
    /// How many replicas a write waits for.
    replicas: u64,
}

impl<'a> SplitClient<'a> {
    pub fn new(
        seeds: Vec<SocketAddr>,
        database: u64,
        control: &'a ChangeControl,
    ) -> SplitClient<'a> {
        let connector = SplitConnector { access: &control.access, database, connections_made: 0 };
        SplitClient {
            slot_router: SlotRouter::new(connector, seeds),
            control,
            retries_forever: false,
        }
    }

    /// Runs requests that only read. Their replies may be errors.
    pub async fn read(&mut self, key: &[u8], requests: &[Request]) -> Result<GroupReply> {
        self.send(key, requests, false).await
    }

    /// Runs writes, and returns once the owner's replicas have them too, so that a failover loses none.
    /// They may run more than once.
    pub async fn write(&mut self, key: &[u8], requests: &[Request]) -> Result<GroupReply> {
        self.send(key, requests, true).await?.accept(key)
    }

    async fn send(
        &mut self,
        key: &[u8],
        requests: &[Request],
        is_write: bool,
    ) -> Result<GroupReply> {
        let slot = Slot::of_key(key);
        let start = Instant::now();
        let mut destination = self.slot_router.route(slot);
        let mut retries = 0;
        let mut has_reported_outage = false;
        let mut may_have_run = false;
        loop {
            let attempt = self.attempt(slot, destination, requests, is_write, &mut may_have_run);
            let cause = match attempt.await {
                Ok(group) => return Ok(group),
                Err(Retry::Redirect(next)) => {
                    if !next.is_asking {
                        self.slot_router.disconnect(destination.node);
                    }
                    destination = next;
                    Error::Failed(format!("the nodes disagree on who owns slot {slot}"))
                }
                Err(Retry::Outage(error)) => {
                    self.slot_router.disconnect(destination.node);
                    self.slot_router.forget_owner(slot);
                    destination = self.slot_router.route(slot);
                    error
                }
            };
            let may_give_up = !self.retries_forever || self.control.check_stop().is_err();
            if may_give_up && start.elapsed() > OUTAGE_TIMEOUT {
                return Err(cause);
            }
            if !has_reported_outage && start.elapsed() > BRIEF_OUTAGE {
                has_reported_outage = true;
                self.control
                    .emit(ChangeEvent::Note(format!("waiting for slot {slot} to be served")));
            }
            retries += 1;
            if retries > 2 && !destination.is_asking {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Sends the requests once. It sets `may_have_run` once a node has run any of them, or may have.
    async fn attempt(
        &mut self,
        slot: Slot,
        destination: Destination,
        requests: &[Request],
        is_write: bool,
        may_have_run: &mut bool,
    ) -> Result<GroupReply, Retry> {
        let node = destination.node;
        let connection_id = self.slot_router.connection(node).await?.id;
        let may_be_repeated = *may_have_run;
        *may_have_run = true;
        let replies = self.slot_router.send(destination, requests).await?;
        for reply in &replies {
            if let Some(error) = reply.error()
                && let Some(retry) = self.retry_after(slot, node, error).await
            {
                *may_have_run = may_be_repeated || replies.iter().any(|it| it.error().is_none());
                return Err(retry);
            }
        }
        if is_write {
            self.wait_for_replicas(node).await?;
        }
        Ok(GroupReply { replies, connection_id, may_be_repeated })
    }

    /// Returns how to go on after an error reply, or `None` if another attempt would not help.
    async fn retry_after(&mut self, slot: Slot, node: SocketAddr, error: &str) -> Option<Retry> {
        let (code, _) = error.split_once(' ')?;
        if TRANSIENT_ERRORS.contains(&code) {
            return Some(Retry::Outage(Error::Failed(format!("{node} says {error}"))));
        }
        self.slot_router.follow_redirect(slot, node, error).await.map(Retry::Redirect)
    }

    async fn wait_for_replicas(&mut self, node: SocketAddr) -> Result {
        let connection = self.slot_router.connection(node).await?;
        if connection.replicas == 0 {
            return Ok(());
        }
        let wait = ["WAIT", &connection.replicas.to_string(), REPLICA_TIMEOUT_MILLIS];
        let confirmed = connection.inner.call_now(&wait).await?.number().unwrap_or(0);
        if confirmed < connection.replicas {
            let text = format!("a replica of {node} lags, and is no longer waited for");
            self.control.emit(ChangeEvent::Note(text));
        }
        connection.replicas = confirmed;
        Ok(())
    }
}

impl Connector for SplitConnector<'_> {
    type Connection = SplitConnection;
    type Error = Error;

    async fn connect(&mut self, node: SocketAddr) -> Result<SplitConnection> {
        self.connections_made += 1;
        let address = self.access.dial_address(node).to_string();
        let mut connection = Connection::connect(self.access, &address).await?;
        connection.set_timeout(REPLY_TIMEOUT);
        connection.select(self.database).await?;
        let info = connection.call_now(&["INFO", "replication"]).await?.text();
        let replicas = field(&info, "connected_slaves").and_then(|it| it.parse().ok());
        Ok(SplitConnection {
            inner: connection,
            id: self.connections_made,
            replicas: replicas.unwrap_or(0),
        })
    }

    async fn pipeline(
        connection: &mut SplitConnection,
        requests: &[Request],
    ) -> Result<Vec<RespValue>> {
        connection.inner.pipeline(requests).await
    }
}

impl GroupReply {
    /// Fails if any reply is an error.
    pub fn accept(self, key: &[u8]) -> Result<GroupReply> {
        if let Some(error) = self.replies.iter().find_map(RespValue::error) {
            fail!("{}: {error}", String::from_utf8_lossy(key));
        }
        Ok(self)
    }
}

impl From<Error> for Retry {
    fn from(error: Error) -> Retry {
        Retry::Outage(error)
    }
}
