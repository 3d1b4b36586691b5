//! Membership, failure detection and the slot map, as a state machine that speaks Redis's bus.
//!
//! A slot has at most one owner in this view. The state machine never touches keys, sockets, files
//! or clocks, and its only randomness comes from a seed, so tests can run whole clusters. Its
//! *driver*, the code that does the IO,
//!
//! 1. feeds it messages, ticks, changes of links, replication's [`DataStatus`] and admin commands;
//! 2. after each of those, applies [`Cluster::desired_role`] and [`Cluster::take_route_changes`];
//! 3. soon after, takes [`Cluster::ready`], writes `nodes.conf` and only then carries out the
//!    actions.
//!
//! | Subject | Files |
//! |---|---|
//! | The bus | `message`, `codec`, `links`, `publish` |
//! | Access to the bus | `admission`, `login`, `proof` |
//! | Membership | `membership`, `gossip`, `search`, `node`, `names` |
//! | Failure detection and failover | `failure`, `election`, `vote`, `manual_failover` |
//! | Roles | `role`, `desired_role`, `restart_guard`, `replica_migration`, `leader_lease` |
//! | Slots and their moves | `ownership`, `slot_defence`, `open_slots`, `slot_move` |
//! | What the CLUSTER command calls | `admin`, `view`, `endpoints`, `nodes_file` |
//! | Around the state machine, with locks and IO | `shared`, `pubsub_queue`, `peers`, `info` |

mod admin;
mod admission;
mod codec;
mod desired_role;
mod election;
mod endpoints;
mod failure;
mod gossip;
mod info;
mod leader_lease;
mod links;
mod login;
mod manual_failover;
mod membership;
mod message;
mod names;
mod node;
mod nodes_file;
mod open_slots;
mod ownership;
mod peers;
mod proof;
mod publish;
mod pubsub_queue;
mod replica_migration;
mod restart_guard;
mod role;
mod search;
mod shared;
#[cfg(test)]
mod simulation;
mod slot_defence;
mod slot_move;
mod view;
mod vote;

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use tracing::Level;

pub use self::admin::{AdminError, ResetMode};
pub use self::admission::BusAccess;
use self::admission::Refusals;
pub use self::codec::{DecodeError, Frame, PublicationHead};
pub use self::desired_role::{DataState, DataStatus, DesiredRole, Primary};
use self::election::Election;
pub use self::endpoints::{ClientAddress, ClientConnection};
use self::failure::ClusterState;
use self::leader_lease::LeaderLease;
use self::links::{BusLink, BusStats};
pub use self::links::{Direction, LinkId};
pub use self::manual_failover::FailoverMode;
use self::manual_failover::{ManualFailover, WritePause};
pub use self::message::Message;
use self::names::ShardId;
pub use self::names::{Epoch, Host, NodeId, NodeName};
pub use self::node::{Address, ClusterNode};
pub use self::nodes_file::{NodeLine, SavedState};
pub use self::open_slots::UnfinishedMoves;
use self::ownership::OpenSlot;
pub use self::peers::Peers;
use self::proof::SecretKey;
pub use self::publish::Publication;
pub use self::pubsub_queue::PubSubEvent;
use self::restart_guard::RestartGuard;
pub use self::shared::SharedCluster;
#[cfg(any(test, feature = "workbench"))]
pub use self::slot_move::MoveCheckpoint;
use self::slot_move::SlotMoves;
pub use self::slot_move::{MoveOutcome, MoveStage, MoveStats, SlotMove, SlotMoveId};
pub use self::view::Route;
use crate::config::{EndpointType, Seed, Settings};
use crate::slot::{Slot, SlotSet};
use crate::util::time::UnixMillis;

/// One node's view of its cluster. The files of this folder each add the methods for one subject.
pub struct Cluster {
    config: ClusterConfig,
    rng: fastrand::Rng,
    /// The source of nonces. Peers can work out the half that `rng` starts from, but not the other.
    seed: u128,
    /// The time of the latest message or tick.
    now: UnixMillis,
    last_tick: UnixMillis,
    next_random_ping: UnixMillis,
    next_search: UnixMillis,

    my_id: NodeId,
    /// Every known node, this one included.
    nodes: BTreeMap<NodeId, ClusterNode>,
    /// Forgotten nodes, and until when gossip may not bring them back.
    bans: BTreeMap<NodeId, UnixMillis>,
    current_epoch: Epoch,
    last_vote_epoch: Epoch,
    /// The slots whose owner in this view did not claim them in its last heartbeat.
    unconfirmed: SlotSet,
    /// The slots that are MIGRATING or IMPORTING here.
    open_slots: BTreeMap<Slot, OpenSlot>,
    state: ClusterState,

    data_status: DataStatus,
    /// See [`DesiredRole::data_generation`].
    data_generation: u64,
    is_demoted: bool,
    /// On a replica, its primary's unfinished moves.
    primary_open_slots: UnfinishedMoves,
    /// On a replica, the slots that its primary has stopped migrating and may have given away, and
    /// since when.
    closed_slots: BTreeMap<Slot, UnixMillis>,
    slot_moves: SlotMoves,
    /// The key-by-key imports that we took over from the primary that we replaced.
    resumed_imports: SlotSet,
    restart_guard: Option<RestartGuard>,
    election: Option<Election>,
    manual_failover: Option<ManualFailover>,
    write_pause: Option<WritePause>,
    leader_lease: LeaderLease,
    /// A primary without a working replica, and since when. See `replica_migration`.
    orphaned_primary: Option<(NodeId, UnixMillis)>,

    links: BTreeMap<LinkId, BusLink>,
    last_link: LinkId,
    bus_stats: BusStats,
    access: BusAccess,
    refusals: Refusals,

    revision: Revision,
    /// The revision that the driver was last given to save.
    saved_revision: Revision,
    /// Whether `nodes.conf` lacks a change that can wait for the next tick, or for another save.
    save_deferred: bool,
    /// Whether every peer should be sent a heartbeat now, rather than in its turn.
    broadcast_pending: bool,
    route_changes: RouteChanges,
    actions: Vec<Action>,
    log_entries: Vec<LogEntry>,
}

/// The settings that the state machine follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterConfig {
    /// The address that this node announces. Without an IP, peers use the one that they see us at.
    pub address: Address,
    pub client_address: ClientAddress,
    /// Whether the bus uses TLS.
    pub tls_cluster: bool,
    /// Whether replication uses TLS.
    pub tls_replication: bool,
    /// The key that this node proves to others, and asks them to prove.
    pub secret: Option<SecretKey>,
    pub hostname: Option<Host>,
    pub name: Option<NodeName>,
    /// The hosts and bus ports at which members may be found.
    pub seeds: Vec<(Host, u16)>,
    pub node_timeout: Duration,
    pub require_full_coverage: bool,
    pub endpoint_type: EndpointType,
    pub replica_validity_factor: u32,
    pub replica_no_failover: bool,
    pub allow_replica_migration: bool,
    pub migration_barrier: usize,
}

impl From<&Settings> for ClusterConfig {
    fn from(settings: &Settings) -> ClusterConfig {
        let announced = settings.cluster_announce_ip.as_ref();
        let hostname = settings.cluster_announce_hostname.as_ref();
        let name = settings.cluster_announce_human_nodename.as_ref();
        let seed = |seed: &Seed| Some((Host::parse(seed.host.as_bytes())?, seed.bus_port));
        let secret = settings.masterauth.as_ref().or(settings.requirepass.as_ref());
        ClusterConfig {
            address: Address {
                ip: announced.and_then(|text| Host::parse(text.as_bytes())),
                port: settings.announced_port(settings.tls_cluster),
                other_port: settings.announced_port(!settings.tls_cluster),
                bus_port: settings.cluster_announce_bus_port.unwrap_or(settings.bus_port()),
            },
            client_address: settings.into(),
            tls_cluster: settings.tls_cluster,
            tls_replication: settings.tls_replication,
            secret: secret.map(|secret| SecretKey::from_secret(&secret.0)),
            hostname: hostname.and_then(|text| Host::parse(text.as_bytes())),
            name: name.and_then(|text| NodeName::parse(text.as_bytes())),
            seeds: settings.cluster_seeds.iter().filter_map(seed).collect(),
            node_timeout: settings.cluster_node_timeout,
            require_full_coverage: settings.cluster_require_full_coverage,
            endpoint_type: settings.cluster_preferred_endpoint_type,
            replica_validity_factor: settings.cluster_replica_validity_factor,
            replica_no_failover: settings.cluster_replica_no_failover,
            allow_replica_migration: settings.cluster_allow_replica_migration,
            migration_barrier: settings.cluster_migration_barrier,
        }
    }
}

/// The work that the driver must do. The actions must wait until the file is written, since they
/// reveal what it holds.
pub struct Ready {
    /// The new text of `nodes.conf`, if it changed.
    pub file: Option<String>,
    /// The revision that is on disk once the file is written.
    pub revision: Revision,
    pub actions: Vec<Action>,
    pub log_entries: Vec<LogEntry>,
}

/// An operation on a bus link, for the driver to carry out.
pub enum Action {
    Connect(LinkId, Host, u16),
    /// Sends the bytes. It may follow `Connect` at once; the driver holds them until the link is
    /// up.
    Send(LinkId, Vec<u8>),
    Close(LinkId),
}

/// A line for the log.
pub struct LogEntry {
    pub level: Level,
    pub text: String,
}

/// A count of the changes to what `nodes.conf` holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(u64);

/// The slots whose routing has changed since the driver last asked.
#[derive(Default)]
pub struct RouteChanges {
    /// The slots for which [`Cluster::route`] may have a new answer.
    pub changed: SlotSet,
    /// The slots that another node took from this one, whose keys are now stale.
    pub lost: SlotSet,
}

impl Cluster {
    /// How often the driver should call [`Cluster::tick`].
    pub const TICK: Duration = Duration::from_millis(100);

    /// Starts from the contents of `nodes.conf`, or else as a new node that knows no other.
    pub fn new(
        config: ClusterConfig,
        saved: Option<SavedState>,
        seed: u128,
        now: UnixMillis,
    ) -> Cluster {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let saved = saved.unwrap_or_else(|| SavedState::lone_node(&mut rng));
        let mut cluster = Cluster {
            config,
            rng,
            seed,
            now,
            last_tick: now,
            next_random_ping: now,
            next_search: now,
            my_id: saved.my_id,
            nodes: saved.nodes,
            bans: BTreeMap::new(),
            current_epoch: saved.current_epoch,
            last_vote_epoch: saved.last_vote_epoch,
            unconfirmed: saved.unconfirmed,
            open_slots: saved.open_slots,
            state: ClusterState::default(),
            data_status: DataStatus::default(),
            data_generation: 0,
            is_demoted: false,
            primary_open_slots: saved.primary_open_slots,
            closed_slots: BTreeMap::new(),
            slot_moves: SlotMoves::default(),
            resumed_imports: SlotSet::default(),
            restart_guard: None,
            election: None,
            manual_failover: None,
            write_pause: None,
            leader_lease: LeaderLease::default(),
            orphaned_primary: None,
            links: BTreeMap::new(),
            last_link: LinkId::default(),
            bus_stats: BusStats::default(),
            access: BusAccess::Nobody,
            refusals: Refusals::new(),
            revision: Revision::default(),
            saved_revision: Revision::default(),
            save_deferred: false,
            broadcast_pending: false,
            route_changes: RouteChanges::default(),
            actions: Vec::new(),
            log_entries: Vec::new(),
        };
        // The file gives the plain port first. One that gives a single port means the bus's kind.
        for ClusterNode { address, .. } in cluster.nodes.values_mut() {
            if cluster.config.tls_cluster && address.other_port != 0 {
                std::mem::swap(&mut address.port, &mut address.other_port);
            }
        }
        // The saved IP may date from another network, so it is learned afresh.
        cluster.me_mut().address.ip = None;
        cluster.describe_myself();
        cluster.resume_slot_moves(&saved.slot_moves);
        cluster.resume_leader_lease(saved.uses_leases);
        cluster.start_restart_waits();
        cluster.tick(now);
        cluster
    }

    /// Applies changed settings, and announces them to the peers.
    pub fn reconfigure(&mut self, config: ClusterConfig) {
        if config != self.config {
            if self.config.address.ip != config.address.ip {
                self.me_mut().address.ip = None;
            }
            self.config = config;
            self.describe_myself();
            self.broadcast_pending = true;
        }
    }

    /// Handles a message from the bus. `has_keys` tells whether this node holds any key in a slot.
    pub fn receive(
        &mut self,
        now: UnixMillis,
        link: LinkId,
        message: &Message,
        has_keys: &dyn Fn(Slot) -> bool,
    ) {
        self.now = now;
        self.release_drained_slots(has_keys);
        self.handle_message(link, message);
        self.update_role();
    }

    /// Does the periodic work, as Redis's `clusterCron` does.
    pub fn tick(&mut self, now: UnixMillis) {
        self.now = now;
        let since_last_tick = now - self.last_tick;
        self.last_tick = now;
        self.discount_own_stall(since_last_tick);
        self.bans.retain(|_, until| *until > now);
        self.confirm_lease_flag_saved();
        self.expire_handshakes();
        self.maintain_links();
        self.search_for_missing_members();
        self.send_due_pings();
        self.suspect_silent_nodes();
        self.announce_pause();
        self.consider_replica_migration();
        self.update_role();
        if self.save_deferred {
            self.request_save();
        }
    }

    /// Returns the changes of routing since the last call, if any. Also brings [`Cluster::is_up`]
    /// up to date.
    pub fn take_route_changes(&mut self) -> Option<RouteChanges> {
        self.update_slot_moves();
        self.update_cluster_state();
        if self.route_changes.changed.is_empty() {
            return None;
        }
        Some(mem::take(&mut self.route_changes))
    }

    /// Returns whether [`Cluster::ready`] has anything to hand out.
    pub fn has_work(&self) -> bool {
        self.broadcast_pending
            || self.revision != self.saved_revision
            || !self.actions.is_empty()
            || !self.log_entries.is_empty()
    }

    /// Takes the work that has built up for the driver.
    pub fn ready(&mut self) -> Ready {
        if mem::take(&mut self.broadcast_pending) {
            self.broadcast_heartbeat();
        }
        let changed = self.saved_revision != self.revision;
        self.saved_revision = self.revision;
        Ready {
            file: changed.then(|| self.render_file()),
            revision: self.revision,
            actions: mem::take(&mut self.actions),
            log_entries: mem::take(&mut self.log_entries),
        }
    }

    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// Makes the next [`Cluster::ready`] write `nodes.conf`.
    pub fn request_save(&mut self) {
        self.revision.0 += 1;
        self.save_deferred = false;
    }

    /// Copies the configured address and names into this node's own entry.
    fn describe_myself(&mut self) {
        let ClusterConfig { address, client_address, hostname, name, replica_no_failover, .. } =
            self.config.clone();
        let me = self.me_mut();
        me.address = Address { ip: address.ip.or(me.address.ip.take()), ..address };
        me.client_address = client_address;
        me.hostname = hostname;
        me.name = name;
        me.no_failover = replica_no_failover;
        self.route_changes.changed = Slot::all().collect();
        self.request_save();
    }

    pub fn me(&self) -> &ClusterNode {
        &self.nodes[&self.my_id]
    }

    fn me_mut(&mut self) -> &mut ClusterNode {
        self.node_mut(self.my_id)
    }

    #[track_caller]
    fn node_mut(&mut self, id: NodeId) -> &mut ClusterNode {
        self.nodes.get_mut(&id).expect("the node was looked up earlier in this step")
    }

    fn peers(&self) -> impl Iterator<Item = &ClusterNode> {
        self.nodes.values().filter(|node| node.id != self.my_id)
    }

    /// Returns the ids of the peers that pass the test, so that the caller can go on to change
    /// them.
    fn peers_where(&self, test: impl Fn(&ClusterNode) -> bool) -> Vec<NodeId> {
        self.peers().filter(|node| test(node)).map(|node| node.id).collect()
    }

    fn add_node(&mut self, id: NodeId, address: Address) -> &mut ClusterNode {
        let node = ClusterNode::new(id, ShardId::random(&mut self.rng), address);
        self.nodes.entry(id).or_insert(node)
    }

    fn log(&mut self, level: Level, text: String) {
        self.log_entries.push(LogEntry { level, text });
    }
}
