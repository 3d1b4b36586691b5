//! Makes a cluster of running nodes.
//!
//! Each step is skipped where it is already done, so a run that was cut off can be repeated. Nodes
//! meet only after all have their slots, and replicas are attached last.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Error;
use super::client::{Client, RETRY_PAUSE};
use crate::slot::Slot;

const SETTLE_TIMEOUT: Duration = Duration::from_secs(30);

/// The nodes of a cluster to be. Displays as the plan: which node gets which slots.
pub struct Formation {
    members: Vec<Member>,
}

struct Member {
    client: Client,
    /// As found on connecting.
    view: View,
    share: Share,
}

enum Share {
    Slots(RangeInclusive<usize>),
    /// With the place of its primary among the members.
    Replica(usize),
}

impl Formation {
    /// Looks at the nodes and changes nothing. The primaries come first, and each of the other
    /// nodes replicates the next of them in turn.
    pub async fn survey(addresses: &[String], replicas: u16) -> Result<Formation, Error> {
        let (count, shard_size) = (addresses.len(), usize::from(replicas) + 1);
        if !count.is_multiple_of(shard_size) {
            return Err(Error(format!(
                "with --replicas {replicas}, the number of nodes must be a multiple of {shard_size}"
            )));
        }
        let primaries = count / shard_size;
        let boundary = |index: usize| index * Slot::COUNT / primaries;
        let mut members: Vec<Member> = Vec::new();
        for (index, address) in addresses.iter().enumerate() {
            let mut client = Client::connect(address).await?;
            let view = View::fetch(&mut client).await?;
            if let Some(twin) = members.iter().find(|member| member.view.id == view.id) {
                return Err(Error(format!(
                    "{address} is the same node as {}",
                    twin.client.address
                )));
            }
            let share = match index < primaries {
                true => Share::Slots(boundary(index)..=boundary(index + 1) - 1),
                false => Share::Replica(index % primaries),
            };
            members.push(Member { client, view, share });
        }
        let formation = Formation { members };
        if !formation.is_formed() {
            formation.members.iter().try_for_each(|member| formation.check_is_free(member))?;
        }
        Ok(formation)
    }

    /// Whether the nodes were one cluster already, however its slots have moved since.
    pub fn is_formed(&self) -> bool {
        self.members.iter().all(|member| self.stranger_to(&member.view).is_none())
            && self.members.iter().any(|member| !member.view.slots.is_empty())
            && self.members.iter().all(|member| self.missing_primary(member).is_none())
    }

    /// The id of the node that a member should replicate, if it is still an empty primary.
    fn missing_primary(&self, Member { view, share, .. }: &Member) -> Option<String> {
        let Share::Replica(primary) = *share else { return None };
        (!view.is_replica && view.slots.is_empty()).then(|| self.members[primary].view.id.clone())
    }

    fn stranger_to(&self, view: &View) -> Option<&Member> {
        self.members.iter().find(|member| !view.known.contains(&member.view.id))
    }

    fn check_is_free(&self, Member { client, view, share }: &Member) -> Result<(), Error> {
        let is_member = |id: &String| self.members.iter().any(|member| member.view.id == *id);
        if !view.known.iter().all(is_member) {
            return Err(Error(format!("{} belongs to another cluster", client.address)));
        }
        let is_planned = matches!(share, Share::Slots(slots) if view.slots == spell(slots));
        if !view.slots.is_empty() && !is_planned {
            return Err(Error(format!("{} already owns slots {}", client.address, view.slots)));
        }
        Ok(())
    }

    /// Does what is left to do, and waits until every node reports a healthy cluster.
    pub async fn complete(mut self) -> Result<(), Error> {
        if !self.is_formed() {
            self.assign_slots().await?;
            self.introduce().await?;
            self.settle().await?;
            self.attach_replicas().await?;
        }
        self.settle().await
    }

    async fn attach_replicas(&mut self) -> Result<(), Error> {
        for index in 0..self.members.len() {
            if let Some(primary) = self.missing_primary(&self.members[index]) {
                self.members[index].client.text(&["CLUSTER", "REPLICATE", &primary]).await?;
            }
        }
        Ok(())
    }

    async fn settle(&mut self) -> Result<(), Error> {
        let deadline = Instant::now() + SETTLE_TIMEOUT;
        while let Some(fault) = self.find_fault().await? {
            if Instant::now() > deadline {
                return Err(Error(format!("the cluster is not healthy: {fault}")));
            }
            sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    async fn assign_slots(&mut self) -> Result<(), Error> {
        for (Member { client, view, share }, epoch) in self.members.iter_mut().zip(1..) {
            // Distinct epochs spare the nodes a round of collisions.
            if view.epoch == 0 && view.known.len() == 1 {
                client.text(&["CLUSTER", "SET-CONFIG-EPOCH", &format!("{epoch}")]).await?;
            }
            if let Share::Slots(slots) = share
                && view.slots.is_empty()
            {
                let (first, last) = (slots.start().to_string(), slots.end().to_string());
                client.text(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]).await?;
            }
        }
        Ok(())
    }

    /// Every pair meets, which is quicker than waiting for gossip.
    async fn introduce(&mut self) -> Result<(), Error> {
        let mut earlier: Vec<[String; 3]> = Vec::new();
        for Member { client, view, .. } in &mut self.members {
            for [ip, port, bus_port] in &earlier {
                client.text(&["CLUSTER", "MEET", ip, port, bus_port]).await?;
            }
            let (ip, port) = (client.address.ip(), client.address.port());
            earlier.push([ip.to_string(), port.to_string(), view.bus_port.to_string()]);
        }
        Ok(())
    }

    async fn find_fault(&mut self) -> Result<Option<String>, Error> {
        for index in 0..self.members.len() {
            let client = &mut self.members[index].client;
            let (address, view) = (client.address, View::fetch(client).await?);
            let info = client.text(&["CLUSTER", "INFO"]).await? + &client.text(&["INFO"]).await?;
            let says = |fact| info.lines().any(|line| line == fact);
            if let Some(stranger) = self.stranger_to(&view) {
                let (ip, port) = (stranger.client.address.ip(), stranger.view.bus_port);
                return Ok(Some(format!("{address} has not met {ip} on bus port {port}")));
            }
            if let Some(fault) = ["cluster_state:fail", "loading:1", "master_link_status:down"]
                .into_iter()
                .find(|&it| says(it))
            {
                return Ok(Some(format!("{address} reports {fault}")));
            }
        }
        Ok(None)
    }
}

impl fmt::Display for Formation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.members.iter().try_for_each(|Member { client, share, .. }| match share {
            Share::Slots(slots) => writeln!(out, "  {}  slots {}", client.address, spell(slots)),
            Share::Replica(of) => writeln!(
                out,
                "  {}  replica of {}",
                client.address, self.members[*of].client.address
            ),
        })
    }
}

fn spell(slots: &RangeInclusive<usize>) -> String {
    format!("{}-{}", slots.start(), slots.end())
}

/// What a node's CLUSTER NODES says about itself, and whom it knows.
struct View {
    id: String,
    bus_port: u16,
    epoch: u64,
    is_replica: bool,
    slots: String,
    /// Includes the node itself, but no node that is still in its handshake.
    known: Vec<String>,
}

impl View {
    async fn fetch(client: &mut Client) -> Result<View, Error> {
        let view = View::parse(&client.text(&["CLUSTER", "NODES"]).await?);
        view.ok_or_else(|| Error(format!("cannot read CLUSTER NODES of {}", client.address)))
    }

    fn parse(text: &str) -> Option<View> {
        let rows: Vec<Vec<_>> = text.lines().map(|line| line.split(' ').collect()).collect();
        let has_flag = |row: &[&str], flag| row.get(2).is_some_and(|flags| flags.contains(flag));
        let myself = rows.iter().find(|row| has_flag(row, "myself"))?;
        let [id, address, _, _, _, _, epoch, _, slots @ ..] = &myself[..] else { return None };
        let known = rows.iter().filter(|row| !has_flag(row, "handshake"));
        Some(View {
            id: id.to_string(),
            bus_port: address.split(['@', ',']).nth(1)?.parse().ok()?,
            epoch: epoch.parse().ok()?,
            is_replica: has_flag(myself, "slave"),
            slots: slots.join(" "),
            known: known.map(|row| row[0].to_owned()).collect(),
        })
    }
}
