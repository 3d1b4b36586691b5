//! Shards that the loss of one host would wipe out, although they have replicas.

use std::net::IpAddr;

use super::{Problem, ProblemKind, list};
use crate::admin::placement::{Replica, separate_replicas};
use crate::admin::topology::{NodeInfo, Topology};
use crate::slot::SlotSet;

impl Topology {
    /// Finds the shards that lie wholly on one host. All of them are one problem, since they are
    /// mended by trading replicas. A cluster that is wholly on one host was meant to be so.
    pub(super) fn shared_hosts(&self) -> Option<Problem> {
        if !self.has_several_hosts() {
            return None;
        }
        let is_on_one_host = |primary: &&NodeInfo| {
            let mut replicas = self.replicas_of(primary).peekable();
            replicas.peek().is_some() && replicas.all(|it| it.peer.host() == primary.peer.host())
        };
        let owners = self.primaries().filter(|node| !node.slots.is_empty());
        let exposed: Vec<_> = owners.filter(is_on_one_host).collect();
        let first = exposed.first()?;

        let trades = self.replica_trades();
        let remedy = if trades.is_empty() {
            format!(
                "Start an empty node on another host, and add it: evenkeel add-node {} <new> --replica-of {}",
                self.seed_args, first.peer
            )
        } else {
            format!("Trade replicas, each once the last has synced: {}", trades.join("; "))
        };
        let peers: Vec<_> = exposed.iter().map(|node| &node.peer).collect();
        let message =
            format!("every replica of {} is on its primary's host", list(peers.iter().copied()));
        let mut slots = SlotSet::default();
        for node in &exposed {
            slots |= &node.slots;
        }
        Some(Problem::new(ProblemKind::SharedHost, &peers, slots, message, remedy))
    }

    /// Returns the commands that take as many replicas as possible off their primary's host.
    fn replica_trades(&self) -> Vec<String> {
        let mut primaries: Vec<&NodeInfo> = Vec::new();
        let mut hosts: Vec<IpAddr> = Vec::new();
        let mut replicas: Vec<&NodeInfo> = Vec::new();
        let mut places: Vec<Replica> = Vec::new();
        for primary in self.primaries().filter(|it| !it.slots.is_empty() && it.is_reachable()) {
            let Some(host) = primary.peer.host() else { continue };
            for replica in self.replicas_of(primary).filter(|it| it.is_reachable()) {
                let Some(host) = replica.peer.host() else { continue };
                replicas.push(replica);
                places.push(Replica { host, primary: primaries.len() });
            }
            primaries.push(primary);
            hosts.push(host);
        }
        separate_replicas(&hosts, &mut places);

        let mut trades = Vec::new();
        for (replica, place) in replicas.iter().zip(places) {
            let primary = primaries[place.primary].id();
            if replica.row.primary.as_deref() != Some(primary) {
                trades.push(format!("send {} CLUSTER REPLICATE {primary}", replica.peer));
            }
        }
        trades
    }
}
