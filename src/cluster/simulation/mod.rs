//! Runs whole clusters in one thread: the real state machines, messages and files on a simulated
//! network and clock. `scenarios`, `failovers` and `slot_moves` run them by script, and the
//! `seeded` modules at random.

mod admission;
mod checker;
mod copies;
mod data;
mod failovers;
mod mover;
mod network;
mod scenarios;
mod seeded;
mod seeded_copies;
mod seeded_failovers;
mod seeded_slot_moves;
mod slot_moves;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::panic;
use std::sync::LazyLock;
use std::time::Duration;

use self::copies::Copies;
use self::data::Dataset;
use self::network::Network;
use super::codec::tests::decode;
use super::desired_role::DataState;
use super::message::{Body, MessageType};
use super::{
    Action, Address, BusAccess, Cluster, ClusterConfig, EndpointType, Epoch, Host, LinkId, Message,
    NodeId, Route, SavedState,
};
use crate::slot::{Slot, SlotSet};
use crate::util::time::UnixMillis;

static IS_TRACED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("EVENKEEL_TRACE").is_some());
const NODE_TIMEOUT: Duration = Duration::from_secs(2);

pub fn config() -> ClusterConfig {
    ClusterConfig {
        address: Address { ip: None, port: 7000, other_port: 0, bus_port: 17000 },
        client_address: Default::default(),
        tls_cluster: false,
        tls_replication: false,
        secret: None,
        hostname: None,
        name: None,
        seeds: Vec::new(),
        node_timeout: NODE_TIMEOUT,
        require_full_coverage: true,
        endpoint_type: EndpointType::Ip,
        replica_validity_factor: 10,
        replica_no_failover: false,
        allow_replica_migration: false,
        migration_barrier: 1,
    }
}

/// Runs a test with each of `count` seeds. `EVENKEEL_SEEDS`, a count or a range, overrides that.
fn for_each_seed(count: u64, run: fn(u64)) {
    let text = std::env::var("EVENKEEL_SEEDS").unwrap_or(count.to_string());
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let failed: Vec<u64> =
        seeds.filter(|&seed| panic::catch_unwind(|| run(seed)).is_err()).collect();
    assert!(failed.is_empty(), "seeds {failed:?} failed; repeat N with EVENKEEL_SEEDS=N..N+1");
}

/// The simulated servers, their network and their clock. Servers are named by their index.
struct World {
    rng: fastrand::Rng,
    now: UnixMillis,
    servers: Vec<Server>,
    network: Network,
    /// The configuration that servers start with.
    config: ClusterConfig,
    access: BusAccess,
    /// The servers that have voted, each with the epoch of its vote.
    votes: BTreeSet<(usize, Epoch)>,
    copies: Copies,
}

struct Server {
    ip: IpAddr,
    /// Its state machine, which is absent while the server is down.
    cluster: Option<Cluster>,
    /// The text of its `nodes.conf`.
    file: String,
    next_tick: UnixMillis,
    /// Until this time its process is stalled, and what is sent to it waits.
    resumes_at: UnixMillis,
    /// The slots in which it holds the only copy of some keys. They outlive a crash.
    keys: SlotSet,
    data: Dataset,
    /// The routes that its state machine has reported for the slots that tests move.
    routes: BTreeMap<Slot, String>,
}

impl World {
    const START: UnixMillis = UnixMillis(1_700_000_000_000);

    fn new(seed: u64) -> World {
        let mut rng = fastrand::Rng::with_seed(seed);
        let network = Network::new(rng.fork());
        World {
            rng,
            now: World::START,
            servers: Vec::new(),
            network,
            config: config(),
            access: BusAccess::Anyone,
            votes: BTreeSet::new(),
            copies: Copies::default(),
        }
    }

    /// Returns a settled cluster that shares out the slots evenly.
    fn formed(seed: u64, size: usize) -> World {
        let mut world = World::new(seed);
        world.form(size);
        world.settle();
        world
    }

    /// Starts servers that share out the slots and meet the first of them.
    fn form(&mut self, size: usize) {
        let first = self.servers.len();
        for part in 0..size {
            let server = self.add_server();
            let share = Slot::all().filter(|slot| slot.index() * size / Slot::COUNT == part);
            self.admin(server, |cluster| cluster.add_slots(share)).unwrap();
            self.meet(server, first);
        }
    }

    fn add_server(&mut self) -> usize {
        let server = self.servers.len();
        self.servers.push(Server {
            ip: Ipv4Addr::new(10, 0, 0, server as u8).into(),
            cluster: None,
            file: String::new(),
            next_tick: self.now,
            resumes_at: self.now,
            keys: SlotSet::default(),
            data: Dataset::default(),
            routes: BTreeMap::new(),
        });
        self.start_with(server, DataState::Empty);
        server
    }

    fn start(&mut self, server: usize) {
        self.start_with(server, DataState::AppendOnlyFile);
    }

    fn start_with(&mut self, server: usize, data: DataState) {
        self.servers[server].data = self.servers[server].data.restored(data);
        let saved = SavedState::parse(&self.servers[server].file).unwrap();
        let mut cluster =
            Cluster::new(self.config.clone(), saved, self.rng.u64(..).into(), self.now);
        cluster.set_access(self.access);
        self.servers[server].cluster = Some(cluster);
        self.servers[server].next_tick = self.now + Duration::from_millis(self.rng.u64(..100));
        let data_status = self.servers[server].data.data_status;
        self.admin(server, |it| it.report_data_status(data_status));
    }

    /// Kills the server. What it had already sent may still arrive.
    fn crash(&mut self, server: usize) {
        self.servers[server].cluster = None;
        self.servers[server].resumes_at = self.now;
        self.network.close_all(self.now, server);
        self.forget_copies(server);
    }

    fn pause(&mut self, server: usize, span: Duration) {
        let resumes_at = self.now + span;
        self.servers[server].resumes_at = resumes_at;
        self.servers[server].next_tick = resumes_at + Duration::from_millis(self.rng.u64(..100));
    }

    fn is_paused(&self, server: usize) -> bool {
        self.now < self.servers[server].resumes_at
    }

    /// Kills the server, and loses what it had sent.
    fn lose_power(&mut self, server: usize) {
        self.network.drop_sent(server);
        self.crash(server);
    }

    fn running(&self) -> impl Iterator<Item = usize> {
        (0..self.servers.len()).filter(|&server| self.is_running(server))
    }

    fn server_at(&self, ip: IpAddr) -> Option<usize> {
        self.running().find(|&server| self.servers[server].ip == ip)
    }

    /// Resolves a host. The name `server-N` leads to that server's current IP.
    fn resolve(&self, host: &Host) -> IpAddr {
        match host.as_str().strip_prefix("server-") {
            Some(number) => self.servers[number.parse::<usize>().unwrap()].ip,
            None => host.as_str().parse().unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        }
    }

    /// Describes every server, for the message of a failed assertion.
    fn describe_servers(&self) -> String {
        let describe = |server: &Server| {
            let state =
                server.cluster.as_ref().map(|it| (it.is_up(), it.desired_role(), it.data_status));
            format!("{}{state:?}\n\n", server.file)
        };
        self.servers.iter().map(describe).collect()
    }

    fn is_running(&self, server: usize) -> bool {
        self.servers[server].cluster.is_some()
    }

    #[track_caller]
    fn view(&self, server: usize) -> &Cluster {
        self.servers[server].cluster.as_ref().expect("the server is running")
    }

    fn id(&self, server: usize) -> NodeId {
        let saved = || SavedState::parse(&self.servers[server].file).unwrap().unwrap().my_id;
        self.servers[server].cluster.as_ref().map_or_else(saved, |cluster| cluster.my_id)
    }

    /// Runs an operation on the server's state machine, and then the work that it causes.
    #[track_caller]
    fn admin<T>(&mut self, server: usize, operation: impl FnOnce(&mut Cluster) -> T) -> T {
        let result = operation(self.servers[server].cluster.as_mut().expect("it is running"));
        self.drive(server);
        result
    }

    fn meet(&mut self, server: usize, other: usize) {
        let ip = self.servers[other].ip;
        let Address { port, bus_port, .. } = config().address;
        self.admin(server, |cluster| cluster.meet(ip, port, bus_port));
    }

    fn receive(&mut self, server: usize, link: LinkId, message: &Message) {
        let Server { cluster, keys, .. } = &mut self.servers[server];
        cluster.as_mut().unwrap().receive(self.now, link, message, &|slot| keys.contains(slot));
    }

    /// Does what a node's driver does after each input.
    fn drive(&mut self, index: usize) {
        self.reroute(index);
        self.save_and_send(index);
    }

    /// Applies the desired role and the changes of routing, and checks that no keys are lost.
    fn reroute(&mut self, index: usize) {
        self.apply_desired_role(index);
        let server = &mut self.servers[index];
        let cluster = server.cluster.as_mut().unwrap();
        if let Some(changes) = cluster.take_route_changes() {
            let dropped = &changes.lost & &server.keys;
            assert!(dropped.is_empty(), "server {index} dropped the keys of slots {dropped:?}");
            server.data.keys.retain(|key| !changes.lost.contains(key.0));
            for slot in movable_slots().filter(|&slot| changes.changed.contains(slot)) {
                server.routes.insert(slot, route_text(cluster, slot));
            }
        }
    }

    fn save_and_send(&mut self, index: usize) {
        let server = &mut self.servers[index];
        let ready = server.cluster.as_mut().unwrap().ready();
        if *IS_TRACED {
            for entry in &ready.log_entries {
                eprintln!("{} server {index}: {}", self.now.0 % 1_000_000, entry.text);
            }
        }
        if let Some(file) = ready.file {
            server.file = file;
        }
        for action in ready.actions {
            match action {
                Action::Connect(link, host, _) => {
                    let ip = self.resolve(&host);
                    self.servers[index].cluster.as_mut().unwrap().set_remote(link, ip);
                    self.network.connect(index, link, ip);
                }
                Action::Send(link, bytes) => {
                    self.servers[index].cluster.as_mut().unwrap().count_written(link, bytes.len());
                    self.check_vote(index, &bytes);
                    self.network.send(self.now, index, link, bytes);
                }
                Action::Close(link) => self.network.close(self.now, index, link),
            }
        }
    }

    fn check_vote(&mut self, server: usize, bytes: &[u8]) {
        if bytes[12..14] == MessageType::VOTE.0.to_be_bytes()
            && let Ok(Message::Read(header, Body::Vote)) = decode(bytes)
        {
            let epoch = header.current_epoch;
            assert!(self.votes.insert((server, epoch)), "{server} voted twice in epoch {epoch}");
        }
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.run_one_event(end) {}
    }

    /// Runs the next tick or delivery, and returns whether there was one before `end`.
    fn run_one_event(&mut self, end: UnixMillis) -> bool {
        let ticks = self.servers.iter().enumerate().filter(|(_, it)| it.cluster.is_some());
        let next_tick = ticks.map(|(index, server)| (server.next_tick, index)).min();
        let (tick_at, server) = next_tick.unwrap_or((UnixMillis::NEVER, 0));
        let arrival_at = self.network.next_arrival();
        self.now = self.now.max(tick_at.min(arrival_at).min(end));
        let now = self.now;
        if arrival_at <= now {
            self.deliver_next();
        } else if tick_at <= now {
            self.servers[server].next_tick = now + Cluster::TICK;
            self.admin(server, |cluster| cluster.tick(now));
            self.work(server);
        }
        arrival_at.min(tick_at) <= now
    }

    /// Runs until the condition holds, and returns how long that took.
    #[track_caller]
    fn run_until(&mut self, what: &str, holds: impl Fn(&World) -> bool) -> Duration {
        let start = self.now;
        while !holds(self) {
            assert!(
                self.now - start < NODE_TIMEOUT * 20,
                "never happened: {what}\n{}",
                self.describe_servers()
            );
            self.run_for(Duration::from_millis(10));
        }
        self.now - start
    }

    /// Runs until all servers agree and the replicas have synced, and returns how long that took.
    #[track_caller]
    fn settle(&mut self) -> Duration {
        let all: Vec<usize> = self.running().collect();
        self.run_until("one map", |world| world.agree(&all) && world.are_replicas_synced())
    }

    /// Returns whether these servers are up, know just each other, and have one map, one list of
    /// roles and distinct epochs.
    fn agree(&self, servers: &[usize]) -> bool {
        let views = || servers.iter().map(|&server| self.view(server));
        views().all(|view| {
            let is_known = |other: &Cluster| {
                let truth = other.me();
                let is_other = other.my_id != view.my_id;
                view.nodes.get(&truth.id).is_some_and(|node| {
                    let are_primaries = !truth.is_replica() && !view.me().is_replica();
                    (node.role, &node.slots) == (truth.role, &truth.slots)
                        && (truth.is_replica() || node.epoch == truth.epoch)
                        && !view.primary_of(node).is_replica()
                        && node.defended.is_none()
                        && !node.has_failed()
                        && !(is_other && are_primaries && truth.epoch == view.me().epoch)
                })
            };
            let is_whole = view.is_up() && view.nodes.len() == servers.len();
            is_whole && view.unconfirmed.is_empty() && views().all(is_known)
        })
    }

    /// Checks that every change of route was reported.
    #[track_caller]
    fn check_routes(&self, server: usize) {
        for (&slot, route) in &self.servers[server].routes {
            assert_eq!(*route, route_text(self.view(server), slot), "slot {slot} on {server}");
        }
    }
}

/// Returns the slots that tests move, which are so few that each soon has several former owners.
fn movable_slots() -> impl Iterator<Item = Slot> {
    Slot::all().step_by(1400)
}

fn route_text(cluster: &Cluster, slot: Slot) -> String {
    match cluster.route(slot) {
        Route::Withheld => "withheld".into(),
        Route::Unassigned => "unassigned".into(),
        Route::Owned => "owned".into(),
        Route::Migrating { to } => format!("migrating to {}", to.address.ip_text()),
        Route::Importing { owner } => format!("importing, at {}", owner.address.ip_text()),
        Route::Replicated { owner } => match cluster.primary_migration_target(slot) {
            Some(target) => format!("copied, or else at {}", target.address.ip_text()),
            None => format!("copied from {}", owner.address.ip_text()),
        },
        Route::Elsewhere { owner } => format!("at {}", owner.address.ip_text()),
    }
}
