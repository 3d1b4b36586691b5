//! The addresses that clients are told, which depend on how they came in and may not be the nodes' own.

use super::Cluster;
use super::names::Host;
use super::node::ClusterNode;
use crate::config::{EndpointType, Settings};
use crate::net::Transport;

/// What a node behind NAT or a port forwarder announces for clients only.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Front {
    pub ipv4: Option<Host>,
    pub ipv6: Option<Host>,
    pub port: Option<u16>,
    pub tls_port: Option<u16>,
}

impl From<&Settings> for Front {
    fn from(settings: &Settings) -> Front {
        Front {
            ipv4: settings.cluster_announce_client_ipv4.map(Host::from),
            ipv6: settings.cluster_announce_client_ipv6.map(Host::from),
            port: settings.cluster_announce_client_port,
            tls_port: settings.cluster_announce_client_tls_port,
        }
    }
}

/// A client that asks where the nodes are.
#[derive(Default)]
pub struct Viewer {
    pub transport: Transport,
    /// Where it reached us, which is all that a lone node knows of its own address.
    pub reached_at: Option<Host>,
}

#[cfg(test)]
impl Viewer {
    pub fn at(ip: &[u8]) -> Viewer {
        Viewer { reached_at: Host::parse(ip), ..Viewer::default() }
    }
}

impl Cluster {
    pub fn endpoint_type(&self) -> EndpointType {
        self.config.endpoint_type
    }

    /// The host that the client is sent to for this node.
    pub fn endpoint<'a>(&self, node: &'a ClusterNode, viewer: &'a Viewer) -> &'a str {
        match self.config.endpoint_type {
            EndpointType::Ip => self.ip_of(node, viewer),
            EndpointType::Hostname => node.hostname.as_ref().map_or("?", Host::as_str),
            EndpointType::UnknownEndpoint => "",
        }
    }

    pub fn ip_of<'a>(&self, node: &'a ClusterNode, viewer: &'a Viewer) -> &'a str {
        match if viewer.transport.is_ipv6 { &node.front.ipv6 } else { &node.front.ipv4 } {
            Some(ip) if !self.is_lost(node) => ip.as_str(),
            _ => self.inner_ip_of(node, viewer),
        }
    }

    /// The one that other nodes use.
    pub fn inner_ip_of<'a>(&self, node: &'a ClusterNode, viewer: &'a Viewer) -> &'a str {
        match node.address.ip {
            None if node.id == self.my_id => viewer.reached_at.as_ref().map_or("", Host::as_str),
            _ if self.is_lost(node) => "",
            _ => node.address.ip_text(),
        }
    }

    /// 0 if clients of that kind have no way to reach the node.
    pub fn port_of(&self, node: &ClusterNode, is_secure: bool) -> u16 {
        match if is_secure { node.front.tls_port } else { node.front.port } {
            _ if self.is_lost(node) => 0,
            Some(port) => port,
            None => self.inner_port_of(node, is_secure),
        }
    }

    pub fn inner_port_of(&self, node: &ClusterNode, is_secure: bool) -> u16 {
        if is_secure == self.config.is_secure { node.address.port } else { node.address.other_port }
    }

    /// The one that a replica calls, and gives as its own.
    pub fn replication_port_of(&self, node: &ClusterNode) -> u16 {
        self.inner_port_of(node, self.config.replicates_securely)
    }
}
