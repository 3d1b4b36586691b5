//! Behind NAT, CLUSTER NODES gives the addresses for clients. Evenkeel nodes also tell their own.

use std::collections::HashMap;
use std::net::SocketAddr;

use crate::admin::Result;
use crate::admin::access::Access;
use crate::admin::client::Client;
use crate::net::RespValue;

/// By id. Empty for another server, whose listed addresses must then serve for everything.
#[derive(Default)]
pub struct Addresses(HashMap<String, Entry>);

struct Entry {
    outer: SocketAddr,
    inner: SocketAddr,
    link: SocketAddr,
}

impl Addresses {
    pub async fn fetch(client: &mut Client) -> Result<Addresses> {
        let read = |row: &RespValue| {
            let address = |name| parse_address(&row.get(name).text());
            let (outer, inner, link) = (address("outer")?, address("inner")?, address("link")?);
            Some((row.get("id").text(), Entry { outer, inner, link }))
        };
        let rows = client.ask(&["CLUSTER", "ADDRESSES"]).await?;
        Ok(Addresses(rows.items().iter().filter_map(read).collect()))
    }

    /// Where other nodes call this one.
    pub fn link(&self, id: &str) -> Option<SocketAddr> {
        self.0.get(id).map(|it| it.link)
    }

    /// The same, only if clients are told something else.
    pub fn hidden_link(&self, id: &str) -> Option<SocketAddr> {
        self.0.get(id).filter(|it| it.outer != it.inner).map(|it| it.link)
    }

    /// If nothing translated the address that `client` called node `id` at, we are on the nodes' side
    /// and may have no way round to the outer addresses. Later connections then use the inner ones.
    pub async fn note_shortcuts(&self, access: &Access, client: &mut Client, id: &str) -> Result {
        let hidden = || self.0.values().filter(|it| it.outer != it.inner && it.inner.port() != 0);
        let came_by_outer = |it: &Entry| it.outer != it.inner && it.outer == client.address;
        if hidden().next().is_none() || self.0.get(id).is_some_and(came_by_outer) {
            return Ok(());
        }
        let info = client.ask(&["CLIENT", "INFO"]).await?.text();
        if info.contains(&format!(" laddr={} ", client.address)) {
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
