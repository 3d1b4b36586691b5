//! The holder's side of copies of hot keys: fetches the copies that readers wait for, and gives
//! them up when their owners recall them.
//!
//! It has a thread of its own and never waits for a slot, so no work on this node delays a write on
//! another. `commands/skew/copylease.rs` is the owner's side, and describes the messages.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::{Instant, sleep_until};

use crate::cluster::{Host, NodeId, Peers};
use crate::net::client::{self, PeerClient};
use crate::rdb::{self, DecompressionLimit};
use crate::resp::{Args, Limits, QueryBuffer, RespBuf, cmd};
use crate::slot::Slot;
use crate::store::Store;
use crate::store::lease::{LeaseGrant, LeaseReply, LeaseRequest, Version};
use crate::util::number::parse_integer;
use crate::util::time::{Moment, UnixMillis};
use crate::value::Entry;

/// The longest wait for an owner's reply. Encoding a large value may take much of it.
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// The time without a message after which a link is closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The interval at which unused copies and closed links are removed.
const CLEANUP_INTERVAL: Duration = Duration::from_secs(1);
const LIMITS: Limits = Limits { argument_bytes: usize::MAX, buffered_bytes: usize::MAX };

/// The version of COPYLEASE.
pub const LEASE_VERSION: &str = "1";

/// A request for a lease, on its way to one node.
struct Fetch {
    request: LeaseRequest,
    /// Whether the slot's owner has redirected it to the node that imports the slot, as ASK does.
    is_asking: bool,
}

impl Fetch {
    /// Appends the request as a COPYLEASE ASK command.
    fn write(&self, output: &mut RespBuf) {
        let LeaseRequest { key, known, reads, room_bytes, .. } = &self.request;
        let known = known.map_or(-1, |version| version.0 as i64);
        let asking = u64::from(self.is_asking);
        let command = cmd!["COPYLEASE", "ASK", &key[..], known, *reads, *room_bytes, asking];
        output.push_command(&command);
    }
}

/// The handles needed to fetch copies from their owners.
pub struct CopyFetcher {
    pub store: Arc<Store>,
    pub peers: Peers,
}

/// Fetches the copies that readers ask for, for as long as the node runs.
pub async fn run_copy_fetcher(fetcher: Arc<CopyFetcher>) {
    let copies = &fetcher.store.copies;
    let (redirects, mut redirected) = unbounded_channel();
    let mut links = Links { fetcher: fetcher.clone(), redirects, open: BTreeMap::new() };
    let mut ticks = tokio::time::interval(CLEANUP_INTERVAL);
    loop {
        tokio::select! {
            () = copies.requests_pending.notified() => {
                let requests = copies.cache.lock().take_requests(Moment::now());
                for request in requests {
                    links.ask_owner(request);
                }
            }
            Some((node, request)) = redirected.recv() => {
                links.send(node, Fetch { request, is_asking: true });
            }
            _ = ticks.tick() => {
                fetcher.store.remove_idle_copies();
                links.open.retain(|_, link| !link.is_closed());
            }
        }
    }
}

/// The links to the owners of copied keys.
struct Links {
    fetcher: Arc<CopyFetcher>,
    /// The channel on which a link hands back a request that was redirected to another node.
    redirects: UnboundedSender<(NodeId, LeaseRequest)>,
    /// The queue of each link. A copy has at most one request under way, so the limit of the copy
    /// cache bounds these queues.
    open: BTreeMap<NodeId, UnboundedSender<Fetch>>,
}

impl Links {
    fn ask_owner(&mut self, request: LeaseRequest) {
        let owner =
            self.fetcher.peers.cluster.view().owner(Slot::of_key(&request.key)).map(|node| node.id);
        match owner {
            Some(owner) => self.send(owner, Fetch { request, is_asking: false }),
            None => deliver_reply(
                &self.fetcher,
                &request,
                LeaseReply::Denied("its slot has no owner".into()),
            ),
        }
    }

    /// Queues a request on the link to `node`, and starts that link if there is none or it has
    /// ended.
    fn send(&mut self, node: NodeId, fetch: Fetch) {
        let unsent = match self.open.get(&node) {
            Some(link) => link.send(fetch).err().map(|unsent| unsent.0),
            None => Some(fetch),
        };
        if let Some(fetch) = unsent {
            let (sender, receiver) = unbounded_channel();
            _ = sender.send(fetch);
            self.open.insert(node, sender);
            let link = Link {
                fetcher: self.fetcher.clone(),
                redirects: self.redirects.clone(),
                queued: receiver,
                unanswered: VecDeque::new(),
            };
            tokio::spawn(link.run(node));
        }
    }
}

/// Passes the reply to a request to the copy cache, and wakes the readers that wait for copies.
fn deliver_reply(fetcher: &CopyFetcher, request: &LeaseRequest, reply: LeaseReply<Entry>) {
    fetcher.store.copies.cache.lock().handle_reply(request, reply, Moment::now());
    fetcher.store.copies.changed.notify_waiters();
}

/// The connection to one owner. If it breaks, its leases simply expire.
struct Link {
    fetcher: Arc<CopyFetcher>,
    redirects: UnboundedSender<(NodeId, LeaseRequest)>,
    queued: UnboundedReceiver<Fetch>,
    /// The requests that have been sent and not answered, oldest first.
    unanswered: VecDeque<Fetch>,
}

impl Link {
    /// Runs the link until it fails or falls idle, and then denies the requests that are left.
    async fn run(mut self, node: NodeId) {
        let why = match self.exchange_messages(node).await {
            Ok(()) => "the link was idle".to_owned(),
            Err(error) => format!("cannot borrow from node {node}: {error}"),
        };
        self.queued.close();
        let unsent = std::iter::from_fn(|| self.queued.try_recv().ok());
        for fetch in self.unanswered.drain(..).chain(unsent) {
            deliver_reply(&self.fetcher, &fetch.request, LeaseReply::Denied(why.as_str().into()));
        }
    }

    /// Connects, and then sends requests and handles messages. Returns `Ok` once the link is idle.
    async fn exchange_messages(&mut self, node: NodeId) -> io::Result<()> {
        let mut peer = connect(&self.fetcher, node).await?;
        peer.call(&cmd!["COPYLEASE", "BEGIN", LEASE_VERSION]).await?.map_err(io::Error::other)?;
        let mut query_buffer = QueryBuffer::default();
        let mut unsent = RespBuf::default();
        let mut waiting_since = Instant::now();
        loop {
            let awaits_reply = !self.unanswered.is_empty();
            let deadline = waiting_since + if awaits_reply { REPLY_TIMEOUT } else { IDLE_TIMEOUT };
            tokio::select! {
                biased;
                count = client::read_into(&mut query_buffer, &mut peer.stream) => {
                    if count? == 0 {
                        return Err(client::closed());
                    }
                    query_buffer.parse(LIMITS).map_err(io::Error::other)?;
                    while query_buffer.request_count() > 0 {
                        self.receive(query_buffer.request(0), &mut unsent).await?;
                        query_buffer.consume(1);
                    }
                    waiting_since = Instant::now();
                }
                Some(fetch) = self.queued.recv() => {
                    if !awaits_reply {
                        waiting_since = Instant::now();
                    }
                    fetch.write(&mut unsent);
                    self.unanswered.push_back(fetch);
                }
                () = sleep_until(deadline) => {
                    if awaits_reply {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                    return Ok(());
                }
            }
            peer.write(unsent.slices()).await?;
            unsent.clear();
        }
    }

    /// Handles one message from the owner: a recall, or the reply to the oldest request.
    async fn receive(&mut self, message: Args<'_>, unsent: &mut RespBuf) -> io::Result<()> {
        let arg = |position| message.get(position).ok_or_else(|| unexpected(message));
        if arg(0)? == b"RECALL" {
            self.fetcher.store.copies.cache.lock().recall(arg(1)?, Moment::now());
            unsent.push_command(&cmd!["COPYLEASE", "RETURN"]);
            return Ok(());
        }
        let fetch = self.unanswered.front().ok_or_else(|| unexpected(message))?;
        let reply = match arg(0)? {
            b"LENT" => self.read_grant(&fetch.request, message).await?,
            b"MISSING" => LeaseReply::Missing,
            b"TOOLARGE" => LeaseReply::TooLarge,
            b"DENIED" => LeaseReply::Denied(String::from_utf8_lossy(arg(1)?).into()),
            b"ELSEWHERE" if fetch.is_asking => LeaseReply::Denied("its slot is moving".into()),
            b"ELSEWHERE" => {
                let node = NodeId::parse(arg(1)?).ok_or_else(|| unexpected(message))?;
                if let Some(fetch) = self.unanswered.pop_front() {
                    _ = self.redirects.send((node, fetch.request));
                }
                return Ok(());
            }
            _ => return Err(unexpected(message)),
        };
        deliver_reply(&self.fetcher, &fetch.request, reply);
        self.unanswered.pop_front();
        Ok(())
    }

    /// Parses `LENT version microseconds [payload deadline]`. A large payload is decoded on another
    /// thread.
    async fn read_grant(
        &self,
        request: &LeaseRequest,
        message: Args<'_>,
    ) -> io::Result<LeaseReply<Entry>> {
        let number = |position| {
            let number = message.get(position).and_then(parse_integer);
            number.and_then(|number| u64::try_from(number).ok()).ok_or_else(|| unexpected(message))
        };
        let grant =
            LeaseGrant { version: Version(number(1)?), term: Duration::from_micros(number(2)?) };
        if message.len() == 3 {
            return Ok(LeaseReply::Granted(grant, None));
        }
        let deadline = Some(UnixMillis(number(4)?)).filter(|deadline| deadline.0 > 0);
        let key = request.key.clone();
        let settings = self.fetcher.peers.settings.get();
        let restore = move |payload: Args| {
            rdb::restore(
                payload.paged(3),
                &key,
                settings.encoding_limits(),
                DecompressionLimit::UNLIMITED,
            )
        };
        let restored = if message.large_bytes() == 0 {
            restore(message)
        } else {
            let message = message.to_owned();
            tokio::task::spawn_blocking(move || restore(message.args())).await?
        };
        let mut entry = restored.map_err(io::Error::other)?;
        entry.set_deadline(deadline);
        let bytes = entry.memory_bytes();
        Ok(LeaseReply::Granted(grant, Some((entry, bytes))))
    }
}

/// Connects to a key's owner. A node fetches copies of its own keys as it does any others, but at
/// an address that it listens on, not the one that it announces.
async fn connect(fetcher: &CopyFetcher, node: NodeId) -> io::Result<PeerClient> {
    if node != fetcher.peers.cluster.view().me().id {
        return fetcher.peers.connect_to_member(node, REPLY_TIMEOUT).await;
    }
    let settings = fetcher.peers.settings.get();
    let bound = settings.bind.iter().filter(|address| address.ip.is_some());
    let ip = match bound.min_by_key(|address| address.optional).and_then(|address| address.ip) {
        Some(ip) if !ip.is_unspecified() || ip.is_ipv6() => ip,
        _ => Ipv4Addr::LOCALHOST.into(),
    };
    let port = settings.client_port(settings.tls_cluster);
    fetcher.peers.connect(&Host::from(ip), port, REPLY_TIMEOUT).await
}

fn unexpected(message: Args) -> io::Error {
    let args = message.iter().take(20).map(String::from_utf8_lossy);
    client::unexpected(&args.collect::<Vec<_>>().join(" "))
}
