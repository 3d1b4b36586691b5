//! Adds an empty node to a cluster, as a primary with no slots or as a replica.

use std::time::Duration;

use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::meet::{BusAddress, await_admission, meet};
use super::{ChangeControl, ChangeEvent, Plan, ProgressUnit};
use crate::admin::connection::{Connection, RETRY_PAUSE, field};
use crate::admin::topology::{
    Addresses, ClusterView, NodeInfo, NodeReport, Peer, Topology, UnprotectedNode,
};
use crate::admin::{Result, fail};

/// How long a replica may go without a sync in progress. It may pause for 60 s between attempts.
const SYNC_START_TIMEOUT: Duration = Duration::from_secs(75);
/// How many syncs may begin and fail before we give up on the replica.
const SYNC_ATTEMPTS: u32 = 3;

/// A plan to add a node to a cluster.
#[derive(Serialize)]
pub struct Join {
    pub node: Peer,
    pub replica_of: Option<Peer>,
    /// Whether it would be on its primary's host, in a cluster that has other hosts.
    #[serde(skip)]
    pub shares_host: bool,
    /// Whether it is a member already, with its role, and nobody refuses it on the bus.
    #[serde(skip)]
    is_done: bool,
    /// Whether it has its role already, and at most has to meet some members.
    #[serde(skip)]
    has_role: bool,
    #[serde(skip)]
    bus_address: BusAddress,
    /// The members that it has yet to meet.
    #[serde(skip)]
    unmet_members: Vec<(Peer, BusAddress)>,
    /// The primary from which a new primary copies the functions.
    #[serde(skip)]
    function_source: Option<Peer>,
    /// The nodes that must know the outcome before it counts as done, the new one included.
    #[serde(skip)]
    observers: Vec<Peer>,
}

impl Join {
    /// Reads the new node at `address`, and changes nothing. With a `primary`, the node becomes its
    /// replica.
    pub async fn plan(
        topology: &Topology,
        address: &str,
        primary: Option<&NodeInfo>,
    ) -> Result<Join> {
        let access = &topology.access;
        let mut connection = Connection::connect(access, address).await?;
        let report = NodeReport::fetch(&mut connection).await?;
        let new = NodeInfo::new(&report.view.me().clone(), Some(connection.address), Ok(report));
        let report = new.report()?;
        let is_member = topology.node(new.id()).is_some();
        if !report.view.rows.iter().all(|it| it.id == new.id() || topology.node(&it.id).is_some()) {
            fail!(
                "{address} belongs to another cluster; name the cluster first, then the new node"
            );
        }
        if let Some(primary) = primary {
            primary.report()?;
            if primary.row.is_replica || primary.id() == new.id() {
                fail!(
                    "{address} can only replicate another node that is a primary, not {}",
                    primary.peer
                );
            }
        }
        let has_role = new.row.primary.as_deref() == primary.map(NodeInfo::id);
        if !(is_member && has_role) {
            if new.row.is_replica {
                fail!("{address} is already a replica; remove it first to give it another role");
            }
            if !new.slots.is_empty() || report.keys > 0 {
                fail!(
                    "{address} is not empty: it has {} slots and {} keys",
                    new.slots.len(),
                    report.keys
                );
            }
        }

        let others = || topology.reports().filter(|(node, _)| node.id() != new.id());
        let members = others().filter_map(|(node, _)| node.peer.contact);
        let unprotected =
            UnprotectedNode::find_all(access, members.chain([connection.address])).await?;
        if let Some(node) = unprotected.iter().find(|node| node.address == connection.address) {
            return Err(node.refusal());
        }

        let own_link = Addresses::fetch(&mut connection).await?.hidden_link(new.id());
        let bus_address = BusAddress {
            address: own_link.or(new.peer.address).unwrap_or(connection.address),
            bus_port: new.row.bus_port,
        };
        let addresses = match others().find(|(_, theirs)| theirs.server.is_evenkeel()) {
            Some((node, _)) => Addresses::fetch(&mut node.peer.connect(access).await?).await?,
            None => Addresses::default(),
        };
        let mut unmet_members = Vec::new();
        for (node, theirs) in others() {
            let have_met = report.view.knows(node.id()) && theirs.view.knows(new.id());
            if !have_met
                && let Some(address) = addresses.hidden_link(node.id()).or(node.peer.address)
            {
                unmet_members
                    .push((node.peer.clone(), BusAddress { address, bus_port: node.row.bus_port }));
            }
        }
        let has_refusals =
            others().flat_map(|(node, _)| node.bus_refusals()).any(|it| it.id == new.id())
                || new.bus_refusals().iter().any(|it| topology.node(&it.id).is_some());
        let mut function_source = None;
        if !is_member && primary.is_none() {
            function_source = others().map(|(node, _)| node).find(|node| !node.slots.is_empty());
        }
        Ok(Join {
            node: new.peer.clone(),
            replica_of: primary.map(|primary| primary.peer.clone()),
            shares_host: topology.has_several_hosts()
                && primary.is_some_and(|primary| primary.peer.host() == new.peer.host()),
            is_done: is_member && has_role && unmet_members.is_empty() && !has_refusals,
            has_role,
            bus_address,
            unmet_members,
            function_source: function_source.map(|it| it.peer.clone()),
            observers: others().map(|(node, _)| &node.peer).chain([&new.peer]).cloned().collect(),
        })
    }

    async fn join(&self, control: &ChangeControl) -> Result {
        let access = &control.access;
        let node = &self.node;
        let mut connection = node.connect(access).await?;
        if let Some(function_source) = &self.function_source {
            copy_functions(&mut function_source.connect(access).await?, &mut connection).await?;
        }
        control.step(format!("Introducing {node}"));
        // Meeting every member is quicker than waiting for gossip.
        for (member, address) in &self.unmet_members {
            if self.bus_address.is_callable_from(*address) {
                meet(&mut member.connect(access).await?, self.bus_address).await?;
            }
            meet(&mut connection, *address).await?;
        }
        for member in &self.observers {
            let callers = if member == node { &self.observers } else { std::slice::from_ref(node) };
            await_admission(member, callers, control).await?;
        }
        let news = format!("{node} has joined; can the nodes reach each other's bus ports?");
        let known = control.wait_for_gossip(&self.observers, &news, |view| {
            let has_met_all = || self.observers.iter().all(|member| view.knows(&member.id));
            view.knows(&node.id) && (view.me().id != node.id || has_met_all())
        });
        known.await?;
        match &self.replica_of {
            Some(primary) => self.replicate(primary, connection, control).await,
            None => self.await_slot_map(control).await,
        }
    }

    /// Waits until a new primary knows who owns the slots.
    async fn await_slot_map(&self, control: &ChangeControl) -> Result {
        let Some(owner) = &self.function_source else { return Ok(()) };
        let view = owner.fetch_view(&control.access).await?;
        let is_listed = |id: &str| self.observers.iter().any(|member| member.id == id);
        let owners: Vec<_> =
            view.rows.iter().filter(|it| it.has_slots() && is_listed(&it.id)).collect();
        let knows_owners = |view: &ClusterView| {
            owners.iter().all(|owner| view.row(&owner.id).is_some_and(|row| row.has_slots()))
        };
        let node = std::slice::from_ref(&self.node);
        control.wait_for_gossip(node, "the slots have owners", knows_owners).await
    }

    /// Makes the node a replica, and waits until it has synced and every node knows.
    async fn replicate(
        &self,
        primary: &Peer,
        mut connection: Connection,
        control: &ChangeControl,
    ) -> Result {
        let node = &self.node;
        if !self.has_role {
            connection.call(&["CLUSTER", "REPLICATE", &primary.id]).await?;
        }
        control.step(format!("Copying the data of {primary}"));
        await_sync(node, connection, !self.has_role, control).await?;
        let news = format!("{node} replicates {primary}");
        control.step(format!("Waiting until every node knows that {news}"));
        control
            .wait_for_gossip(&self.observers, &news, |view| view.has_replica(&node.id, &primary.id))
            .await
    }
}

impl Plan for Join {
    fn is_empty(&self) -> bool {
        self.is_done
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        let state =
            format!("{} may be in the cluster already: repeat the command to finish", self.node);
        self.join(control).await.map_err(|error| error.with_note(state))
    }
}

/// Copies the function libraries as source code, which unlike FUNCTION DUMP passes between any two
/// servers.
async fn copy_functions(from: &mut Connection, to: &mut Connection) -> Result {
    for library in from.call(&["FUNCTION", "LIST", "WITHCODE"]).await?.items() {
        let code = library.get("library_code").bytes();
        to.call(&[&b"FUNCTION"[..], b"LOAD", b"REPLACE", &code]).await?;
    }
    Ok(())
}

/// Waits until a replica has synced. Unless the replica `is_new`, the error that it reports at
/// first may have been mended since, so that error does not end the wait.
async fn await_sync(
    replica: &Peer,
    mut connection: Connection,
    is_new: bool,
    control: &ChangeControl,
) -> Result {
    let mut deadline = Instant::now() + SYNC_START_TIMEOUT;
    let mut was_syncing = false;
    let mut failures = 0;
    let mut last_cause = String::new();
    loop {
        let info = connection.call(&["INFO"]).await?.text();
        let number = |name| field(&info, name)?.parse::<u64>().ok();
        if field(&info, "master_link_status") == Some("up") {
            return Ok(());
        }
        let is_syncing =
            number("master_sync_in_progress") == Some(1) || number("loading") == Some(1);
        if is_syncing {
            deadline = Instant::now() + SYNC_START_TIMEOUT;
        } else if was_syncing {
            failures += 1;
        }
        was_syncing = is_syncing;

        let cause = field(&info, "master_link_error");
        let is_current = is_new || failures > 0;
        let will_recur = is_current && !is_syncing && cause.is_some_and(is_lasting);
        if will_recur || failures == SYNC_ATTEMPTS || Instant::now() > deadline {
            fail!("{replica} cannot sync: {}", cause.unwrap_or("its log tells why"));
        }
        if let Some(cause) = cause.filter(|cause| *cause != last_cause) {
            let note = format!("{replica} failed to sync, and tries again: {cause}");
            control.emit(ChangeEvent::Note(note));
            last_cause = cause.into();
        }
        if let Some(done) = number("master_sync_read_bytes") {
            let total = number("master_sync_total_bytes").unwrap_or(0);
            control.emit(ChangeEvent::Progress { done, total, unit: ProgressUnit::Bytes });
        }
        control.check_stop()?;
        sleep(RETRY_PAUSE).await;
    }
}

/// Returns whether a replica's `master_link_error` is one that only its operator can mend.
fn is_lasting(cause: &str) -> bool {
    ["has stopped", "masterauth", "NOPERM"].iter().any(|words| cause.contains(words))
}
