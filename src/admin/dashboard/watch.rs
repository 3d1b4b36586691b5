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

use super::picture::Picture;
use super::probe::{PATIENCE, Probe, Reading, WEIGHING_PERIOD};
use super::pulse::{Pulse, Timeline};
use crate::admin::access::Access;
use crate::admin::survey::{Node, Peer, Row, Survey, View};
use crate::admin::{Error, Result};

const ROUND: Duration = Duration::from_secs(1);
/// How long a round waits for a node that has an earlier reading.
const USUAL_WAIT: Duration = Duration::from_millis(500);
/// How long a round waits for a node that has no reading yet.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// How long polling goes on after the last request of a viewer. Then the connections close.
const ATTENTION: Duration = Duration::from_secs(10);

/// The routes' handle to the task that polls.
pub struct Watch {
    /// When a viewer last asked for a snapshot.
    looked_at: Sender<Option<Instant>>,
    /// The latest snapshot, or `None` while polling is idle.
    picture: Sender<Option<Result<Arc<Picture>>>>,
    pub timeline: Mutex<Timeline>,
}

impl Watch {
    pub fn start(access: Access, seed: String) -> Arc<Watch> {
        let watch = Arc::new(Watch {
            looked_at: Sender::new(None),
            picture: Sender::new(None),
            timeline: Mutex::default(),
        });
        spawn_local(watch.clone().keep(Rounds::new(access, seed)));
        watch
    }

    /// Returns the latest snapshot, and first waits for one if polling was idle. Fails if no node
    /// has ever answered.
    pub async fn picture(&self) -> Result<Arc<Picture>> {
        self.looked_at.send_replace(Some(Instant::now()));
        let mut pictures = self.picture.subscribe();
        let picture = pictures.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        picture.expect("we hold the sender")
    }

    /// Polls whenever there are viewers. It never returns.
    async fn keep(self: Arc<Watch>, mut rounds: Rounds) {
        let is_recent = |look: &Option<Instant>| look.is_some_and(|it| it.elapsed() < ATTENTION);
        loop {
            _ = self.looked_at.subscribe().wait_for(is_recent).await;
            for round in (0..).take_while(|_| is_recent(&self.looked_at.borrow())) {
                let next = Instant::now() + ROUND;
                let picture = rounds.make(round).await.map(Arc::new);
                if round % WEIGHING_PERIOD == 0
                    && let Ok(picture) = &picture
                {
                    self.record(picture);
                }
                self.picture.send_replace(Some(picture));
                sleep_until(next).await;
            }
            self.picture.send_replace(None);
            rounds.hang_up();
        }
    }

    /// Adds a snapshot's metrics to the timeline.
    fn record(&self, picture: &Picture) {
        let mut timeline = self.timeline.lock();
        timeline.forget_old();
        for (id, reading) in &picture.readings {
            if let Some(pulse) = &reading.pulse {
                timeline.record(Some(id), pulse);
            }
        }
        // A replica repeats its primary's writes and holds the same keys.
        let mut pulses = picture.primaries().filter_map(|(_, it)| it.pulse.as_ref()).peekable();
        if pulses.peek().is_some() {
            timeline.record(None, &pulses.fold(Pulse::default(), Pulse::plus));
        }
    }
}

/// The state of the task that polls.
struct Rounds {
    access: Access,
    seed: String,
    /// The node that answered at the seed, and where. It may be listed under another address.
    entrance: Option<Peer>,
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
    probe: Probe,
    reading: Result<Reading>,
}

struct Member {
    /// The node as the cluster lists it.
    row: Row,
    /// The node's probe, or `None` while a visit has it.
    probe: Option<Probe>,
    /// The result of the last visit, or `None` if none has ended yet.
    reading: Option<Result<Reading>>,
}

impl Member {
    fn new(row: Row) -> Member {
        Member { row, probe: Some(Probe::default()), reading: None }
    }

    fn answer(&self) -> Option<&Reading> {
        self.reading.as_ref()?.as_ref().ok()
    }
}

impl Rounds {
    fn new(access: Access, seed: String) -> Rounds {
        Rounds {
            access,
            seed,
            entrance: None,
            members: BTreeMap::new(),
            visits: JoinSet::new(),
            heard_at: Instant::now(),
        }
    }

    /// Runs one round. It fails only while no node has ever answered.
    async fn make(&mut self, round: u64) -> Result<Picture> {
        if self.members.values().all(|it| matches!(it.reading, Some(Err(_)))) {
            let entered = self.enter().await;
            if self.members.is_empty() {
                entered?;
            }
        }
        self.visit(round, false).await;
        if self.update_members() {
            self.visit(round, true).await;
        }
        Ok(self.picture())
    }

    /// Takes the list of members from the seed. That is done at first, and whenever no member
    /// answers, since it may be a new cluster.
    async fn enter(&mut self) -> Result {
        let limit = if self.members.is_empty() { PATIENCE } else { ROUND };
        let silence = |_| Error::Unreachable(format!("no reply from {}", self.seed));
        let node = timeout(limit, Survey::fetch_seed(&self.access, &self.seed))
            .await
            .map_err(silence)??;
        let view = &node.report()?.view;
        // A seed that has been removed from the cluster is no reason to forget the cluster.
        if self.members.is_empty() || view.rows.iter().any(Row::has_slots) {
            self.list(view.rows.iter().map(|it| (it.id.clone(), it.clone())).collect());
            self.entrance = Some(node.peer);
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
            self.file(visit.expect("a visit does not panic"));
        }
        for (id, member) in &mut self.members {
            let is_new = member.reading.is_none();
            if only_new && !is_new {
                continue;
            }
            let Some(mut probe) = member.probe.take() else { continue };
            let contact = contact(&self.access, &self.entrance, &member.row);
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
            self.file(visit);
        }
    }

    fn file(&mut self, Visit { id, probe, reading }: Visit) {
        if let Some(member) = self.members.get_mut(&id) {
            member.probe = Some(probe);
            member.reading = Some(reading);
        }
    }

    /// Returns the member that knows most of the others, and so is not one that has left.
    fn anchor(&self) -> Option<(&Member, &View)> {
        let views = self.members.values().filter_map(|it| Some((it, &it.answer()?.report.view)));
        views.max_by_key(|(member, view)| {
            let known = view.rows.iter().filter(|it| self.members.contains_key(&it.id)).count();
            let is_entrance = self.entrance.as_ref().is_some_and(|it| it.id == member.row.id);
            (known, view.rows.iter().any(Row::has_slots), is_entrance)
        })
    }

    /// Updates the members from what the nodes list, and returns whether any is new.
    fn update_members(&mut self) -> bool {
        let Some((anchor, first)) = self.anchor() else { return false };
        let views = self.members.values().filter_map(|it| Some(&it.answer()?.report.view));
        let in_same_cluster = views.filter(|view| view.knows(&anchor.row.id));
        let mut rows = HashMap::new();
        for row in first.rows.iter().chain(in_same_cluster.flat_map(|view| &view.rows)) {
            rows.entry(row.id.clone()).or_insert_with(|| row.clone());
        }
        let has_new = rows.keys().any(|id| !self.members.contains_key(id));
        self.list(rows);
        has_new
    }

    /// Replaces the list of members, and keeps the probes and readings of those that stay.
    fn list(&mut self, rows: HashMap<String, Row>) {
        self.members.retain(|id, _| rows.contains_key(id));
        for (id, row) in rows {
            let member = self.members.entry(id).or_insert_with(|| Member::new(row.clone()));
            member.row = row;
        }
    }

    /// Returns a snapshot of the members' latest readings.
    fn picture(&mut self) -> Picture {
        let mut nodes = Vec::new();
        let mut readings = HashMap::new();
        for (id, member) in &self.members {
            let report = match &member.reading {
                Some(Ok(reading)) => Ok(reading.report.clone()),
                Some(Err(error)) => Err(Error::Unreachable(error.to_string())),
                None => Err(Error::Unreachable("it has not answered yet".into())),
            };
            let contact = contact(&self.access, &self.entrance, &member.row);
            nodes.push(Node::new(&member.row, contact, report));
            if let Some(reading) = member.answer() {
                readings.insert(id.clone(), reading.clone());
            }
        }
        self.heard_at = readings.values().map(|it| it.at).min().unwrap_or(self.heard_at);
        let seed = self.anchor().and_then(|(it, _)| contact(&self.access, &self.entrance, &it.row));
        let seed = seed.map_or(self.seed.clone(), |it| it.to_string());
        let survey = Survey::of(&self.access, &seed, nodes);
        Picture::new(self.heard_at, seed, survey, readings)
    }

    /// Closes every connection, and forgets every reading.
    fn hang_up(&mut self) {
        self.visits = JoinSet::new();
        for member in self.members.values_mut() {
            *member = Member::new(member.row.clone());
        }
    }
}

/// Returns the address to dial for a member. For the seed's node that is the seed, unless the node
/// has moved.
fn contact(access: &Access, entrance: &Option<Peer>, row: &Row) -> Option<SocketAddr> {
    let has_stayed =
        |it: &&Peer| it.id == row.id && row.address.is_none_or(|at| it.address == Some(at));
    match entrance.as_ref().filter(has_stayed) {
        Some(entrance) => entrance.contact,
        None => row.address.map(|it| access.way_to(it)),
    }
}
