//! The links of the cluster bus: opening them, sending on them and closing them.
//!
//! Two nodes have two links: each dials the other, pings on the link that it dialled and answers on
//! the one that it accepted. Each link keeps its own order, but one may overtake the other.

use std::net::IpAddr;

use tracing::Level;

use super::desired_role::DataState;
use super::login::LoginState;
use super::message::{Body, Header, MessageType, NodeFlags};
use super::names::{Epoch, NodeId};
use super::node::Address;
use super::proof::SecretKey;
use super::publish::PublishQueue;
use super::search::SEARCH_LINK_LIFETIME;
use super::{Action, Cluster, codec};
use crate::util::time::UnixMillis;

/// The most bytes that a peer may leave unread. Beyond that its link is closed, and dialled again
/// if it is ours.
const MAX_QUEUED_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(u64);

/// What the state machine knows of one connection on the bus. The driver owns the socket.
pub struct BusLink {
    pub direction: Direction,
    /// The IP of the other end, once there is a connection.
    pub(super) remote: Option<IpAddr>,
    pub(super) login: LoginState,
    /// Our secret as it was when the link was made.
    pub(super) secret: Option<SecretKey>,
    /// The messages that wait for our login to end.
    pub(super) held: Vec<Vec<u8>>,
    /// The node at the other end. It is unknown on an accepted link until a member speaks on it,
    /// and always on a link that searches for a missing member.
    pub(super) peer: Option<NodeId>,
    pub created_at: UnixMillis,
    pub queued_bytes: usize,
    /// While our PING awaits its PONG, the peer's config epoch as we knew it when we sent the PING.
    pub(super) ping_epoch: Option<Epoch>,
    pub(super) ping_sent_at: UnixMillis,
    pub(super) has_answered: bool,
    /// The Pub/Sub messages that wait to be sent.
    pub(super) publish_queue: PublishQueue,
}

#[derive(Clone, Copy)]
pub enum Direction {
    Dialled,
    Accepted { remote: IpAddr, local: IpAddr },
}

/// The counters of `CLUSTER INFO`.
#[derive(Default)]
pub(super) struct BusStats {
    pub sent: [u64; MessageType::NAMES.len()],
    pub received: [u64; MessageType::NAMES.len()],
    pub overflowed_links: u64,
    pub dropped_publications: u64,
}

impl Cluster {
    /// Registers a connection that has come in on the bus port.
    pub fn accept(&mut self, now: UnixMillis, remote: IpAddr, local: IpAddr) -> LinkId {
        self.now = now;
        let link = self.add_link(Direction::Accepted { remote, local }, None);
        self.set_remote(link, remote);
        self.limit_unidentified_links();
        link
    }

    /// Records the IP that a link has reached.
    pub fn set_remote(&mut self, link: LinkId, remote: IpAddr) {
        if let Some(link) = self.links.get_mut(&link) {
            link.remote = Some(remote.to_canonical());
        }
    }

    /// Closes the links that have stopped working, and dials the nodes that have none.
    pub(super) fn maintain_links(&mut self) {
        let is_done = |link: &BusLink| self.is_dead(link) || self.has_outdated_login(link);
        let dead = self.links.iter().filter(|(_, link)| is_done(link));
        for link in dead.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close(link);
        }
        for id in self.peers_where(|node| node.outbound.is_none()) {
            self.dial(id);
        }
    }

    fn is_dead(&self, link: &BusLink) -> bool {
        let age = self.now - link.created_at;
        let peer = match (link.peer, link.direction) {
            (Some(peer), _) => peer,
            (None, Direction::Dialled) => return age > SEARCH_LINK_LIFETIME,
            (None, Direction::Accepted { .. }) => return age / 2 > self.handshake_timeout(),
        };
        let node = &self.nodes[&peer];
        let Some(since) = link.ping_epoch.and(node.pong_awaited_since) else { return false };
        // Half the timeout leaves a new link the other half to clear the node of suspicion.
        // A node that is talking may only be slow to reach our PING, so it gets longer.
        let waited = age.min(self.now - since);
        let timeout = self.config.node_timeout;
        waited > timeout || waited.min(self.silence_of(node)) > timeout / 2
    }

    /// Opens our link to the node, unless there is one.
    pub(super) fn dial(&mut self, id: NodeId) {
        let now = self.now;
        let node = self.node_mut(id);
        if node.outbound.is_some() {
            return;
        }
        // The wait starts even without an address, so that such a node comes to be suspected.
        node.pong_awaited_since.get_or_insert(now);
        if let Address { ip: Some(ip), bus_port, .. } = node.address.clone() {
            let link = self.add_link(Direction::Dialled, Some(id));
            self.node_mut(id).outbound = Some(link);
            self.actions.push(Action::Connect(link, ip, bus_port));
            if self.has_keys_to_offer() {
                self.send_hello(link);
            }
            self.ping(id);
        }
    }

    /// Sends a PING unless one awaits its answer, and returns whether it did. With one at a time, a
    /// PONG on our link is known to have been written after that PING.
    pub(super) fn ping(&mut self, id: NodeId) -> bool {
        let node = self.nodes.get_mut(&id).expect("only known nodes are pinged");
        let Some(link) = node.outbound else { return false };
        let Some(idle) = self.links.get_mut(&link) else { return false };
        if idle.ping_epoch.is_some() {
            return false;
        }
        idle.ping_epoch = Some(node.epoch);
        idle.ping_sent_at = self.now;
        node.pong_awaited_since.get_or_insert(self.now);
        if let Some(defended) = &mut node.defended {
            defended.record_ping();
        }
        let is_member = node.is_member();
        let heartbeat = self.heartbeat_for(id);
        let header = Header { promise_flag: self.wants_promises(), ..self.header() };
        let body = if is_member { Body::Ping(heartbeat) } else { Body::Meet(heartbeat) };
        self.send_as(&header, link, body);
        true
    }

    pub(super) fn send(&mut self, id: LinkId, body: Body) {
        self.send_as(&self.header(), id, body);
    }

    /// Queues a message under the given header, or closes the link if too much is queued.
    pub(super) fn send_as(&mut self, header: &Header, id: LinkId, body: Body) {
        let bytes = codec::encode(header, &body);
        let Some(link) = self.links.get_mut(&id) else { return };
        link.queued_bytes += bytes.len();
        if link.queued_bytes > MAX_QUEUED_BYTES {
            self.bus_stats.overflowed_links += 1;
            self.log(Level::WARN, "Closing a bus link whose peer does not read".into());
            return self.close(id);
        }
        self.bus_stats.sent[usize::from(body.kind().0)] += 1;
        if link.is_logging_in() {
            link.held.push(bytes);
        } else {
            self.actions.push(Action::Send(id, bytes));
        }
    }

    pub(super) fn broadcast(&mut self, body: &Body) {
        let members = self.peers().filter(|node| node.is_member());
        for link in members.filter_map(|node| node.outbound).collect::<Vec<_>>() {
            self.send(link, body.clone());
        }
    }

    /// Returns the header that describes this node now.
    pub(super) fn header(&self) -> Header {
        let me = self.me();
        Header {
            sender: me.id,
            address: self.config.address.clone(),
            flags: self.flags_of(me) | NodeFlags::EXTENSIONS,
            primary: me.primary(),
            current_epoch: self.current_epoch,
            claim: self.claim_of(self.primary_of(me)),
            replication_offset: me.replication_offset,
            cluster_is_up: self.is_up(),
            is_paused: self.is_paused(),
            is_loading: self.data_status.data == DataState::Loading,
            serves_copies: true,
            promise_flag: false,
        }
    }

    /// Records that this many of the bytes given in [`Action::Send`] have been written.
    pub fn count_written(&mut self, link: LinkId, bytes: usize) {
        if let Some(link) = self.links.get_mut(&link) {
            link.queued_bytes -= bytes;
        }
    }

    pub(super) fn add_link(&mut self, direction: Direction, peer: Option<NodeId>) -> LinkId {
        self.last_link.0 += 1;
        let created_at = self.now;
        let link = BusLink {
            direction,
            remote: None,
            login: LoginState::default(),
            secret: self.config.secret,
            held: Vec::new(),
            peer,
            created_at,
            queued_bytes: 0,
            ping_epoch: None,
            ping_sent_at: created_at,
            has_answered: false,
            publish_queue: PublishQueue::default(),
        };
        self.links.insert(self.last_link, link);
        self.last_link
    }

    /// Makes the link the peer's inbound or outbound one.
    pub(super) fn attach(&mut self, id: LinkId, peer: NodeId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.peer = Some(peer);
        match link.direction {
            Direction::Dialled => self.node_mut(peer).outbound = Some(id),
            Direction::Accepted { .. } => self.node_mut(peer).inbound = Some(id),
        }
    }

    pub(super) fn close(&mut self, link: LinkId) {
        self.forget_link(link);
        self.actions.push(Action::Close(link));
    }

    /// Removes a link that has closed, or could not be opened.
    pub fn forget_link(&mut self, link: LinkId) {
        if let Some(BusLink { peer: Some(peer), direction, .. }) = self.links.remove(&link) {
            match direction {
                Direction::Dialled => self.node_mut(peer).outbound = None,
                Direction::Accepted { .. } => self.node_mut(peer).inbound = None,
            }
        }
    }
}

impl LinkId {
    pub(super) fn number(self) -> u64 {
        self.0
    }
}

impl BusLink {
    pub(super) fn is_accepted(&self) -> bool {
        matches!(self.direction, Direction::Accepted { .. })
    }

    /// Returns whether the link has nothing to send, and awaits no answer.
    pub(super) fn is_idle(&self) -> bool {
        self.ping_epoch.is_none() && self.queued_bytes == 0 && self.publish_queue.is_empty()
    }

    /// Records a PONG. If it answers our PING, returns the peer's epoch as we knew it then.
    pub(super) fn take_ping_epoch(&mut self) -> Option<Epoch> {
        self.has_answered = true;
        self.ping_epoch.take()
    }
}
