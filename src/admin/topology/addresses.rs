//! The nodes' own addresses. Behind NAT, CLUSTER NODES gives only the addresses for clients, so
//! Evenkeel nodes also have CLUSTER ADDRESSES.

use std::collections::HashMap;
use std::net::SocketAddr;

use crate::admin::Result;
use crate::admin::access::Access;
use crate::admin::connection::Connection;
use crate::net::RespValue;

/// The reply of CLUSTER ADDRESSES, by node id. It is empty for another server, whose listed
/// addresses must then serve for everything.
#[derive(Default)]
pub struct Addresses(HashMap<String, Entry>);

struct Entry {
    /// The address that clients are told.
    outer: SocketAddr,
    /// The node's own address, on its side of the NAT.
    inner: SocketAddr,
    /// The address at which other nodes call it.
    link: SocketAddr,
}

impl Addresses {
    pub async fn fetch(connection: &mut Connection) -> Result<Addresses> {
        let read = |row: &RespValue| {
            let address = |name| parse_address(&row.get(name).text());
            let entry = Entry {
                outer: address("outer")?,
                inner: address("inner")?,
                link: address("link")?,
            };
            Some((row.get("id").text(), entry))
        };
        let rows = connection.try_call(&["CLUSTER", "ADDRESSES"]).await?;
        Ok(Addresses(rows.items().iter().filter_map(read).collect()))
    }

    /// Returns the address at which other nodes call this one.
    pub fn link(&self, id: &str) -> Option<SocketAddr> {
        self.0.get(id).map(|it| it.link)
    }

    /// Returns the same as `link`, but only if clients are told another address.
    pub fn hidden_link(&self, id: &str) -> Option<SocketAddr> {
        self.0.get(id).filter(|it| it.outer != it.inner).map(|it| it.link)
    }

    /// Makes later connections use the inner addresses, if we are on the nodes' side of the NAT and
    /// so may have no route to the outer ones. We are on that side if the `laddr` in node `id`'s
    /// CLIENT INFO is the address that `connection` dialled.
    pub async fn prefer_inner_addresses(
        &self,
        access: &Access,
        connection: &mut Connection,
        id: &str,
    ) -> Result {
        let hidden = || self.0.values().filter(|it| it.outer != it.inner && it.inner.port() != 0);
        let came_by_outer = |it: &Entry| it.outer != it.inner && it.outer == connection.address;
        if hidden().next().is_none() || self.0.get(id).is_some_and(came_by_outer) {
            return Ok(());
        }
        let info = connection.try_call(&["CLIENT", "INFO"]).await?.text();
        if info.contains(&format!(" laddr={} ", connection.address)) {
            access.add_shortcuts(hidden().map(|it| (it.outer, it.inner)));
        }
        Ok(())
    }
}

/// Parses `ip:port`, in which an IPv6 address has no brackets.
fn parse_address(text: &str) -> Option<SocketAddr> {
    let (ip, port) = text.rsplit_once(':')?;
    Some(SocketAddr::new(ip.parse().ok()?, port.parse().ok()?))
}
