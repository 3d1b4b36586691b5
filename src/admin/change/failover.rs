//! Promotes a replica.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::{ChangeControl, Plan};
use crate::admin::connection::{RETRY_PAUSE, field};
use crate::admin::topology::{NodeInfo, Peer, Topology};
use crate::admin::{Error, Result, fail};

/// How long an attempt may take. A replica gives up after 5 s, and its primary resumes writes after
/// 5 s more.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a node that has only just started is given to reach the voters, and then to serve.
const SETTLING_TIMEOUT: Duration = Duration::from_secs(3);

/// A plan to make a replica the primary of its shard.
#[derive(Serialize)]
pub struct Failover {
    /// The node that ends as the primary, or `None` if a lost primary has been replaced already.
    pub node: Option<Peer>,
    /// The primary that it replaces, or `None` if nothing needs doing.
    pub replaces: Option<Peer>,
    pub mode: FailoverMode,
    /// Whether the replica holds no key, as one does that has never synced.
    #[serde(skip)]
    pub has_no_keys: bool,
    /// The nodes that must know the outcome before it counts as done.
    #[serde(skip)]
    observers: Vec<Peer>,
    /// The ids of the primaries that can vote.
    #[serde(skip)]
    voters: Vec<String>,
}

/// The kinds of CLUSTER FAILOVER.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FailoverMode {
    /// The primary pauses writes until the replica has them all.
    Orderly,
    /// The replica is elected without the primary's help.
    Force,
    /// The replica promotes itself, without the primary and without votes.
    Takeover,
}

impl Failover {
    /// Plans to promote `node`.
    pub fn plan_promoting(
        topology: &Topology,
        node: &NodeInfo,
        mode: FailoverMode,
    ) -> Result<Failover> {
        let has_no_keys = node.report()?.keys == 0;
        let primary = topology.primary_of(node);
        if node.row.is_replica && primary.is_none() {
            fail!("{} does not know its primary", node.peer);
        }
        let is_election =
            primary.is_some_and(|it| !it.slots.is_empty()) && mode != FailoverMode::Takeover;
        if is_election && !topology.has_majority() {
            return Err(Error::Unreachable(format!(
                "{} cannot be elected, since no majority of the primaries answers; start them, or \
                 if they are gone for good, --takeover does without votes",
                node.peer
            )));
        }
        if mode == FailoverMode::Orderly
            && let Some(primary) = primary
        {
            let advice = "--force does without it, and loses the writes that the replica lacks";
            primary.report().map_err(|error| error.with_note(advice))?;
            if !node.is_linked() {
                fail!("{} is not in step with its primary; {advice}", node.peer);
            }
        }
        let replaces = primary.map(|primary| primary.peer.clone());
        let voters = topology.primaries().filter(|it| it.is_reachable() && !it.slots.is_empty());
        Ok(Failover {
            node: Some(node.peer.clone()),
            replaces,
            mode,
            has_no_keys,
            observers: topology.reachable(),
            voters: voters.map(|it| it.id().into()).collect(),
        })
    }

    /// Plans to replace `primary` with its best replica: one that is in sync, or else the one with
    /// the highest replication offset.
    pub fn plan_replacing(
        topology: &Topology,
        primary: &NodeInfo,
        mode: FailoverMode,
    ) -> Result<Failover> {
        if primary.row.is_replica {
            fail!("{} is a replica; to promote it, name it with --to", primary.peer);
        }
        let rank = |it: &&NodeInfo| {
            if it.is_linked() { Some(u64::MAX) } else { it.number("slave_repl_offset") }
        };
        match topology.replicas_of(primary).filter(|it| it.is_reachable()).max_by_key(rank) {
            Some(replica) => Failover::plan_promoting(topology, replica, mode),
            None if is_replaced(topology, primary) => Ok(Failover {
                node: None,
                replaces: None,
                mode,
                has_no_keys: false,
                observers: Vec::new(),
                voters: Vec::new(),
            }),
            None => fail!("{} has no replica that can be reached", primary.peer),
        }
    }

    /// Waits a little until a replica that has only just joined can ask every voter, since it asks
    /// once. A voter may also be cut off from it, and the others may still elect it.
    async fn await_voters(&self, node: &Peer, control: &ChangeControl) -> Result {
        let deadline = Instant::now() + SETTLING_TIMEOUT;
        while Instant::now() < deadline {
            let view = node.fetch_view(&control.access).await?;
            let can_ask =
                |id: &String| view.row(id).is_some_and(|it| it.is_connected && it.has_slots());
            if self.voters.iter().all(can_ask) {
                break;
            }
            sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    async fn promote(&self, node: &Peer, primary: &Peer, control: &ChangeControl) -> Result {
        control.step(format!("Promoting {node}"));
        if self.mode != FailoverMode::Takeover {
            // No node votes for a replica that it takes for a primary.
            let news = format!("{node} replicates {primary}");
            let known = control.wait_for_gossip(&self.observers, &news, |it| {
                it.has_replica(&node.id, &primary.id)
            });
            known.await.map_err(|error| error.with_note("nothing was changed"))?;
            self.await_voters(node, control).await?;
        }
        let command: &[_] = match self.mode {
            FailoverMode::Orderly => &["CLUSTER", "FAILOVER"],
            FailoverMode::Force => &["CLUSTER", "FAILOVER", "FORCE"],
            FailoverMode::Takeover => &["CLUSTER", "FAILOVER", "TAKEOVER"],
        };
        let outcome = node.connect(&control.access).await?.call(command).await;
        // It refuses the command if it has been elected since the plan was made.
        if outcome.is_err() && node.fetch_view(&control.access).await?.me().is_replica {
            return outcome.map(drop);
        }
        // An attempt cannot be called off, so a request to stop waits for its outcome.
        let deadline = Instant::now() + ATTEMPT_TIMEOUT;
        while node.fetch_view(&control.access).await?.me().is_replica {
            if Instant::now() > deadline {
                fail!(
                    "{node} was not elected, and its log tells why; {primary} is still the primary"
                );
            }
            sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }
}

/// Returns whether a primary is unreachable, and other primaries have taken over all its slots.
fn is_replaced(topology: &Topology, primary: &NodeInfo) -> bool {
    let mut left = primary.slots.clone();
    for other in topology.primaries().filter(|it| it.is_reachable()) {
        left -= &other.slots;
    }
    !primary.is_reachable() && left.is_empty()
}

impl Plan for Failover {
    fn is_empty(&self) -> bool {
        self.replaces.is_none()
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        let Some(node) = &self.node else { return Ok(()) };
        let Some(old) = &self.replaces else { return Ok(()) };
        self.promote(node, old, control).await?;
        let news = format!("{node} has replaced {old}");
        control.step(format!("Waiting until every node knows that {news}"));
        let known = control.wait_for_gossip(&self.observers, &news, |view| {
            view.row(&node.id).is_some_and(|row| !row.is_replica)
                && view.slots_of(&old.id).is_empty()
        });
        let is_primary = || format!("{node} is the primary now");
        known.await.map_err(|error| error.with_note(is_primary()))?;
        await_serving(node, control).await.map_err(|error| error.with_note(is_primary()))
    }
}

/// Waits a little for a new primary to serve. Redis refuses all keys for its first two seconds as a
/// primary if it has only just started. The cluster may also be down for another reason, which is no
/// failure of this change.
async fn await_serving(node: &Peer, control: &ChangeControl) -> Result {
    let mut connection = node.connect(&control.access).await?;
    let deadline = Instant::now() + SETTLING_TIMEOUT;
    while Instant::now() < deadline {
        let info = connection.call(&["CLUSTER", "INFO"]).await?.text();
        if field(&info, "cluster_state") == Some("ok") {
            break;
        }
        sleep(RETRY_PAUSE).await;
    }
    Ok(())
}
