//! The address of one end of a client's connection.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

/// An IP address with a port, or the path of the node's Unix socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SocketAddress {
    Tcp(SocketAddr),
    Unix(Arc<str>),
}

impl SocketAddress {
    /// Returns the IP address. A Unix socket counts as loopback, since its clients are on this
    /// machine.
    pub fn ip(&self) -> IpAddr {
        match self {
            SocketAddress::Tcp(address) => address.ip(),
            SocketAddress::Unix(_) => Ipv4Addr::LOCALHOST.into(),
        }
    }

    pub fn is_unix(&self) -> bool {
        matches!(self, SocketAddress::Unix(_))
    }
}

impl From<SocketAddr> for SocketAddress {
    fn from(address: SocketAddr) -> SocketAddress {
        SocketAddress::Tcp(address)
    }
}

/// Formats the address as in CLIENT LIST.
impl fmt::Display for SocketAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            SocketAddress::Tcp(address) => address.fmt(out),
            SocketAddress::Unix(path) => write!(out, "{path}:0"),
        }
    }
}
