//! Sends each request to the node that owns its slot, as a cluster client does.
//!
//! The router starts out knowing no owner, and learns them from `MOVED`. It keeps one connection to
//! each node. [`SlotRouter::call_all`] retries as a stock client does. A caller that needs other rules
//! builds them from `route`, `send` and `follow_redirect`.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::RespValue;
use super::client::resolve;
use crate::slot::Slot;

/// How often `call_all` sends a request that keeps getting a redirect or `TRYAGAIN`.
const MAX_ATTEMPTS: usize = 16;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A command and its arguments.
pub type Request = Vec<Bytes>;

/// How a router's connections are opened and used. It supplies the login, the timeouts and the
/// wording of errors, which differ between nodes and tools.
pub trait Connector {
    type Connection;
    type Error;

    async fn connect(&mut self, node: SocketAddr) -> Result<Self::Connection, Self::Error>;

    /// Sends the requests together, and returns one reply for each.
    async fn pipeline(
        connection: &mut Self::Connection,
        requests: &[Request],
    ) -> Result<Vec<RespValue>, Self::Error>;
}

/// A cache of the slots' owners, with a connection to each node that has been called.
pub struct SlotRouter<C: Connector> {
    connector: C,
    /// The seeds, and every owner that a `MOVED` has named. It is never empty.
    nodes: Vec<SocketAddr>,
    owners: HashMap<Slot, SocketAddr>,
    connections: HashMap<SocketAddr, C::Connection>,
}

/// Where a request goes next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination {
    pub node: SocketAddr,
    /// Whether an `ASK` led here, so that `ASKING` must come before the request.
    pub is_asking: bool,
}

/// Returns the request `command key rest...`. The command may have several words.
pub fn request(command: &'static str, key: &Bytes, rest: &[&str]) -> Request {
    let mut words: Request = command.split(' ').map(Bytes::from).collect();
    words.push(key.clone());
    words.extend(rest.iter().map(|word| Bytes::copy_from_slice(word.as_bytes())));
    words
}

impl<C: Connector> SlotRouter<C> {
    /// Returns a router for the cluster of `seeds`, of which there must be at least one.
    pub fn new(connector: C, seeds: Vec<SocketAddr>) -> SlotRouter<C> {
        SlotRouter { connector, nodes: seeds, owners: HashMap::new(), connections: HashMap::new() }
    }

    /// Runs requests for any slots, in one pipeline for each node, and returns their replies in order.
    ///
    /// It follows redirects and repeats after `TRYAGAIN`, and returns any other error as a reply.
    /// Requests for one slot are sent in their order.
    pub async fn call_all(
        &mut self,
        requests: &[(Slot, &Request)],
    ) -> Result<Vec<RespValue>, C::Error> {
        let mut replies = vec![RespValue::Nil; requests.len()];
        // The indexes of the requests that have yet to run, by where they go.
        let mut pending: BTreeMap<Destination, Vec<usize>> = BTreeMap::new();
        for (index, &(slot, _)) in requests.iter().enumerate() {
            pending.entry(self.route(slot)).or_default().push(index);
        }
        for attempt in 0..MAX_ATTEMPTS {
            for (destination, indexes) in std::mem::take(&mut pending) {
                let batch: Vec<_> =
                    indexes.iter().map(|&index| requests[index].1.clone()).collect();
                let batch_replies = self.send(destination, &batch).await?;
                for (index, reply) in indexes.into_iter().zip(batch_replies) {
                    let (slot, _) = requests[index];
                    let retry_at = match reply.error() {
                        Some(error) if error.starts_with("TRYAGAIN") => Some(self.route(slot)),
                        Some(error) => self.follow_redirect(slot, destination.node, error).await,
                        None => None,
                    };
                    if let Some(next) = retry_at {
                        pending.entry(next).or_default().push(index);
                    }
                    replies[index] = reply;
                }
            }
            if pending.is_empty() {
                break;
            }
            if attempt > 1 {
                sleep(RETRY_PAUSE).await;
            }
        }
        Ok(replies)
    }

    /// Returns the slot's owner. If that is not known it picks any node, which will name the owner.
    pub fn route(&mut self, slot: Slot) -> Destination {
        let any_node = || self.nodes[fastrand::usize(..self.nodes.len())];
        Destination { node: *self.owners.entry(slot).or_insert_with(any_node), is_asking: false }
    }

    /// Sends the requests to one node, once, and returns one reply for each.
    pub async fn send(
        &mut self,
        destination: Destination,
        requests: &[Request],
    ) -> Result<Vec<RespValue>, C::Error> {
        let connection = self.connection(destination.node).await?;
        if !destination.is_asking {
            return C::pipeline(connection, requests).await;
        }
        let mut pairs = Vec::new();
        for request in requests {
            pairs.push(vec![Bytes::from("ASKING")]);
            pairs.push(request.clone());
        }
        let replies = C::pipeline(connection, &pairs).await?;
        Ok(replies.into_iter().skip(1).step_by(2).collect())
    }

    /// Returns where an error reply of `sender` points, if it is `MOVED` or `ASK`. The owner that a
    /// `MOVED` names is remembered.
    pub async fn follow_redirect(
        &mut self,
        slot: Slot,
        sender: SocketAddr,
        error: &str,
    ) -> Option<Destination> {
        let (is_asking, rest) = match error.split_once(' ')? {
            ("MOVED", rest) => (false, rest),
            ("ASK", rest) => (true, rest),
            _ => return None,
        };
        let (_slot, endpoint) = rest.split_once(' ')?;
        let (host, port) = endpoint.rsplit_once(':')?;
        let port = port.parse().ok()?;
        let node = match host {
            "" => SocketAddr::new(sender.ip(), port),
            _ => SocketAddr::new(resolve(host, sender.ip()).await?, port),
        };
        if !is_asking {
            self.owners.insert(slot, node);
            if !self.nodes.contains(&node) {
                self.nodes.push(node);
            }
        }
        Some(Destination { node, is_asking })
    }

    /// Returns the connection to a node, and opens it first if there is none.
    pub async fn connection(&mut self, node: SocketAddr) -> Result<&mut C::Connection, C::Error> {
        match self.connections.entry(node) {
            Entry::Occupied(entry) => Ok(entry.into_mut()),
            Entry::Vacant(entry) => Ok(entry.insert(self.connector.connect(node).await?)),
        }
    }

    pub fn disconnect(&mut self, node: SocketAddr) {
        self.connections.remove(&node);
    }

    pub fn set_owner(&mut self, slot: Slot, node: SocketAddr) {
        self.owners.insert(slot, node);
    }

    /// Forgets who owns a slot, so that the next request for it may go to another node.
    pub fn forget_owner(&mut self, slot: Slot) {
        self.owners.remove(&slot);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A cluster in which port 1 redirects every key to port 2, and port 2 is migrating the key `gone`
    /// to port 3. A node that serves a key replies with its own port.
    struct ThreeNodes;

    impl Connector for ThreeNodes {
        type Connection = u16;
        type Error = ();

        async fn connect(&mut self, node: SocketAddr) -> Result<u16, ()> {
            Ok(node.port())
        }

        async fn pipeline(port: &mut u16, requests: &[Request]) -> Result<Vec<RespValue>, ()> {
            let mut replies = Vec::new();
            let mut is_asking = false;
            for request in requests {
                replies.push(match (*port, &request[request.len() - 1][..]) {
                    (1, b"down") => RespValue::Error("CLUSTERDOWN no".into()),
                    (1, _) => RespValue::Error("MOVED 0 :2".into()),
                    (2, b"gone") => RespValue::Error("ASK 0 127.0.0.1:3".into()),
                    (3, b"gone") if !is_asking => RespValue::Error("MOVED 0 :2".into()),
                    _ => RespValue::Integer((*port).into()),
                });
                is_asking = request[0] == "ASKING";
            }
            Ok(replies)
        }
    }

    #[tokio::test]
    async fn moved_is_remembered_ask_is_followed_once_and_other_errors_are_replies() {
        let mut router = SlotRouter::new(ThreeNodes, vec!["127.0.0.1:1".parse().unwrap()]);
        let gets = ["gone", "down", "here"].map(|key| request("GET", &key.into(), &[]));
        let requests = gets.each_ref().map(|get| (Slot::of_key(&get[1]), get));
        let down = RespValue::Error("CLUSTERDOWN no".into());
        let replies = router.call_all(&requests).await.unwrap();
        assert_eq!(replies, [RespValue::Integer(3), down, RespValue::Integer(2)]);
        assert_eq!(router.route(Slot::of_key(b"gone")).node.port(), 2);
    }
}
