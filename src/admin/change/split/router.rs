//! Sends requests to a key's owner, through slot moves and failovers.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use crate::admin::access::Access;
use crate::admin::change::{Control, Event};
use crate::admin::client::{Client, RETRY_PAUSE, Reply, field};
use crate::admin::survey::Survey;
use crate::admin::{Error, Result};
use crate::slot::Slot;

/// For how long a key may be out of reach.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// A shorter outage is not worth a remark.
const BRIEF_OUTAGE: Duration = Duration::from_secs(2);
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
const REPLICA_TIMEOUT_MILLIS: &str = "5000";
const PASSING_ERRORS: [&str; 7] =
    ["TRYAGAIN", "CLUSTERDOWN", "LOADING", "BUSY", "MASTERDOWN", "READONLY", "UNBLOCKED"];

pub type Request = Vec<Bytes>;

pub fn request(command: &'static str, key: &Bytes, rest: &[&str]) -> Request {
    let rest = rest.iter().map(|word| Bytes::copy_from_slice(word.as_bytes()));
    command.split(' ').map(Bytes::from).chain([key.clone()]).chain(rest).collect()
}

pub struct Router<'a> {
    control: &'a Control,
    /// Whether it waits out any outage, until it is told to stop.
    pub is_tireless: bool,
    nodes: Vec<SocketAddr>,
    owners: HashMap<Slot, SocketAddr>,
    links: HashMap<SocketAddr, Link>,
    links_made: u64,
}

struct Link {
    client: Client,
    number: u64,
    /// How many replicas a write waits for.
    replicas: u64,
}

pub struct Answer {
    /// One for each request, which may be a refusal.
    pub replies: Vec<Reply>,
    /// While this stays the same, one node has answered and no reply was lost, so cursors hold.
    pub link: u64,
    /// Whether some of the requests may also have run in an earlier attempt.
    pub may_be_repeated: bool,
}

enum Setback {
    Moved(SocketAddr),
    Ask(SocketAddr),
    Outage(Error),
}

impl<'a> Router<'a> {
    pub fn new(nodes: Vec<SocketAddr>, control: &'a Control) -> Router<'a> {
        let (owners, links) = Default::default();
        Router { control, is_tireless: false, nodes, owners, links, links_made: 0 }
    }

    pub fn contacts(survey: &Survey) -> Vec<SocketAddr> {
        survey.reachable().iter().filter_map(|peer| peer.contact).collect()
    }

    pub async fn read(&mut self, key: &[u8], requests: &[Request]) -> Result<Answer> {
        self.send(key, requests, false).await
    }

    /// Returns once the owner's replicas have the writes too, so that a failover loses none. They
    /// may run more than once.
    pub async fn write(&mut self, key: &[u8], requests: &[Request]) -> Result<Answer> {
        self.send(key, requests, true).await?.accept(key)
    }

    async fn send(&mut self, key: &[u8], requests: &[Request], is_write: bool) -> Result<Answer> {
        let (slot, start) = (Slot::of_key(key), Instant::now());
        let (mut asked, mut setbacks, mut has_remarked) = (None, 0, false);
        let mut may_have_run = false;
        loop {
            // Any node will name the owner.
            let anyone = self.nodes[fastrand::usize(..self.nodes.len())];
            let is_asking = asked.is_some();
            let node = asked.take().unwrap_or(*self.owners.entry(slot).or_insert(anyone));
            let setback =
                match self.attempt(node, requests, is_asking, is_write, &mut may_have_run).await {
                    Ok(answer) => return Ok(answer),
                    Err(setback) => setback,
                };
            let mut cause = Error::Failed(format!("the nodes disagree on who owns slot {slot}"));
            match setback {
                Setback::Ask(target) => asked = Some(target),
                Setback::Moved(owner) => {
                    self.links.remove(&node);
                    self.owners.insert(slot, owner);
                    if !self.nodes.contains(&owner) {
                        self.nodes.push(owner);
                    }
                }
                Setback::Outage(error) => {
                    self.links.remove(&node);
                    self.owners.remove(&slot);
                    cause = error;
                }
            }
            if start.elapsed() > OUTAGE_TIMEOUT
                && (!self.is_tireless || self.control.check_stop().is_err())
            {
                return Err(cause);
            }
            if start.elapsed() > BRIEF_OUTAGE && !std::mem::replace(&mut has_remarked, true) {
                self.control.tell(Event::Note(format!("waiting for slot {slot} to be served")));
            }
            setbacks += 1;
            if setbacks > 2 && asked.is_none() {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// `may_have_run` is set once a node has run any of the requests, or may have.
    async fn attempt(
        &mut self,
        node: SocketAddr,
        requests: &[Request],
        is_asking: bool,
        is_write: bool,
        may_have_run: &mut bool,
    ) -> Result<Answer, Setback> {
        let link = match self.links.entry(node) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                self.links_made += 1;
                entry.insert(Link::open(node, self.links_made).await?)
            }
        };
        let may_be_repeated = std::mem::replace(may_have_run, true);
        let replies: Vec<_> = if is_asking {
            let pairs =
                requests.iter().flat_map(|request| [vec!["ASKING".into()], request.clone()]);
            let replies = link.client.pipeline(&pairs.collect::<Vec<_>>()).await?;
            replies.into_iter().skip(1).step_by(2).collect()
        } else {
            link.client.pipeline(requests).await?
        };
        if let Some(setback) = replies.iter().find_map(|it| Setback::of(it.refusal()?, node)) {
            *may_have_run = may_be_repeated || replies.iter().any(|it| it.refusal().is_none());
            return Err(setback);
        }
        if is_write && link.replicas > 0 {
            let wait = ["WAIT", &link.replicas.to_string(), REPLICA_TIMEOUT_MILLIS];
            let confirmed = link.client.call_now(&wait).await?.number().unwrap_or(0);
            if confirmed < std::mem::replace(&mut link.replicas, confirmed) {
                let text = format!("a replica of {node} lags, and is no longer waited for");
                self.control.tell(Event::Note(text));
            }
        }
        Ok(Answer { replies, link: link.number, may_be_repeated })
    }
}

impl Link {
    async fn open(node: SocketAddr, number: u64) -> Result<Link> {
        let mut client = Client::connect(&Access::current().way_to(node).to_string()).await?;
        client.patience = REPLY_TIMEOUT;
        let info = client.call_now(&["INFO", "replication"]).await?.text();
        let replicas = field(&info, "connected_slaves").and_then(|it| it.parse().ok());
        Ok(Link { client, number, replicas: replicas.unwrap_or(0) })
    }
}

impl Answer {
    /// Fails if any request was refused.
    pub fn accept(self, key: &[u8]) -> Result<Answer> {
        match self.replies.iter().find_map(Reply::refusal) {
            Some(text) => Err(Error::Failed(format!("{}: {text}", String::from_utf8_lossy(key)))),
            None => Ok(self),
        }
    }
}

impl Setback {
    fn of(refusal: &str, node: SocketAddr) -> Option<Setback> {
        let (code, rest) = refusal.split_once(' ')?;
        let target = || {
            let (host, port) = rest.split_once(' ')?.1.rsplit_once(':')?;
            let port = port.parse().ok()?;
            match host {
                "" => Some(SocketAddr::new(node.ip(), port)),
                _ => std::net::ToSocketAddrs::to_socket_addrs(&(host, port)).ok()?.next(),
            }
        };
        match code {
            "MOVED" => target().map(Setback::Moved),
            "ASK" => target().map(Setback::Ask),
            _ if PASSING_ERRORS.contains(&code) => {
                Some(Setback::Outage(Error::Failed(format!("{node} says {refusal}"))))
            }
            _ => None,
        }
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Outage(error)
    }
}
