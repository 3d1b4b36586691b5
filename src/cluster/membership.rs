//! Decides which nodes are members of the cluster, and passes their messages to the handlers.
//!
//! A node is known by its id and never by its address, and only a MEET makes an unknown sender a
//! member. We send MEET only to an address that an operator has just named. So another node that
//! turns up at a dead node's address is not believed, and is given no reason to believe us.

use std::net::IpAddr;
use std::time::Duration;

use tracing::Level;

use super::Cluster;
use super::links::{BusLink, Direction, LinkId};
use super::message::{Body, Header, Message, MessageType, NodeFlags};
use super::names::NodeId;
use super::node::{Address, Role};

/// How long gossip cannot bring a forgotten node back, which is time enough to tell every other
/// node. Redis calls this its blacklist.
pub(super) const BAN_DURATION: Duration = Duration::from_secs(60);

impl Cluster {
    /// Handles a message from the bus. It takes effect only if it comes from a member, on a link
    /// that is admitted.
    pub(super) fn handle_message(&mut self, id: LinkId, message: &Message) {
        let Some(link) = self.links.get(&id) else { return };
        let direction = link.direction;
        let peer = link.peer;
        let (header, body) = match message {
            Message::Read(header, body) if !link.is_logging_in() => (header, body),
            Message::Skipped(kind) if !link.is_logging_in() => {
                if let Some(peer) = peer {
                    self.count_received(*kind);
                    self.node_mut(peer).heard_at = Some(self.now);
                }
                return;
            }
            _ => return self.continue_login(id, message),
        };
        if link.is_accepted() && !self.admit_caller(id, header, body) {
            return;
        }
        self.count_received(body.kind());
        let is_member = match (direction, peer) {
            (Direction::Accepted { remote, local }, _) => {
                self.identify_caller(id, header, body, remote, local)
            }
            (Direction::Dialled, Some(peer)) => self.identify_callee(id, peer, header),
            // A link that searched for a missing member has done its work.
            (Direction::Dialled, None) => return self.close(id),
        };
        if is_member {
            self.handle_member_message(id, header, body);
        }
        // Unknown nodes get an answer too: it is how they learn which node has this address.
        if let Body::Ping(_) | Body::Meet(_) = body {
            let heartbeat = self.heartbeat_for(header.sender);
            let promise_flag = is_member && self.give_promise_if_asked(header);
            self.send_as(&Header { promise_flag, ..self.header() }, id, Body::Pong(heartbeat));
        }
    }

    fn count_received(&mut self, kind: MessageType) {
        if let Some(count) = self.bus_stats.received.get_mut(usize::from(kind.0)) {
            *count += 1;
        }
    }

    /// Updates what we know of the sender from the header, and calls the handler for the body.
    fn handle_member_message(&mut self, link: LinkId, header: &Header, body: &Body) {
        let now = self.now;
        let node = self.node_mut(header.sender);
        node.heard_at = Some(now);
        node.replication_offset = header.replication_offset;
        node.has_loaded = !header.is_loading;
        node.no_failover = header.flags.contains(NodeFlags::NO_FAILOVER);
        node.serves_copies = header.serves_copies;
        self.confirm_address(header.sender);
        if header.is_paused {
            self.handle_pause(header);
        }
        self.observe_epoch(header.current_epoch);
        match body {
            Body::Ping(heartbeat) | Body::Meet(heartbeat) => {
                self.handle_heartbeat(link, header, heartbeat, None);
            }
            Body::Pong(heartbeat) => {
                let ping_epoch = self.links.get_mut(&link).and_then(BusLink::take_ping_epoch);
                if ping_epoch.is_some() {
                    let asked_at = self.links[&link].ping_sent_at;
                    self.handle_promise(header, asked_at);
                    if self.me().primary() == Some(header.sender) {
                        self.confirm_closed_slots(&header.claim.slots, asked_at);
                    }
                }
                self.handle_heartbeat(link, header, heartbeat, ping_epoch);
            }
            Body::Fail(id) => self.handle_fail(header.sender, *id),
            Body::Update(owner, claim) => self.handle_update(*owner, claim),
            Body::VoteRequest { forced } => self.handle_vote_request(link, header, *forced),
            Body::Vote => self.handle_vote(header),
            Body::PauseRequest => self.handle_pause_request(header.sender),
        }
    }

    /// Returns whether the node that answered on our link is a member. This also completes a
    /// handshake.
    fn identify_callee(&mut self, link: LinkId, expected: NodeId, header: &Header) -> bool {
        if self.nodes[&expected].role == Role::Handshake {
            return self.finish_handshake(link, expected, header);
        }
        if !self.confirm_callee(link, Some(header.sender)) {
            return false;
        }
        self.node_mut(expected).answered_at = self.links[&link].remote;
        true
    }

    /// Returns whether our link has reached a node that it was meant for, and closes it if not.
    /// `found` is absent for an unknown node that did not reveal its id.
    pub(super) fn confirm_callee(&mut self, link: LinkId, found: Option<NodeId>) -> bool {
        let Some(expected) = self.links[&link].peer else {
            let is_sought = found.is_some_and(|id| self.is_sought(id));
            if !is_sought {
                self.close(link);
            }
            return is_sought;
        };
        let node = &self.nodes[&expected];
        if found == Some(expected) || node.role == Role::Handshake {
            return true;
        }
        let other = found.map_or("another node".into(), |id| id.to_string());
        // Its hostname may still lead to it, on the same port.
        let bus_port = node.address.bus_port;
        self.log(Level::WARN, format!("Node {node} is gone: {other} now has its address"));
        self.set_address(expected, Address { bus_port, ..Address::default() });
        false
    }

    /// Returns whether the sender on an accepted link is a member, which a MEET makes it. Also
    /// learns its address, and our own if need be.
    fn identify_caller(
        &mut self,
        link: LinkId,
        header: &Header,
        body: &Body,
        remote: IpAddr,
        local: IpAddr,
    ) -> bool {
        let sender = header.sender;
        let is_meet = matches!(body, Body::Meet(_));
        let ip = header.address.ip.clone().unwrap_or_else(|| remote.into());
        let address = Address { ip: Some(ip), ..header.address };
        if is_meet && !self.nodes.contains_key(&sender) {
            self.add_node(sender, address.clone());
            self.announce_new_member(sender);
        }
        let is_member = self.nodes.get(&sender).is_some_and(|node| node.is_member());
        if !is_member || sender == self.my_id {
            return false;
        }
        if self.config.address.ip.is_none() && (is_meet || self.me().address.ip.is_none()) {
            let mine = Address { ip: Some(local.into()), ..self.config.address };
            self.set_address(self.my_id, mine);
        }
        self.set_address(sender, address);
        self.remember_caller(link, sender);
        self.dial(sender);
        if self.links[&link].peer.is_none() {
            // A node dials again only once it has given up on its last link.
            if let Some(abandoned) = self.nodes[&sender].inbound {
                self.close(abandoned);
            }
            self.attach(link, sender);
        }
        true
    }

    /// Adds a placeholder node for the address and dials it, unless that is already under way.
    pub(super) fn start_handshake(&mut self, address: Address) {
        if self.peers().all(|node| node.is_member() || node.address != address) {
            let id = NodeId::random(&mut self.rng);
            let now = self.now;
            let node = self.add_node(id, address);
            node.role = Role::Handshake;
            node.met_at = Some(now);
            self.dial(id);
        }
    }

    /// Gives a placeholder node its real id. Returns false if that id turns out to be known
    /// already.
    fn finish_handshake(&mut self, link: LinkId, placeholder: NodeId, header: &Header) -> bool {
        let id = header.sender;
        let remote = self.links[&link].remote;
        let key = self.links[&link].key_of(id);
        if self.nodes.contains_key(&id) {
            let dialled = self.nodes[&placeholder].address.ip.clone();
            self.remove_node(placeholder);
            if self.is_peer(id) {
                let ip = header.address.ip.clone().or(dialled);
                self.set_address(id, Address { ip, ..header.address });
                self.node_mut(id).answered_at = remote;
                if key.is_none() {
                    self.readmit(id);
                }
            }
            return false;
        }
        let Some(mut node) = self.nodes.remove(&placeholder) else { return false };
        node.id = id;
        node.role = Role::Primary;
        node.address.port = header.address.port;
        node.address.other_port = header.address.other_port;
        node.answered_at = remote;
        self.nodes.insert(id, node);
        self.attach(link, id);
        if let Some(key) = key {
            self.remember_key(id, key);
        }
        self.announce_new_member(id);
        true
    }

    /// Announces a node that has just joined by MEET.
    fn announce_new_member(&mut self, id: NodeId) {
        self.node_mut(id).met_at = Some(self.now);
        self.bans.remove(&id);
        self.log(Level::INFO, format!("Met node {}", self.nodes[&id]));
        self.reroute_to(id);
        self.broadcast_pending = true;
    }

    pub(super) fn expire_handshakes(&mut self) {
        let is_late = |since| self.now - since > self.handshake_timeout();
        for id in self.peers_where(|node| !node.is_member() && node.met_at.is_some_and(is_late)) {
            let address = &self.nodes[&id].address;
            let text = format!(
                "No node answered CLUSTER MEET at {address}. One that has another password, or is \
                 in protected mode, must be sent CLUSTER MEET for this node too."
            );
            self.log(Level::WARN, text);
            self.remove_node(id);
        }
    }

    pub(super) fn handshake_timeout(&self) -> Duration {
        self.config.node_timeout.max(Duration::from_secs(1))
    }

    pub(super) fn set_address(&mut self, id: NodeId, address: Address) {
        let node = self.node_mut(id);
        if node.address == address {
            return;
        }
        node.address = address;
        node.has_moved = true;
        node.answered_at = None;
        node.calls_from = None;
        if let Some(link) = node.outbound {
            self.close(link);
        }
        if let address @ Address { ip: Some(_), .. } = &self.nodes[&id].address {
            self.log(Level::INFO, format!("Node {id} is now at {address}"));
        }
        self.reroute_to(id);
    }

    /// Removes the node, and ignores gossip about it for `span`.
    pub(super) fn ban(&mut self, id: NodeId, span: Duration) {
        self.log(Level::INFO, format!("Forgetting node {}", self.nodes[&id]));
        self.bans.insert(id, self.now + span.min(BAN_DURATION));
        self.remove_node(id);
    }

    /// Removes the node and every mention of it.
    pub(super) fn remove_node(&mut self, id: NodeId) {
        self.unassign_slots_of(id);
        let node = &self.nodes[&id];
        for link in [node.outbound, node.inbound].into_iter().flatten() {
            self.close(link);
        }
        self.nodes.remove(&id);
        for node in self.nodes.values_mut() {
            node.failure_reports.remove(&id);
            if node.primary() == Some(id) {
                node.role = Role::Replica(None);
            }
        }
        self.request_save();
    }
}
