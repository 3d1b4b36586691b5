//! Looks up the host names that nodes announce in place of IP addresses.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use crate::net::client::resolve;

/// How long an answer is used. A node that restarts may keep its name and get another address.
const LIFETIME: Duration = Duration::from_secs(5);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// The latest lookup of each name. Every node lists every other, so without it a cluster would take
/// as many lookups as it has pairs of nodes.
#[derive(Default)]
pub struct HostNames(Mutex<HashMap<String, Arc<Lookup>>>);

struct Lookup {
    started: Instant,
    ip: OnceCell<Option<IpAddr>>,
}

impl HostNames {
    /// Returns the address of `host`, which is an IP address or a name, as listed by the node at
    /// `lister`.
    pub async fn resolve(&self, host: &str, port: u16, lister: SocketAddr) -> Option<SocketAddr> {
        if let Ok(ip) = host.parse() {
            return Some(SocketAddr::new(ip, port));
        }
        if host.is_empty() {
            return None;
        }
        let look_up = async || timeout(LOOKUP_TIMEOUT, resolve(host, lister.ip())).await.ok()?;
        let ip = *self.lookup_of(host).ip.get_or_init(look_up).await;
        Some(SocketAddr::new(ip?, port))
    }

    fn lookup_of(&self, name: &str) -> Arc<Lookup> {
        let mut lookups = self.0.lock();
        if let Some(lookup) = lookups.get(name)
            && lookup.started.elapsed() < LIFETIME
        {
            return lookup.clone();
        }
        lookups.retain(|_, lookup| lookup.started.elapsed() < LIFETIME);
        let lookup = Arc::new(Lookup { started: Instant::now(), ip: OnceCell::new() });
        lookups.insert(name.into(), lookup.clone());
        lookup
    }
}
