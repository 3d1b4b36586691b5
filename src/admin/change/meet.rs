//! Introduces two nodes to each other.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{ChangeControl, GOSSIP_TIMEOUT};
use crate::admin::connection::{Connection, RETRY_PAUSE};
use crate::admin::topology::{BusRefusal, Peer, ServerVersion};
use crate::admin::{Result, fail};

/// How long after an introduction a node may still list a refusal from before it.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(5);

/// Where other nodes reach a node.
#[derive(Clone, Copy)]
pub struct BusAddress {
    pub address: SocketAddr,
    pub bus_port: u16,
}

impl BusAddress {
    /// Returns whether a node that is at `other` can call this address. To a node on another
    /// machine, a loopback address would mean some node of its own machine.
    pub fn is_callable_from(self, other: BusAddress) -> bool {
        !self.address.ip().is_loopback() || other.address.ip().is_loopback()
    }
}

/// Sends CLUSTER MEET. An Evenkeel node with a password ignores a caller that neither proves that
/// it knows the password nor was named in a CLUSTER MEET. Redis and Valkey give no proof, so
/// callers send the command to both sides.
pub async fn meet(connection: &mut Connection, other: BusAddress) -> Result {
    let ip = other.address.ip().to_string();
    let port = other.address.port().to_string();
    connection.call(&["CLUSTER", "MEET", &ip, &port, &other.bus_port.to_string()]).await.map(drop)
}

/// Waits until `node` has let each of `callers` onto its bus. Knowing a node does not show that,
/// since answers to a node's own calls are always heard. Only Evenkeel refuses callers.
pub async fn await_admission(node: &Peer, callers: &[Peer], control: &ChangeControl) -> Result {
    let start = Instant::now();
    let mut connection = node.await_loaded(&control.access).await?;
    if !ServerVersion::of(&connection.call(&["INFO", "server"]).await?.text()).is_evenkeel() {
        return Ok(());
    }
    loop {
        let links = connection.call(&["CLUSTER", "LINKS"]).await?;
        let inbound = links.items().iter().filter(|link| link.get("direction").text() == "from");
        let admitted: HashSet<_> = inbound.map(|link| link.get("node").text()).collect();
        let is_missing = |caller: &&Peer| caller.id != node.id && !admitted.contains(&caller.id);
        let Some(caller) = callers.iter().find(is_missing) else { return Ok(()) };
        if start.elapsed() > REFUSAL_TIMEOUT {
            let refusals = BusRefusal::all_in(&connection.call(&["INFO", "bus"]).await?.text());
            if let Some(refusal) = refusals.iter().find(|refusal| refusal.id == caller.id) {
                let message = refusal.message(caller, &node.to_string());
                fail!("{message}; evenkeel check gives the remedy");
            }
        }
        if start.elapsed() > GOSSIP_TIMEOUT {
            fail!("{caller} has not called {node}; can the nodes reach each other's bus ports?");
        }
        control.check_stop()?;
        sleep(RETRY_PAUSE).await;
    }
}
