//! Fetches the copies that readers wait for, and gives them up when their lenders recall them.
//!
//! It has a thread of its own and never waits for a slot, so no work on this node holds up a write
//! on another. `commands/skew/copylease.rs` is the other end, and has the messages.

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

/// For a lender that owes an answer. Encoding a large value may take much of it.
const TIMEOUT: Duration = Duration::from_secs(2);
/// After so long without a message, a link is closed.
const IDLE: Duration = Duration::from_secs(30);
const TIDY_INTERVAL: Duration = Duration::from_secs(1);
const LIMITS: Limits = Limits { argument_bytes: usize::MAX, buffered_bytes: usize::MAX };

/// The version of COPYLEASE.
pub const LEASE_VERSION: &str = "1";

struct Errand {
    ask: LeaseRequest,
    /// The slot's owner has sent it on to the node that imports the slot.
    is_asking: bool,
}

/// What it takes to fetch copies from their owners.
pub struct CopyFetcher {
    pub store: Arc<Store>,
    pub peers: Peers,
}

/// Fetches the copies that readers ask for, for as long as the node runs.
pub async fn run_copy_fetcher(borrower: Arc<CopyFetcher>) {
    let copies = &borrower.store.copies;
    let (detours, mut sent_on) = unbounded_channel();
    let mut links = Links { borrower: borrower.clone(), detours, open: BTreeMap::new() };
    let mut ticks = tokio::time::interval(TIDY_INTERVAL);
    loop {
        tokio::select! {
            () = copies.errands.notified() => {
                let asks = copies.shelf.lock().take_requests(Moment::now());
                asks.into_iter().for_each(|ask| links.ask_owner(ask));
            }
            Some((node, ask)) = sent_on.recv() => links.send(node, Errand { ask, is_asking: true }),
            _ = ticks.tick() => {
                borrower.store.tidy_copies();
                links.open.retain(|_, link| !link.is_closed());
            }
        }
    }
}

struct Links {
    borrower: Arc<CopyFetcher>,
    detours: UnboundedSender<(NodeId, LeaseRequest)>,
    /// Each copy has one errand at most, so the shelf's limit bounds these queues.
    open: BTreeMap<NodeId, UnboundedSender<Errand>>,
}

impl Links {
    fn ask_owner(&mut self, ask: LeaseRequest) {
        let owner =
            self.borrower.peers.cluster.view().owner(Slot::of_key(&ask.key)).map(|node| node.id);
        match owner {
            Some(owner) => self.send(owner, Errand { ask, is_asking: false }),
            None => hear(&self.borrower, &ask, LeaseReply::Denied("its slot has no owner".into())),
        }
    }

    fn send(&mut self, node: NodeId, errand: Errand) {
        let unsent = match self.open.get(&node) {
            Some(link) => link.send(errand).err().map(|unsent| unsent.0),
            None => Some(errand),
        };
        if let Some(errand) = unsent {
            let (link, errands) = unbounded_channel();
            _ = link.send(errand);
            self.open.insert(node, link);
            let (borrower, detours, asked) =
                (self.borrower.clone(), self.detours.clone(), VecDeque::new());
            tokio::spawn(Link { borrower, detours, errands, asked }.run(node));
        }
    }
}

fn hear(borrower: &CopyFetcher, ask: &LeaseRequest, answer: LeaseReply<Entry>) {
    borrower.store.copies.shelf.lock().handle_reply(ask, answer, Moment::now());
    borrower.store.copies.news.notify_waiters();
}

/// The connection to one lender. When it breaks, its leases simply run out.
struct Link {
    borrower: Arc<CopyFetcher>,
    detours: UnboundedSender<(NodeId, LeaseRequest)>,
    errands: UnboundedReceiver<Errand>,
    asked: VecDeque<Errand>,
}

impl Link {
    async fn run(mut self, node: NodeId) {
        let why = match self.converse(node).await {
            Ok(()) => "the link was idle".to_owned(),
            Err(error) => format!("cannot borrow from node {node}: {error}"),
        };
        self.errands.close();
        let unsent = std::iter::from_fn(|| self.errands.try_recv().ok());
        for errand in self.asked.drain(..).chain(unsent) {
            hear(&self.borrower, &errand.ask, LeaseReply::Denied(why.as_str().into()));
        }
    }

    async fn converse(&mut self, node: NodeId) -> io::Result<()> {
        let mut wire = connect(&self.borrower, node).await?;
        wire.call(&cmd!["COPYLEASE", "BEGIN", LEASE_VERSION]).await?.map_err(io::Error::other)?;
        let (mut query_buffer, mut unsent, mut since) =
            (QueryBuffer::default(), RespBuf::default(), Instant::now());
        loop {
            let is_owed = !self.asked.is_empty();
            tokio::select! {
                biased;
                count = client::read_into(&mut query_buffer, &mut wire.stream) => {
                    if count? == 0 {
                        return Err(client::closed());
                    }
                    query_buffer.parse(LIMITS).map_err(io::Error::other)?;
                    while query_buffer.waiting() > 0 {
                        self.receive(query_buffer.request(0), &mut unsent).await?;
                        query_buffer.finish(1);
                    }
                    since = Instant::now();
                }
                Some(errand) = self.errands.recv() => {
                    since = if is_owed { since } else { Instant::now() };
                    let Errand { ask: LeaseRequest { key, known, reads, room_bytes, .. }, is_asking } = &errand;
                    let (known, asking) = (known.map_or(-1, |it| it.0 as i64), u64::from(*is_asking));
                    unsent.push_command(&cmd!["COPYLEASE", "ASK", &key[..], known, *reads, *room_bytes, asking]);
                    self.asked.push_back(errand);
                }
                () = sleep_until(since + if is_owed { TIMEOUT } else { IDLE }) => {
                    return if is_owed { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) };
                }
            }
            wire.write(unsent.slices()).await?;
            unsent.clear();
        }
    }

    async fn receive(&mut self, message: Args<'_>, unsent: &mut RespBuf) -> io::Result<()> {
        let word = |position| message.get(position).ok_or_else(|| unexpected(message));
        if word(0)? == b"RECALL" {
            self.borrower.store.copies.shelf.lock().recall(word(1)?, Moment::now());
            unsent.push_command(&cmd!["COPYLEASE", "RETURN"]);
            return Ok(());
        }
        let errand = self.asked.front().ok_or_else(|| unexpected(message))?;
        let answer = match word(0)? {
            b"LENT" => self.read_grant(&errand.ask, message).await?,
            b"MISSING" => LeaseReply::Missing,
            b"TOOLARGE" => LeaseReply::TooLarge,
            b"DENIED" => LeaseReply::Denied(String::from_utf8_lossy(word(1)?).into()),
            b"ELSEWHERE" if errand.is_asking => LeaseReply::Denied("its slot is moving".into()),
            b"ELSEWHERE" => {
                let node = NodeId::parse(word(1)?).ok_or_else(|| unexpected(message))?;
                _ = self.asked.pop_front().map(|errand| self.detours.send((node, errand.ask)));
                return Ok(());
            }
            _ => return Err(unexpected(message)),
        };
        hear(&self.borrower, &errand.ask, answer);
        self.asked.pop_front();
        Ok(())
    }

    async fn read_grant(
        &self,
        ask: &LeaseRequest,
        message: Args<'_>,
    ) -> io::Result<LeaseReply<Entry>> {
        let number = |position| {
            let number = message.get(position).and_then(parse_integer);
            number.and_then(|it| u64::try_from(it).ok()).ok_or_else(|| unexpected(message))
        };
        let grant =
            LeaseGrant { version: Version(number(1)?), term: Duration::from_micros(number(2)?) };
        if message.len() == 3 {
            return Ok(LeaseReply::Granted(grant, None));
        }
        let deadline = Some(UnixMillis(number(4)?)).filter(|deadline| deadline.0 > 0);
        let (key, settings) = (ask.key.clone(), self.borrower.peers.settings.get());
        let restore = move |payload: Args| {
            rdb::restore(
                payload.paged(3),
                &key,
                settings.encoding_limits(),
                DecompressionLimit::UNLIMITED,
            )
        };
        let restored = match message.large_bytes() {
            0 => restore(message),
            _ => {
                let message = message.to_owned();
                tokio::task::spawn_blocking(move || restore(message.args())).await?
            }
        };
        let mut entry = restored.map_err(io::Error::other)?;
        entry.set_deadline(deadline);
        let bytes = entry.memory_bytes();
        Ok(LeaseReply::Granted(grant, Some((entry, bytes))))
    }
}

/// A node borrows its own keys as it does any others, but not at the address that it announces.
async fn connect(borrower: &CopyFetcher, node: NodeId) -> io::Result<PeerClient> {
    if node != borrower.peers.cluster.view().me().id {
        return borrower.peers.to_member(node, TIMEOUT).await;
    }
    let settings = borrower.peers.settings.get();
    let ip = match settings.bind.iter().min_by_key(|it| it.optional).map(|it| it.ip) {
        Some(ip) if !ip.is_unspecified() || ip.is_ipv6() => ip,
        _ => Ipv4Addr::LOCALHOST.into(),
    };
    borrower
        .peers
        .connect(&Host::from(ip), settings.client_port(settings.tls_cluster), TIMEOUT)
        .await
}

fn unexpected(message: Args) -> io::Error {
    let words = message.iter().take(20).map(String::from_utf8_lossy);
    client::unexpected(&words.collect::<Vec<_>>().join(" "))
}
