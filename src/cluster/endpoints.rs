//! The endpoints that clients are given in redirections and in CLUSTER SLOTS, SHARDS and NODES.
//! They depend on how the client connected, and may differ from the addresses that nodes use among
//! themselves.

use super::Cluster;
use super::names::Host;
use super::node::ClusterNode;
use crate::config::{EndpointType, Settings};
use crate::net::Transport;

/// The address that a node behind NAT or a port forwarder announces for clients only
/// (`cluster-announce-client-*`).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientAddress {
    pub ipv4: Option<Host>,
    pub ipv6: Option<Host>,
    pub port: Option<u16>,
    pub tls_port: Option<u16>,
}

impl From<&Settings> for ClientAddress {
    fn from(settings: &Settings) -> ClientAddress {
        ClientAddress {
            ipv4: settings.cluster_announce_client_ipv4.map(Host::from),
            ipv6: settings.cluster_announce_client_ipv6.map(Host::from),
            port: settings.cluster_announce_client_port,
            tls_port: settings.cluster_announce_client_tls_port,
        }
    }
}

/// How a client is connected to this node, which decides the addresses that it is given.
#[derive(Default)]
pub struct ClientConnection {
    pub transport: Transport,
    /// The IP at which it reached us, which is all that a lone node knows of its own address.
    pub reached_at: Option<Host>,
}

#[cfg(test)]
impl ClientConnection {
    pub fn at(ip: &[u8]) -> ClientConnection {
        ClientConnection { reached_at: Host::parse(ip), ..ClientConnection::default() }
    }
}

impl Cluster {
    pub fn endpoint_type(&self) -> EndpointType {
        self.config.endpoint_type
    }

    /// Returns the host that the client is sent to for this node, by
    /// `cluster-preferred-endpoint-type`.
    pub fn endpoint<'a>(&self, node: &'a ClusterNode, client: &'a ClientConnection) -> &'a str {
        match self.config.endpoint_type {
            EndpointType::Ip => self.ip_of(node, client),
            EndpointType::Hostname => node.hostname.as_ref().map_or("?", Host::as_str),
            EndpointType::UnknownEndpoint => "",
        }
    }

    /// Returns the IP at which this client can reach the node.
    pub fn ip_of<'a>(&self, node: &'a ClusterNode, client: &'a ClientConnection) -> &'a str {
        let announced = if client.transport.is_ipv6 {
            &node.client_address.ipv6
        } else {
            &node.client_address.ipv4
        };
        match announced {
            Some(ip) if !self.has_unknown_address(node) => ip.as_str(),
            _ => self.internal_ip_of(node, client),
        }
    }

    /// Returns the IP at which other nodes reach the node.
    pub fn internal_ip_of<'a>(
        &self,
        node: &'a ClusterNode,
        client: &'a ClientConnection,
    ) -> &'a str {
        match node.address.ip {
            None if node.id == self.my_id => client.reached_at.as_ref().map_or("", Host::as_str),
            _ if self.has_unknown_address(node) => "",
            _ => node.address.ip_text(),
        }
    }

    /// Returns the node's plain or TLS port for clients, or 0 if such clients cannot reach it.
    pub fn port_of(&self, node: &ClusterNode, is_tls: bool) -> u16 {
        if self.has_unknown_address(node) {
            return 0;
        }
        let announced =
            if is_tls { node.client_address.tls_port } else { node.client_address.port };
        announced.unwrap_or_else(|| self.internal_port_of(node, is_tls))
    }

    /// Returns the plain or TLS client port at which other nodes reach the node.
    pub fn internal_port_of(&self, node: &ClusterNode, is_tls: bool) -> u16 {
        if is_tls == self.config.tls_cluster { node.address.port } else { node.address.other_port }
    }

    /// Returns the port that a replica connects to on the node, and announces as its own.
    pub fn replication_port_of(&self, node: &ClusterNode) -> u16 {
        self.internal_port_of(node, self.config.tls_replication)
    }
}
