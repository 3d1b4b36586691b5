//! Makes a cluster of running nodes.
//!
//! Each step is skipped where it is already done, so a run that was cut off can be repeated. Nodes
//! meet only after all have their slots, and replicas are attached last.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Serialize, Serializer};
use tokio::time::{Instant, sleep};

use super::meet::{BusAddress, await_admission, meet};
use super::{Control, Plan};
use crate::admin::access::Access;
use crate::admin::client::{Client, RETRY_PAUSE, field};
use crate::admin::placement::{Replica, part_replicas};
use crate::admin::slots::spell;
use crate::admin::survey::{Addresses, OpenNode, Peer, View};
use crate::admin::{Result, fail};
use crate::slot::{Slot, SlotSet};

/// How long the nodes may take to report a healthy cluster.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A plan to make a cluster of running nodes, with a connection to each.
pub struct Formation {
    members: Vec<Member>,
}

struct Member {
    client: Client,
    /// The node's CLUSTER NODES when the plan was made.
    view: View,
    share: Share,
}

/// What a member is to become.
enum Share {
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

impl Formation {
    /// Reads the nodes and changes nothing. The primaries come first, and the other nodes replicate
    /// them in turn, except where that would put a replica on its primary's host.
    pub async fn plan(access: &Access, addresses: &[String], replicas: u16) -> Result<Formation> {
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
            let mut client = Client::await_start(access, address).await?;
            let view = View::fetch(&mut client).await?;
            if let Some(twin) = members.iter().find(|member| member.view.me().id == view.me().id) {
                fail!("{address} is the same node as {}", twin.client.address);
            }
            let share = if index < primaries {
                let slots = Slot::all().take(boundary(index + 1)).skip(boundary(index));
                Share::Slots(slots.collect())
            } else {
                Share::Replica(index % primaries)
            };
            members.push(Member { client, view, share });
        }
        let mut formation = Formation { members };
        formation.part_replicas(primaries);
        if !formation.is_formed() {
            for member in &formation.members {
                formation.check_is_free(member)?;
            }
            let addresses = formation.members.iter().map(|member| member.client.address);
            if let Some(open) = OpenNode::find_all(access, addresses).await?.first() {
                return Err(open.refusal());
            }
        }
        Ok(formation)
    }

    /// Reassigns the replicas so that they are off their primary's host. The first `primaries`
    /// members are the primaries.
    fn part_replicas(&mut self, primaries: usize) {
        let (primaries, others) = self.members.split_at_mut(primaries);
        let hosts: Vec<_> = primaries.iter().map(Member::host).collect();
        let in_turn = |(index, member): (usize, &Member)| Replica {
            host: member.host(),
            primary: index % hosts.len(),
        };
        let mut replicas: Vec<_> = others.iter().enumerate().map(in_turn).collect();
        part_replicas(&hosts, &mut replicas);
        for (member, replica) in others.iter_mut().zip(replicas) {
            member.share = Share::Replica(replica.primary);
        }
    }

    /// Names the replicas that could not be kept off their primary's host, if there are several hosts.
    pub fn warnings(&self) -> Vec<String> {
        if self.members.iter().all(|member| member.host() == self.members[0].host()) {
            return Vec::new();
        }
        let mut warnings = Vec::new();
        for member in &self.members {
            if let Share::Replica(primary) = member.share
                && self.members[primary].host() == member.host()
            {
                let replica = member.client.address;
                warnings.push(format!("{replica} has to share a host with its primary."));
            }
        }
        warnings
    }

    /// Returns each node's role, or nothing for a cluster that is formed already.
    pub fn assignments(&self) -> Vec<Assignment> {
        let assign = |member: &Member| {
            let (slots, replica_of) = match &member.share {
                Share::Slots(slots) => (slots.clone(), None),
                Share::Replica(of) => (SlotSet::default(), Some(self.members[*of].peer())),
            };
            Assignment { node: member.peer(), slots, replica_of }
        };
        if self.is_formed() { Vec::new() } else { self.members.iter().map(assign).collect() }
    }

    /// Returns whether the nodes were one cluster already, however its slots have moved since.
    fn is_formed(&self) -> bool {
        self.members.iter().all(|member| self.stranger_to(&member.view).is_none())
            && self.members.iter().any(|member| member.view.me().has_slots())
            && self.members.iter().all(|member| self.missing_primary(member).is_none())
    }

    /// Returns the id of the node that a member should replicate, if the member is still an empty
    /// primary.
    fn missing_primary(&self, Member { view, share, .. }: &Member) -> Option<String> {
        let Share::Replica(primary) = *share else { return None };
        if view.me().is_replica || view.me().has_slots() {
            return None;
        }
        Some(self.members[primary].view.me().id.clone())
    }

    /// Returns a member that `view` does not list.
    fn stranger_to(&self, view: &View) -> Option<&Member> {
        self.members.iter().find(|member| !view.knows(&member.view.me().id))
    }

    /// Fails if a member is in another cluster, or owns other slots than it is to get.
    fn check_is_free(&self, Member { client, view, share }: &Member) -> Result {
        let is_member = |id: &String| self.members.iter().any(|member| member.view.me().id == *id);
        if !view.rows.iter().all(|row| is_member(&row.id)) {
            fail!("{} belongs to another cluster", client.address);
        }
        let is_planned = matches!(share, Share::Slots(slots) if view.me().slots() == *slots);
        if view.me().has_slots() && !is_planned {
            fail!("{} already owns slots {}", client.address, spell(&view.me().slots()));
        }
        Ok(())
    }

    /// Does what is left to do, and waits until every node reports a healthy cluster.
    async fn complete(&mut self, control: &Control) -> Result {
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
                self.members[index].client.call(&["CLUSTER", "REPLICATE", &primary]).await?;
            }
        }
        Ok(())
    }

    /// Waits until no member reports a fault.
    async fn settle(&mut self, control: &Control) -> Result {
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
        for (Member { client, view, share }, epoch) in self.members.iter_mut().zip(1..) {
            // Distinct epochs spare the nodes a round of collisions.
            if view.me().epoch == 0 && view.rows.len() == 1 {
                client.call(&["CLUSTER", "SET-CONFIG-EPOCH", &format!("{epoch}")]).await?;
            }
            if let Share::Slots(slots) = share
                && !view.me().has_slots()
                && let Some(range) = slots.ranges().next()
            {
                let first = range.start().to_string();
                let last = range.end().to_string();
                client.call(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]).await?;
            }
        }
        Ok(())
    }

    /// Has every pair of members meet, which is quicker than waiting for gossip.
    async fn introduce(&mut self) -> Result {
        let mut addresses = Vec::new();
        for Member { client, view, .. } in &mut self.members {
            let link = Addresses::fetch(client).await?.hidden_link(&view.me().id);
            let address = link.unwrap_or(client.address);
            addresses.push(BusAddress { address, bus_port: view.me().bus_port });
        }
        for (index, member) in self.members.iter_mut().enumerate() {
            for (other_index, &other) in addresses.iter().enumerate() {
                if other_index != index && other.is_callable_from(addresses[index]) {
                    meet(&mut member.client, other).await?;
                }
            }
        }
        Ok(())
    }

    /// Describes the first reason why the cluster is not ready, if there is one.
    async fn find_fault(&mut self) -> Result<Option<String>> {
        for index in 0..self.members.len() {
            let client = &mut self.members[index].client;
            let address = client.address;
            let view = View::fetch(client).await?;
            let mut info = client.call(&["CLUSTER", "INFO"]).await?.text();
            info += &client.call(&["INFO"]).await?.text();
            let says = |fact| info.lines().any(|line| line == fact);
            if let Some(stranger) = self.stranger_to(&view) {
                let ip = stranger.client.address.ip();
                let port = stranger.view.me().bus_port;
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
        self.client.address.ip()
    }

    fn peer(&self) -> Peer {
        let address = Some(self.client.address);
        Peer { id: self.view.me().id.clone(), address, contact: address }
    }
}

impl Plan for Formation {
    fn is_empty(&self) -> bool {
        self.is_formed()
    }

    async fn carry_out(mut self, control: &Control) -> Result {
        self.complete(control).await.map_err(|error| error.with_note("repeat the command to go on"))
    }
}

impl Serialize for Formation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([("nodes", self.assignments())])
    }
}
