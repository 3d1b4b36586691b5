//! Polls every node once a second, for as long as somebody has the page open.
//!
//! A round does not wait long for a slow node. Its visit goes on through later rounds, and its last
//! reading stands until that ends. Only the seed and the addresses that the nodes list are called.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch::Sender;
use tokio::task::{JoinSet, spawn_local};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::metrics::{Metrics, Timeline};
use super::probe::{NodeProbe, PROBE_TIMEOUT, Reading, WEIGHTS_PERIOD};
use super::snapshot::Snapshot;
use crate::admin::access::Access;
use crate::admin::topology::{ClusterView, NodeInfo, NodeRow, Peer, Topology};
use crate::admin::{Error, Result};

const ROUND: Duration = Duration::from_secs(1);
/// How long a round waits for a node that has an earlier reading.
const USUAL_WAIT: Duration = Duration::from_millis(500);
/// How long a round waits for a node that has no reading yet.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// How long polling goes on after the last request of a viewer. Then the connections close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// The routes' handle to the task that polls.
pub struct Poller {
    /// When a viewer last asked for a snapshot.
    requested_at: Sender<Option<Instant>>,
    /// The latest snapshot, or `None` while polling is idle.
    snapshot: Sender<Option<Result<Arc<Snapshot>>>>,
    pub timeline: Mutex<Timeline>,
}

impl Poller {
    pub fn start(access: Access, seed: String) -> Arc<Poller> {
        let poller = Arc::new(Poller {
            requested_at: Sender::new(None),
            snapshot: Sender::new(None),
            timeline: Mutex::default(),
        });
        spawn_local(poller.clone().run(PollState::new(access, seed)));
        poller
    }

    /// Returns the latest snapshot, and first waits for one if polling was idle. Fails if no node
    /// has ever answered.
    pub async fn snapshot(&self) -> Result<Arc<Snapshot>> {
        self.requested_at.send_replace(Some(Instant::now()));
        let mut snapshots = self.snapshot.subscribe();
        let snapshot = snapshots.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        snapshot.expect("we hold the sender")
    }

    /// Polls whenever there are viewers. It never returns.
    async fn run(self: Arc<Poller>, mut state: PollState) {
        let is_recent = |requested_at: &Option<Instant>| {
            requested_at.is_some_and(|it| it.elapsed() < IDLE_TIMEOUT)
        };
        loop {
            _ = self.requested_at.subscribe().wait_for(is_recent).await;
            for round in (0..).take_while(|_| is_recent(&self.requested_at.borrow())) {
                let next = Instant::now() + ROUND;
                let snapshot = state.poll_round(round).await.map(Arc::new);
                if round % WEIGHTS_PERIOD == 0
                    && let Ok(snapshot) = &snapshot
                {
                    self.record(snapshot);
                }
                self.snapshot.send_replace(Some(snapshot));
                sleep_until(next).await;
            }
            self.snapshot.send_replace(None);
            state.disconnect();
        }
    }

    /// Adds a snapshot's metrics to the timeline.
    fn record(&self, snapshot: &Snapshot) {
        let mut timeline = self.timeline.lock();
        timeline.forget_old();
        for (id, reading) in &snapshot.readings {
            if let Some(metrics) = &reading.metrics {
                timeline.record(Some(id), metrics);
            }
        }
        // A replica repeats its primary's writes and holds the same keys.
        let mut all_metrics =
            snapshot.primaries().filter_map(|(_, it)| it.metrics.as_ref()).peekable();
        if all_metrics.peek().is_some() {
            timeline.record(None, &all_metrics.fold(Metrics::default(), Metrics::plus));
        }
    }
}

/// The state of the task that polls.
struct PollState {
    access: Access,
    seed: String,
    /// The node that answered at the seed, and where. It may be listed under another address.
    seed_peer: Option<Peer>,
    /// The cluster's nodes, by id.
    members: BTreeMap<String, Member>,
    /// The visits under way, of which some may have begun in earlier rounds.
    visits: JoinSet<Visit>,
    /// The time of the latest snapshot's oldest reading.
    heard_at: Instant,
}

/// A finished visit to one node, which hands its probe back.
struct Visit {
    id: String,
    probe: NodeProbe,
    reading: Result<Reading>,
}

struct Member {
    /// The node as the cluster lists it.
    row: NodeRow,
    /// The node's probe, or `None` while a visit has it.
    probe: Option<NodeProbe>,
    /// The result of the last visit, or `None` if none has ended yet.
    reading: Option<Result<Reading>>,
}

impl Member {
    fn new(row: NodeRow) -> Member {
        Member { row, probe: Some(NodeProbe::default()), reading: None }
    }

    fn last_reading(&self) -> Option<&Reading> {
        self.reading.as_ref()?.as_ref().ok()
    }
}

impl PollState {
    fn new(access: Access, seed: String) -> PollState {
        PollState {
            access,
            seed,
            seed_peer: None,
            members: BTreeMap::new(),
            visits: JoinSet::new(),
            heard_at: Instant::now(),
        }
    }

    /// Runs one round. It fails only while no node has ever answered.
    async fn poll_round(&mut self, round: u64) -> Result<Snapshot> {
        if self.members.values().all(|it| matches!(it.reading, Some(Err(_)))) {
            let entered = self.read_seed().await;
            if self.members.is_empty() {
                entered?;
            }
        }
        self.visit(round, false).await;
        if self.update_members() {
            self.visit(round, true).await;
        }
        Ok(self.snapshot())
    }

    /// Takes the list of members from the seed. That is done at first, and whenever no member
    /// answers, since it may be a new cluster.
    async fn read_seed(&mut self) -> Result {
        let limit = if self.members.is_empty() { PROBE_TIMEOUT } else { ROUND };
        let timed_out = |_| Error::Unreachable(format!("no reply from {}", self.seed));
        let node = timeout(limit, Topology::fetch_seed(&self.access, &self.seed))
            .await
            .map_err(timed_out)??;
        let view = &node.report()?.view;
        // A seed that has been removed from the cluster is no reason to forget the cluster.
        if self.members.is_empty() || view.rows.iter().any(NodeRow::has_slots) {
            self.set_members(view.rows.iter().map(|it| (it.id.clone(), it.clone())).collect());
            self.seed_peer = Some(node.peer);
        }
        Ok(())
    }

    /// Starts a visit to each member that has none under way, and waits a little for the results.
    /// With `only_new`, it skips those that have a reading.
    async fn visit(&mut self, round: u64, only_new: bool) {
        let started = Instant::now();
        // How long this round waits for each of the visits that it has started.
        let mut awaited = HashMap::new();
        while let Some(visit) = self.visits.try_join_next() {
            self.store_visit(visit.expect("a visit does not panic"));
        }
        for (id, member) in &mut self.members {
            let is_new = member.reading.is_none();
            if only_new && !is_new {
                continue;
            }
            let Some(mut probe) = member.probe.take() else { continue };
            let contact = contact(&self.access, &self.seed_peer, &member.row);
            let peer = Peer { id: id.clone(), address: member.row.address, contact };
            awaited.insert(id.clone(), if is_new { FIRST_WAIT } else { USUAL_WAIT });
            let access = self.access.clone();
            self.visits.spawn_local(async move {
                let reading = probe.visit(&access, &peer, round).await;
                Visit { id: peer.id, probe, reading }
            });
        }
        while let Some(&wait) = awaited.values().max()
            && let Ok(Some(visit)) = timeout_at(started + wait, self.visits.join_next()).await
        {
            let visit = visit.expect("a visit does not panic");
            awaited.remove(&visit.id);
            self.store_visit(visit);
        }
    }

    fn store_visit(&mut self, Visit { id, probe, reading }: Visit) {
        if let Some(member) = self.members.get_mut(&id) {
            member.probe = Some(probe);
            member.reading = Some(reading);
        }
    }

    /// Returns the member that knows most of the others, and so is not one that has left.
    fn best_informed(&self) -> Option<(&Member, &ClusterView)> {
        let views =
            self.members.values().filter_map(|it| Some((it, &it.last_reading()?.report.view)));
        views.max_by_key(|(member, view)| {
            let known = view.rows.iter().filter(|it| self.members.contains_key(&it.id)).count();
            let is_seed = self.seed_peer.as_ref().is_some_and(|it| it.id == member.row.id);
            (known, view.rows.iter().any(NodeRow::has_slots), is_seed)
        })
    }

    /// Updates the members from what the nodes list, and returns whether any is new.
    fn update_members(&mut self) -> bool {
        let Some((best_informed, first)) = self.best_informed() else { return false };
        let views = self.members.values().filter_map(|it| Some(&it.last_reading()?.report.view));
        let in_same_cluster = views.filter(|view| view.knows(&best_informed.row.id));
        let mut rows: HashMap<String, NodeRow> = HashMap::new();
        for row in first.rows.iter().chain(in_same_cluster.flat_map(|view| &view.rows)) {
            if rows.get(&row.id).is_none_or(|kept| kept.is_address_garbled) {
                rows.insert(row.id.clone(), row.clone());
            }
        }
        let has_new = rows.keys().any(|id| !self.members.contains_key(id));
        self.set_members(rows);
        has_new
    }

    /// Replaces the list of members, and keeps the probes and readings of those that stay.
    fn set_members(&mut self, rows: HashMap<String, NodeRow>) {
        self.members.retain(|id, _| rows.contains_key(id));
        for (id, row) in rows {
            let member = self.members.entry(id).or_insert_with(|| Member::new(row.clone()));
            member.row = row;
        }
    }

    /// Returns a snapshot of the members' latest readings.
    fn snapshot(&mut self) -> Snapshot {
        let mut nodes = Vec::new();
        let mut readings = HashMap::new();
        for (id, member) in &self.members {
            let report = match &member.reading {
                Some(Ok(reading)) => Ok(reading.report.clone()),
                Some(Err(error)) => Err(Error::Unreachable(error.to_string())),
                None => Err(Error::Unreachable("it has not answered yet".into())),
            };
            let contact = contact(&self.access, &self.seed_peer, &member.row);
            nodes.push(NodeInfo::new(&member.row, contact, report));
            if let Some(reading) = member.last_reading() {
                readings.insert(id.clone(), reading.clone());
            }
        }
        self.heard_at = readings.values().map(|it| it.at).min().unwrap_or(self.heard_at);
        let seed = self
            .best_informed()
            .and_then(|(it, _)| contact(&self.access, &self.seed_peer, &it.row));
        let seed = seed.map_or(self.seed.clone(), |it| it.to_string());
        let topology = Topology::of(&self.access, &seed, nodes);
        Snapshot::new(self.heard_at, seed, topology, readings)
    }

    /// Closes every connection, and forgets every reading.
    fn disconnect(&mut self) {
        self.visits = JoinSet::new();
        for member in self.members.values_mut() {
            *member = Member::new(member.row.clone());
        }
    }
}

/// Returns the address to dial for a member. For the seed's node that is the seed, unless the node
/// has moved.
fn contact(access: &Access, seed_peer: &Option<Peer>, row: &NodeRow) -> Option<SocketAddr> {
    let has_stayed =
        |it: &&Peer| it.id == row.id && row.address.is_none_or(|at| it.address == Some(at));
    match seed_peer.as_ref().filter(has_stayed) {
        Some(seed_peer) => seed_peer.contact,
        None => row.address.map(|it| access.dial_address(it)),
    }
}
