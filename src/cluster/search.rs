//! Finds members whose addresses have changed, even when all changed at once.
//!
//! While a member is missing, we open *search links* to its hostname and to each seed. Such a link
//! begins a login, which any node answers and none acts on. Only if a missing member answers do we
//! send a real PING, and that member then connects back. No MEET is sent, so no unknown node can
//! join.

use std::time::Duration;

use super::links::{Direction, LinkId};
use super::message::Body;
use super::names::{Host, NodeId};
use super::node::ClusterNode;
use super::{Action, Cluster};

const SEARCH_INTERVAL: Duration = Duration::from_secs(1);
/// The time without a working link after which a member counts as missing.
const MISSING_AFTER: Duration = Duration::from_millis(200);
/// How long a search link stays open, which allows for a slow DNS lookup.
pub(super) const SEARCH_LINK_LIFETIME: Duration = Duration::from_secs(10);

impl Cluster {
    /// Returns whether the node's address is unknown or in doubt, so that clients must not be sent
    /// there. An address from `nodes.conf` is doubted only where addresses are expected to change.
    pub fn has_unknown_address(&self, node: &ClusterNode) -> bool {
        let may_move = self.config.hostname.is_some() || !self.config.seeds.is_empty();
        node.id != self.my_id
            && (node.address.ip.is_none() || may_move && !node.is_address_confirmed)
    }

    /// Records that the bus has confirmed the node's address.
    pub(super) fn confirm_address(&mut self, id: NodeId) {
        let was_unknown = self.has_unknown_address(&self.nodes[&id]);
        self.node_mut(id).is_address_confirmed = true;
        if was_unknown && !self.has_unknown_address(&self.nodes[&id]) {
            self.reroute_to(id);
        }
    }

    fn is_missing(&self, node: &ClusterNode) -> bool {
        let has_link = node.outbound.is_some_and(|link| self.links[&link].has_answered);
        let is_overdue = node.pong_awaited_since.is_some_and(|at| self.now - at >= MISSING_AFTER);
        node.is_member() && !has_link && is_overdue
    }

    pub(super) fn search_for_missing_members(&mut self) {
        let missing = || self.peers().filter(|node| self.is_missing(node));
        if self.now < self.next_search || missing().next().is_none() {
            return;
        }
        let named = missing().filter_map(|node| {
            // Redis forgets the port along with the IP. Such clusters tend to use one port.
            let port = Some(node.address.bus_port).filter(|&port| port != 0);
            Some((node.hostname.clone()?, port.unwrap_or(self.config.address.bus_port)))
        });
        let places: Vec<_> = named.chain(self.config.seeds.iter().cloned()).collect();
        self.next_search = self.now + SEARCH_INTERVAL;
        for (host, port) in places {
            self.open_search_link(host, port);
        }
    }

    fn open_search_link(&mut self, host: Host, port: u16) {
        let link = self.add_link(Direction::Dialled, None);
        self.actions.push(Action::Connect(link, host, port));
        self.send_hello(link);
    }

    pub(super) fn is_sought(&self, id: NodeId) -> bool {
        self.is_peer(id) && self.is_missing(&self.nodes[&id])
    }

    /// Pings a member that a search link has found, so that it connects back to us.
    pub(super) fn call_found_member(&mut self, link: LinkId, found: NodeId) {
        self.node_mut(found).answered_at = self.links[&link].remote;
        let heartbeat = self.heartbeat_for(found);
        self.send(link, Body::Ping(heartbeat));
    }
}
