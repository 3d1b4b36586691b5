//! Introduces two nodes to each other.

use std::net::SocketAddr;

use crate::admin::Result;
use crate::admin::client::Client;

/// Where other nodes reach a node.
#[derive(Clone, Copy)]
pub struct BusAddress {
    pub address: SocketAddr,
    pub bus_port: u16,
}

impl BusAddress {
    /// Whether a node that is at `other` can call this address. To one on another machine, a loopback
    /// address would mean some node of its own machine.
    pub fn is_callable_from(self, other: BusAddress) -> bool {
        !self.address.ip().is_loopback() || other.address.ip().is_loopback()
    }
}

/// Sends CLUSTER MEET. An Evenkeel node with a password ignores a node that neither proves that it
/// knows the password nor was named to it so. Redis and Valkey give no proof, so a meeting is sent
/// to both sides.
pub async fn meet(client: &mut Client, other: BusAddress) -> Result {
    let ip = other.address.ip().to_string();
    let port = other.address.port().to_string();
    client.call(&["CLUSTER", "MEET", &ip, &port, &other.bus_port.to_string()]).await.map(drop)
}
