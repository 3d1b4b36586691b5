//! Takes a node out of its cluster: drains it, gives its replicas other primaries, resets it and
//! has every node forget it.

use std::time::Duration;

use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::{Control, Event, Moves, Plan, Unit};
use crate::admin::client::RETRY_PAUSE;
use crate::admin::slots::mention;
use crate::admin::survey::{Node, Peer, Survey, View};
use crate::admin::{Result, fail};
use crate::slot::SlotSet;

/// How long a drained node may take to drop the keys that it gave away.
const EMPTYING_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize)]
pub struct Removal {
    pub node: Peer,
    /// If not, it is only forgotten.
    pub reachable: bool,
    #[serde(flatten)]
    pub drain: Moves,
    pub replicas: Vec<Adoption>,
    #[serde(skip)]
    others: Vec<Peer>,
}

#[derive(Serialize)]
pub struct Adoption {
    pub node: Peer,
    pub replica_of: Peer,
}

impl Removal {
    /// The node's slots and replicas go to `heir`, or else to the primaries that have fewest.
    pub fn plan(survey: &Survey, node: &Node, heir: Option<&Node>) -> Result<Removal> {
        if !node.slots.is_empty() {
            node.report().map_err(|it| it.and("it owns slots, so start it, or fail over first"))?;
        }
        let is_other = |other: &&Node| other.id() != node.id();
        for other in survey.nodes.iter().filter(is_other).filter(|it| !it.row.has_failed) {
            other.report().map_err(|it| it.and("every node that has not failed must be told"))?;
        }
        if let Some(heir) = heir.filter(|heir| heir.row.is_replica || !is_other(heir)) {
            fail!("only another primary can take over from {}, not {}", node.peer, heir.peer);
        }
        let heirs: Vec<_> = match heir {
            Some(heir) => vec![heir],
            None => survey.primaries().filter(is_other).filter(|it| it.is_reachable()).collect(),
        };
        if heirs.is_empty() && !node.row.is_replica {
            fail!("{} is the only primary; add another, or fail over to a replica", node.peer);
        }

        let mut counts: Vec<_> = heirs.iter().map(|it| survey.replicas_of(it).count()).collect();
        let mut replicas = Vec::new();
        for replica in survey.replicas_of(node).filter(|it| it.is_reachable()) {
            let Some(index) = least(&counts) else { fail!("no primary can take {}", replica.peer) };
            counts[index] += 1;
            replicas.push(Adoption {
                node: replica.peer.clone(),
                replica_of: heirs[index].peer.clone(),
            });
        }
        let mut others = survey.reachable();
        others.retain(|other| *other != node.peer);
        Ok(Removal {
            node: node.peer.clone(),
            reachable: node.is_reachable(),
            drain: Moves::plan(survey, &share_out(survey, node, &heirs)?)?,
            replicas,
            others,
        })
    }
}

/// Open slots go on to where they were going. The rest level the heirs' slot counts.
fn share_out<'a>(
    survey: &'a Survey,
    node: &Node,
    heirs: &[&'a Node],
) -> Result<Vec<(&'a Node, SlotSet)>> {
    let (open, running) = (survey.open_moves(), survey.running_moves());
    if let Some(arriving) = open.iter().chain(&running).find(|it| it.target == node.peer) {
        fail!("{} is importing {}; see evenkeel check", node.peer, mention(&arriving.slots));
    }
    let (mut wishes, mut rest) = (Vec::new(), node.slots.clone());
    for open in open.into_iter().filter(|open| open.source == node.peer) {
        rest -= &open.slots;
        let Some(target) = survey.node(&open.target.id) else {
            fail!("{} has {} open; see evenkeel check", node.peer, mention(&open.slots))
        };
        wishes.push((target, open.slots));
    }
    let mut counts: Vec<_> = heirs.iter().map(|heir| heir.slots.len()).collect();
    for _ in 0..rest.len() {
        let Some(index) = least(&counts) else { fail!("no primary can take the slots") };
        counts[index] += 1;
    }
    let mut rest = rest.iter();
    for (heir, count) in heirs.iter().zip(counts).filter(|(heir, count)| *count > heir.slots.len())
    {
        wishes.push((*heir, rest.by_ref().take(count - heir.slots.len()).collect()));
    }
    Ok(wishes)
}

fn least(counts: &[usize]) -> Option<usize> {
    (0..counts.len()).min_by_key(|&index| counts[index])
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
                replica
                    .await_loaded()
                    .await?
                    .call(&["CLUSTER", "REPLICATE", &replica_of.id])
                    .await?;
            }
            if reachable { reset(&node, control).await } else { Ok(()) }
        };
        let state = format!("{node} is still a member: repeat the command to go on");
        release.await.map_err(|error| error.and(state))?;
        let state =
            format!("repeat the command, naming the node {}, to have all forget it", node.id);
        forget(&node, &others, control).await.map_err(|error| error.and(state))
    }
}

/// A hard reset gives it a new id, so that it can join again while the old one is banned.
async fn reset(node: &Peer, control: &Control) -> Result {
    control.step(format!("Resetting {node}"));
    let deadline = Instant::now() + EMPTYING_TIMEOUT;
    loop {
        let attempt = async {
            let mut client = node.await_loaded().await?;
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

/// Does not stop halfway, since those that remember the node would tell the rest about it again.
async fn forget(node: &Peer, others: &[Peer], control: &Control) -> Result {
    control.step(format!("Telling every node to forget {node}"));
    let (mut outcome, total) = (Ok(()), others.len() as u64);
    for (other, done) in others.iter().zip(1..) {
        outcome = outcome.and(tell_to_forget(other, node).await);
        control.tell(Event::Progress { done, total, unit: Unit::Nodes });
    }
    outcome
}

async fn tell_to_forget(other: &Peer, node: &Peer) -> Result {
    match other.await_loaded().await?.call(&["CLUSTER", "FORGET", &node.id]).await {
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
    fn slots_and_replicas_go_to_the_primaries_that_have_fewest() {
        let survey = survey(&[
            "a redis - 0-10 [0->-d]",
            "b redis - 20-23",
            "c redis -",
            "d redis - 30-99",
            "e redis a",
            "f redis b",
        ]);
        let removal = Removal::plan(&survey, &survey.nodes[0], None).unwrap();
        let shares = removal
            .drain
            .transfers
            .iter()
            .map(|it| format!("{} {}", it.target.id, spell(&it.slots)));
        assert_eq!(shares.collect::<Vec<_>>(), ["d 0", "b 1-3", "c 4-10"]);
        assert_eq!(removal.replicas[0].replica_of.id, "c");
        let refusal = Removal::plan(&survey, &survey.nodes[3], None).err().unwrap();
        assert!(refusal.to_string().contains("is importing slot 0"));
    }
}
