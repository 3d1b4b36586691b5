//! Makes a cluster of running nodes.
//!
//! Each step is skipped where it is already done, so a run that was cut off can be repeated. Nodes
//! meet only after all have their slots, and replicas are attached last.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Serialize, Serializer};
use tokio::time::{Instant, sleep};

use super::meet::{BusAddress, await_admission, meet};
use super::{ChangeControl, Plan};
use crate::admin::access::Access;
use crate::admin::connection::{Connection, RETRY_PAUSE, field};
use crate::admin::placement::{Replica, separate_replicas};
use crate::admin::slots::format_slots;
use crate::admin::topology::{Addresses, ClusterView, Peer, UnprotectedNode};
use crate::admin::{Result, fail};
use crate::slot::{Slot, SlotSet};

/// How long the nodes may take to report a healthy cluster.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A plan to make a cluster of running nodes, with a connection to each.
pub struct Creation {
    members: Vec<Member>,
}

struct Member {
    connection: Connection,
    /// The node's CLUSTER NODES when the plan was made.
    view: ClusterView,
    role: Role,
}

/// What a member is to become.
enum Role {
    /// A primary with these slots.
    Slots(SlotSet),
    /// A replica of the member with this index.
    Replica(usize),
}

/// What the plan gives one node.
#[derive(Serialize)]
pub struct Assignment {
    pub node: Peer,
    pub slots: SlotSet,
    pub replica_of: Option<Peer>,
}

impl Creation {
    /// Reads the nodes and changes nothing. The primaries come first, and the other nodes replicate
    /// them in turn, except where that would put a replica on its primary's host.
    pub async fn plan(access: &Access, addresses: &[String], replicas: u16) -> Result<Creation> {
        let count = addresses.len();
        let shard_size = usize::from(replicas) + 1;
        if !count.is_multiple_of(shard_size) {
            fail!(
                "with --replicas {replicas}, the number of nodes must be a multiple of {shard_size}"
            );
        }
        let primaries = count / shard_size;
        let boundary = |index: usize| index * Slot::COUNT / primaries;
        let mut members: Vec<Member> = Vec::new();
        for (index, address) in addresses.iter().enumerate() {
            let mut connection = Connection::await_start(access, address).await?;
            let view = ClusterView::fetch(&mut connection).await?;
            if let Some(duplicate) =
                members.iter().find(|member| member.view.me().id == view.me().id)
            {
                fail!("{address} is the same node as {}", duplicate.connection.address);
            }
            let role = if index < primaries {
                let slots = Slot::all().take(boundary(index + 1)).skip(boundary(index));
                Role::Slots(slots.collect())
            } else {
                Role::Replica(index % primaries)
            };
            members.push(Member { connection, view, role });
        }
        let mut creation = Creation { members };
        creation.separate_replicas(primaries);
        if !creation.is_formed() {
            for member in &creation.members {
                creation.check_is_free(member)?;
            }
            let addresses = creation.members.iter().map(|member| member.connection.address);
            if let Some(unprotected) = UnprotectedNode::find_all(access, addresses).await?.first() {
                return Err(unprotected.refusal());
            }
        }
        Ok(creation)
    }

    /// Reassigns the replicas so that they are off their primary's host. The first `primaries`
    /// members are the primaries.
    fn separate_replicas(&mut self, primaries: usize) {
        let (primaries, others) = self.members.split_at_mut(primaries);
        let hosts: Vec<_> = primaries.iter().map(Member::host).collect();
        let in_turn = |(index, member): (usize, &Member)| Replica {
            host: member.host(),
            primary: index % hosts.len(),
        };
        let mut replicas: Vec<_> = others.iter().enumerate().map(in_turn).collect();
        separate_replicas(&hosts, &mut replicas);
        for (member, replica) in others.iter_mut().zip(replicas) {
            member.role = Role::Replica(replica.primary);
        }
    }

    /// Names the replicas that could not be kept off their primary's host, if there are several hosts.
    pub fn warnings(&self) -> Vec<String> {
        if self.members.iter().all(|member| member.host() == self.members[0].host()) {
            return Vec::new();
        }
        let mut warnings = Vec::new();
        for member in &self.members {
            if let Role::Replica(primary) = member.role
                && self.members[primary].host() == member.host()
            {
                let replica = member.connection.address;
                warnings.push(format!("{replica} has to share a host with its primary."));
            }
        }
        warnings
    }

    /// Returns each node's role, or nothing for a cluster that is formed already.
    pub fn assignments(&self) -> Vec<Assignment> {
        let assign = |member: &Member| {
            let (slots, replica_of) = match &member.role {
                Role::Slots(slots) => (slots.clone(), None),
                Role::Replica(of) => (SlotSet::default(), Some(self.members[*of].peer())),
            };
            Assignment { node: member.peer(), slots, replica_of }
        };
        if self.is_formed() { Vec::new() } else { self.members.iter().map(assign).collect() }
    }

    /// Returns whether the nodes were one cluster already, however its slots have moved since.
    fn is_formed(&self) -> bool {
        self.members.iter().all(|member| self.member_unknown_to(&member.view).is_none())
            && self.members.iter().any(|member| member.view.me().has_slots())
            && self.members.iter().all(|member| self.missing_primary(member).is_none())
    }

    /// Returns the id of the node that a member should replicate, if the member is still an empty
    /// primary.
    fn missing_primary(&self, Member { view, role, .. }: &Member) -> Option<String> {
        let Role::Replica(primary) = *role else { return None };
        if view.me().is_replica || view.me().has_slots() {
            return None;
        }
        Some(self.members[primary].view.me().id.clone())
    }

    /// Returns a member that `view` does not list.
    fn member_unknown_to(&self, view: &ClusterView) -> Option<&Member> {
        self.members.iter().find(|member| !view.knows(&member.view.me().id))
    }

    /// Fails if a member is in another cluster, or owns other slots than it is to get.
    fn check_is_free(&self, Member { connection, view, role }: &Member) -> Result {
        let is_member = |id: &String| self.members.iter().any(|member| member.view.me().id == *id);
        if !view.rows.iter().all(|row| is_member(&row.id)) {
            fail!("{} belongs to another cluster", connection.address);
        }
        let is_planned = matches!(role, Role::Slots(slots) if view.me().slots() == *slots);
        if view.me().has_slots() && !is_planned {
            fail!("{} already owns slots {}", connection.address, format_slots(&view.me().slots()));
        }
        Ok(())
    }

    /// Does what is left to do, and waits until every node reports a healthy cluster.
    async fn complete(&mut self, control: &ChangeControl) -> Result {
        if !self.is_formed() {
            control.step("Assigning the slots and introducing the nodes");
            self.assign_slots().await?;
            self.introduce().await?;
            let peers: Vec<_> = self.members.iter().map(Member::peer).collect();
            for peer in &peers {
                await_admission(peer, &peers, control).await?;
            }
            self.settle(control).await?;
            self.attach_replicas().await?;
        }
        control.step("Waiting until every node is ready");
        self.settle(control).await
    }

    async fn attach_replicas(&mut self) -> Result {
        for index in 0..self.members.len() {
            if let Some(primary) = self.missing_primary(&self.members[index]) {
                self.members[index].connection.call(&["CLUSTER", "REPLICATE", &primary]).await?;
            }
        }
        Ok(())
    }

    /// Waits until no member reports a fault.
    async fn settle(&mut self, control: &ChangeControl) -> Result {
        let deadline = Instant::now() + SETTLE_TIMEOUT;
        while let Some(fault) = self.find_fault().await? {
            if Instant::now() > deadline {
                fail!("the cluster is not healthy: {fault}");
            }
            control.check_stop()?;
            sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    async fn assign_slots(&mut self) -> Result {
        for (Member { connection, view, role }, epoch) in self.members.iter_mut().zip(1..) {
            // Distinct epochs spare the nodes a round of collisions.
            if view.me().epoch == 0 && view.rows.len() == 1 {
                connection.call(&["CLUSTER", "SET-CONFIG-EPOCH", &format!("{epoch}")]).await?;
            }
            if let Role::Slots(slots) = role
                && !view.me().has_slots()
                && let Some(range) = slots.ranges().next()
            {
                let first = range.start().to_string();
                let last = range.end().to_string();
                connection.call(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]).await?;
            }
        }
        Ok(())
    }

    /// Has every pair of members meet, which is quicker than waiting for gossip.
    async fn introduce(&mut self) -> Result {
        let mut addresses = Vec::new();
        for Member { connection, view, .. } in &mut self.members {
            let link = Addresses::fetch(connection).await?.hidden_link(&view.me().id);
            let address = link.unwrap_or(connection.address);
            addresses.push(BusAddress { address, bus_port: view.me().bus_port });
        }
        for (index, member) in self.members.iter_mut().enumerate() {
            for (other_index, &other) in addresses.iter().enumerate() {
                if other_index != index && other.is_callable_from(addresses[index]) {
                    meet(&mut member.connection, other).await?;
                }
            }
        }
        Ok(())
    }

    /// Describes the first reason why the cluster is not ready, if there is one.
    async fn find_fault(&mut self) -> Result<Option<String>> {
        for index in 0..self.members.len() {
            let connection = &mut self.members[index].connection;
            let address = connection.address;
            let view = ClusterView::fetch(connection).await?;
            let mut info = connection.call(&["CLUSTER", "INFO"]).await?.text();
            info += &connection.call(&["INFO"]).await?.text();
            let says = |fact| info.lines().any(|line| line == fact);
            if let Some(unknown) = self.member_unknown_to(&view) {
                let ip = unknown.connection.address.ip();
                let port = unknown.view.me().bus_port;
                return Ok(Some(format!("{address} has not met {ip} on bus port {port}")));
            }
            if let Some(cause) = field(&info, "master_link_error")
                && says("master_link_status:down")
            {
                return Ok(Some(format!("{address} cannot sync: {cause}")));
            }
            let faults = ["cluster_state:fail", "loading:1", "master_link_status:down"];
            if let Some(fault) = faults.into_iter().find(|&fault| says(fault)) {
                return Ok(Some(format!("{address} reports {fault}")));
            }
        }
        Ok(None)
    }
}

impl Member {
    fn host(&self) -> IpAddr {
        self.connection.address.ip()
    }

    fn peer(&self) -> Peer {
        let address = Some(self.connection.address);
        Peer { id: self.view.me().id.clone(), address, contact: address }
    }
}

impl Plan for Creation {
    fn is_empty(&self) -> bool {
        self.is_formed()
    }

    async fn execute(mut self, control: &ChangeControl) -> Result {
        self.complete(control).await.map_err(|error| error.with_note("repeat the command to go on"))
    }
}

impl Serialize for Creation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([("nodes", self.assignments())])
    }
}
