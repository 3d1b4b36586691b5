//! The nodes' own addresses. Behind NAT, CLUSTER NODES gives only the addresses for clients, so
//! Evenkeel nodes also have CLUSTER ADDRESSES.

use std::collections::HashMap;
use std::net::SocketAddr;

use crate::admin::Result;
use crate::admin::access::Access;
use crate::admin::connection::Connection;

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
        let rows = connection.try_call(&["CLUSTER", "ADDRESSES"]).await?;
        let mut entries = HashMap::new();
        for row in rows.items() {
            let outer = read_address(connection, &row.get("outer").text()).await;
            let inner = read_address(connection, &row.get("inner").text()).await;
            let link = read_address(connection, &row.get("link").text()).await;
            if let (Some(outer), Some(inner), Some(link)) = (outer, inner, link) {
                entries.insert(row.get("id").text(), Entry { outer, inner, link });
            }
        }
        Ok(Addresses(entries))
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

/// Reads `host:port`, in which an IPv6 address has no brackets.
async fn read_address(connection: &Connection, text: &str) -> Option<SocketAddr> {
    let (host, port) = text.rsplit_once(':')?;
    connection.resolve(host, port.parse().ok()?).await
}
