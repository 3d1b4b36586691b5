//! Takes a node out of its cluster: drains it, gives its replicas other primaries, resets it and
//! has every node forget it.

use std::time::Duration;

use serde::Serialize;
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep};

use super::{Control, Event, Eviction, Moves, Plan, Unit};
use crate::admin::client::RETRY_PAUSE;
use crate::admin::slots::mention;
use crate::admin::survey::{Node, Peer, Survey, View};
use crate::admin::weighing::Weighing;
use crate::admin::{Result, fail};
use crate::config::Goal;
use crate::skew::plan::drain;
use crate::slot::SlotSet;

/// How long a drained node may take to drop the keys that it gave away.
const EMPTYING_TIMEOUT: Duration = Duration::from_secs(30);

/// A plan to remove a node.
#[derive(Serialize)]
pub struct Removal {
    pub node: Peer,
    /// Whether the node answers. If it does not, the others only forget it.
    pub reachable: bool,
    /// The moves that take its slots away.
    #[serde(flatten)]
    pub drain: Moves,
    pub replicas: Vec<Adoption>,
    /// The nodes that are told to forget it.
    #[serde(skip)]
    others: Vec<Peer>,
}

/// One of the node's replicas, with its new primary.
#[derive(Serialize)]
pub struct Adoption {
    pub node: Peer,
    pub replica_of: Peer,
}

/// The user's choices for a removal.
pub struct RemovalOptions<'a> {
    /// The primary that gets all the slots, and the replicas that are not on its host.
    pub heir: Option<&'a Node>,
    pub eviction: Eviction,
    /// Holds the slots' sizes once they are measured, so that planning again comes out the same.
    pub weighing: &'a OnceCell<Weighing>,
}

impl Removal {
    pub async fn plan(
        survey: &Survey,
        node: &Node,
        options: RemovalOptions<'_>,
    ) -> Result<Removal> {
        let RemovalOptions { heir, eviction, weighing } = options;
        if !node.slots.is_empty() {
            node.report()
                .map_err(|it| it.with_note("it owns slots, so start it, or fail over first"))?;
        }
        let is_other = |other: &&Node| other.id() != node.id();
        for other in survey.nodes.iter().filter(is_other).filter(|it| !it.row.has_failed) {
            other
                .report()
                .map_err(|it| it.with_note("every node that has not failed must be told"))?;
        }
        if let Some(heir) = heir.filter(|heir| heir.row.is_replica || !is_other(heir)) {
            fail!("only another primary can take over from {}, not {}", node.peer, heir.peer);
        }
        let primaries: Vec<_> =
            survey.primaries().filter(is_other).filter(|it| it.is_reachable()).collect();
        if primaries.is_empty() && !node.row.is_replica {
            fail!("{} is the only primary; add another, or fail over to a replica", node.peer);
        }

        let (mut wishes, rest) = finish_open_moves(survey, node)?;
        if let Some(heir) = heir {
            wishes.push((heir, rest));
        } else if !rest.is_empty() {
            survey.require_owners()?;
            let weigh = || Weighing::fetch(survey, Goal::Memory, 0, |_| ());
            let weighing = weighing.get_or_try_init(weigh).await?;
            let shares = share_out(survey, node, &rest, weighing, eviction)?;
            wishes.extend(shares);
        }
        let replicas = adopt_replicas(survey, node, &primaries, heir, &wishes)?;
        let adopted: Vec<_> = replicas.iter().map(|it| &it.node).collect();
        survey.require_protected(&adopted).await?;
        let mut others = survey.reachable();
        others.retain(|other| *other != node.peer);
        Ok(Removal {
            node: node.peer.clone(),
            reachable: node.is_reachable(),
            replicas,
            drain: Moves::plan(survey, &wishes, eviction).await?,
            others,
        })
    }
}

/// Each primary with the slots that it is to get.
type Wishes<'a> = Vec<(&'a Node, SlotSet)>;

/// Assigns the node's open slots to the targets of their moves. It also returns the node's other
/// slots.
fn finish_open_moves<'a>(survey: &'a Survey, node: &Node) -> Result<(Wishes<'a>, SlotSet)> {
    let open = survey.open_moves();
    let running = survey.running_moves();
    if let Some(arriving) = open.iter().chain(&running).find(|it| it.target == node.peer) {
        fail!("{} is importing {}; see evenkeel check", node.peer, mention(&arriving.slots));
    }
    let mut wishes = Vec::new();
    let mut rest = node.slots.clone();
    for open in open.into_iter().filter(|open| open.source == node.peer) {
        rest -= &open.slots;
        let Some(target) = survey.node(&open.target.id) else {
            fail!("{} has {} open; see evenkeel check", node.peer, mention(&open.slots))
        };
        wishes.push((target, open.slots));
    }
    Ok((wishes, rest))
}

/// Shares `slots` out among the other primaries by their bytes. Only those that fit nowhere go
/// where they cause eviction.
fn share_out<'a>(
    survey: &'a Survey,
    node: &Node,
    slots: &SlotSet,
    weighing: &Weighing,
    eviction: Eviction,
) -> Result<Wishes<'a>> {
    let primaries: Option<Vec<_>> =
        weighing.primaries.iter().map(|it| survey.node(&it.id)).collect();
    let (Some(primaries), Some(leaver)) = (primaries, weighing.place_of(node.id())) else {
        fail!("the primaries have changed since their slots were measured")
    };
    let mut before = weighing.layout.clone();
    before.members[leaver].weight = 0.0;
    if before.members.iter().all(|member| member.weight == 0.0) {
        fail!("every other primary has rebalance-weight 0; name one with --to");
    }

    let mut after = before.clone();
    let mut stranded = drain(&mut after, slots);
    if !stranded.is_empty() && eviction == Eviction::Allowed {
        let unbounded = weighing.layout_with_eviction(survey).members;
        for (member, unbounded) in after.members.iter_mut().zip(unbounded) {
            member.capacity = unbounded.capacity;
        }
        stranded = drain(&mut after, &stranded);
    }
    if !stranded.is_empty() {
        return Err(weighing.lack_of_room(&before, leaver));
    }

    let mut wishes: Wishes = primaries.into_iter().map(|it| (it, SlotSet::default())).collect();
    for holding in after.holdings.iter().filter(|it| slots.contains(it.slot)) {
        wishes[holding.owner].1.insert(holding.slot);
    }
    wishes.retain(|(_, slots)| !slots.is_empty());
    Ok(wishes)
}

/// Gives each replica to a primary that will have slots. One on another host comes first, then
/// `heir`, and then the one with the fewest replicas.
fn adopt_replicas(
    survey: &Survey,
    node: &Node,
    primaries: &[&Node],
    heir: Option<&Node>,
    wishes: &Wishes,
) -> Result<Vec<Adoption>> {
    let mut counts: Vec<_> = primaries.iter().map(|it| survey.replicas_of(it).count()).collect();
    let mut adoptions = Vec::new();
    for replica in survey.replicas_of(node).filter(|it| it.is_reachable()) {
        let drawbacks = |&index: &usize| {
            let primary = primaries[index];
            let gets_slots = wishes.iter().any(|(target, _)| target.peer == primary.peer);
            let stays_empty = primary.slots.is_empty() && !gets_slots;
            let shares_host = primary.peer.host() == replica.peer.host();
            let is_passed_over = heir.is_some_and(|heir| heir.peer != primary.peer);
            (stays_empty, shares_host, is_passed_over, counts[index])
        };
        let Some(index) = (0..primaries.len()).min_by_key(drawbacks) else {
            fail!("no primary can take {}", replica.peer)
        };
        counts[index] += 1;
        let replica_of = primaries[index].peer.clone();
        adoptions.push(Adoption { node: replica.peer.clone(), replica_of });
    }
    Ok(adoptions)
}

impl Plan for Removal {
    fn is_empty(&self) -> bool {
        false
    }

    async fn carry_out(self, control: &Control) -> Result {
        let Removal { node, reachable, drain, replicas, others } = self;
        let release = async {
            // Its replicas guard its data until the last slot has left.
            drain.carry_out(control).await?;
            control.check_stop()?;
            for Adoption { node: replica, replica_of } in &replicas {
                control.step(format!("Making {replica} a replica of {replica_of}"));
                let mut client = replica.await_loaded(&control.access).await?;
                client.call(&["CLUSTER", "REPLICATE", &replica_of.id]).await?;
            }
            if reachable { reset(&node, control).await } else { Ok(()) }
        };
        let state = format!("{node} is still a member: repeat the command to go on");
        release.await.map_err(|error| error.with_note(state))?;
        let state =
            format!("repeat the command, naming the node {}, to have all forget it", node.id);
        forget(&node, &others, control).await.map_err(|error| error.with_note(state))
    }
}

/// Sends CLUSTER RESET HARD. That gives the node a new id, so that it can join again while the old
/// one is banned.
async fn reset(node: &Peer, control: &Control) -> Result {
    control.step(format!("Resetting {node}"));
    let deadline = Instant::now() + EMPTYING_TIMEOUT;
    loop {
        let attempt = async {
            let mut client = node.await_loaded(&control.access).await?;
            let view = View::fetch(&mut client).await?;
            if view.me().has_slots() {
                fail!("{node} has been given {} meanwhile", mention(&view.me().slots()));
            }
            // A primary refuses this for as long as it holds a key.
            client.call(&["CLUSTER", "RESET", "HARD"]).await
        };
        match attempt.await {
            Ok(_) => return Ok(()),
            Err(error) if Instant::now() > deadline => return Err(error),
            Err(_) => control.check_stop()?,
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Sends every other node CLUSTER FORGET. It does not stop halfway, since those that remember the
/// node would tell the rest about it again.
async fn forget(node: &Peer, others: &[Peer], control: &Control) -> Result {
    control.step(format!("Telling every node to forget {node}"));
    let total = others.len() as u64;
    let mut outcome = Ok(());
    for (other, done) in others.iter().zip(1..) {
        outcome = outcome.and(tell_to_forget(other, node, control).await);
        control.tell(Event::Progress { done, total, unit: Unit::Nodes });
    }
    outcome
}

async fn tell_to_forget(other: &Peer, node: &Peer, control: &Control) -> Result {
    let mut client = other.await_loaded(&control.access).await?;
    match client.call(&["CLUSTER", "FORGET", &node.id]).await {
        Err(error) if !error.to_string().contains("Unknown node") => Err(error),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admin::slots::spell;
    use crate::admin::survey::fixture::survey;

    #[test]
    fn open_slots_go_on_and_a_node_that_imports_is_refused() {
        let survey = survey(&["a redis - 0-10 [0->-b]", "b redis - 20-23"]);
        let (wishes, rest) = finish_open_moves(&survey, &survey.nodes[0]).unwrap();
        assert_eq!([wishes[0].0.id(), &spell(&wishes[0].1), &spell(&rest)], ["b", "0", "1-10"]);
        let refusal = finish_open_moves(&survey, &survey.nodes[1]).err().unwrap();
        assert!(refusal.to_string().contains("is importing slot 0"));
    }

    #[test]
    fn a_replica_goes_to_another_host_then_to_the_heir_and_then_to_the_primary_with_fewest() {
        let mut survey = survey(&[
            "a redis - 0",
            "b redis - 1",
            "c redis - 2",
            "d redis -",
            "e redis a",
            "f redis b",
        ]);
        let adopter = |survey: &Survey, heir: Option<usize>| {
            let primaries: Vec<_> = survey.primaries().skip(1).collect();
            let heir = heir.map(|index| &survey.nodes[index]);
            let adoptions = adopt_replicas(survey, &survey.nodes[0], &primaries, heir, &Vec::new());
            adoptions.unwrap().remove(0).replica_of.id
        };
        assert_eq!([adopter(&survey, None), adopter(&survey, Some(1))], ["c", "b"]);
        survey.nodes[1].peer.address = "10.0.0.2:7000".parse().ok();
        assert_eq!([adopter(&survey, None), adopter(&survey, Some(2))], ["b", "b"]);
    }
}
