//! Tests of membership, failure detection and epochs, with one scripted scenario for each rule.

use std::net::Ipv6Addr;
use std::time::Duration;

use super::{NODE_TIMEOUT, World, config, route_text};
use crate::cluster::codec::tests::decode;
use crate::cluster::endpoints::ClientConnection;
use crate::cluster::message::{Body, Claim, Extensions, Gossip, Header, Heartbeat, NodeFlags};
use crate::cluster::node::{Address, Health};
use crate::cluster::{
    Action, Cluster, ClusterConfig, Epoch, Host, Message, NodeId, NodeName, ResetMode, codec,
};
use crate::slot::{Slot, SlotSet};

const MOMENT: Duration = Duration::from_millis(50);

/// Returns a slot of server 0.
fn slot() -> Slot {
    Slot::new(0).unwrap()
}

fn empty_heartbeat() -> Heartbeat {
    Heartbeat { gossip: vec![], extensions: None }
}

impl World {
    fn health(&self, observer: usize, server: usize) -> Health {
        self.view(observer).nodes[&self.id(server)].health
    }

    /// Runs a move up to the target's SETSLOT NODE.
    fn hand_over(&mut self, slot: Slot, source: usize, target: usize) {
        let from = self.id(source);
        let to = self.id(target);
        self.admin(target, |it| it.set_importing(slot, from.as_bytes())).unwrap();
        self.admin(source, |it| it.set_migrating(slot, to.as_bytes())).unwrap();
        self.servers[source].keys.remove(slot);
        self.servers[target].keys.insert(slot);
        self.admin(target, |it| it.set_owner(slot, to.as_bytes(), true)).unwrap();
    }

    /// Gives the server an epoch above any that the others will reach without hearing of it.
    fn race_ahead(&mut self, server: usize) {
        self.admin(server, |it| {
            it.observe_epoch(Epoch(it.current_epoch.0 + 10));
            assert!(it.bump_epoch());
        });
    }

    /// Delivers a message that no Evenkeel node would send, and returns the replies to it.
    fn inject(&mut self, server: usize, header: &Header, body: Body) -> Vec<Body> {
        let now = self.now;
        let server = &mut self.servers[server];
        let cluster = server.cluster.as_mut().unwrap();
        let link = cluster.accept(now, [10, 9, 9, 9].into(), server.ip);
        cluster.receive(now, link, &decode(&codec::encode(header, &body)).unwrap(), &|_| false);
        cluster.forget_link(link);
        let is_reply = |action: &mut Action| matches!(action, Action::Send(to, _) if *to == link);
        let replies = cluster.actions.extract_if(.., is_reply).map(|action| match action {
            Action::Send(_, bytes) => decode(&bytes).unwrap(),
            _ => unreachable!(),
        });
        let body = |message| if let Message::Read(_, body) = message { body } else { Body::Vote };
        replies.map(body).collect()
    }

    /// Introduces a replica of server 0 to server 1, and returns the header that it uses.
    fn add_replica(&mut self, name: u8) -> Header {
        let sender = NodeId::parse(&[name; 40]).unwrap();
        let primary = Some(self.id(0));
        let header = Header { sender, primary, flags: NodeFlags::REPLICA, ..self.view(0).header() };
        self.inject(1, &header, Body::Meet(empty_heartbeat()));
        header
    }

    fn votes_for(&mut self, replica: &Header, current_epoch: u64, forced: bool) -> bool {
        let header = Header { current_epoch: Epoch(current_epoch), ..replica.clone() };
        self.inject(1, &header, Body::VoteRequest { forced }).contains(&Body::Vote)
    }
}

#[test]
fn a_cluster_forms_and_takes_in_a_node_within_a_few_round_trips() {
    let mut world = World::new(1);
    world.form(8);
    assert!(world.settle() <= MOMENT * 2);
    world.run_for(NODE_TIMEOUT * 2);
    let newcomer = world.add_server();
    world.meet(newcomer, 5);
    assert!(world.settle() <= MOMENT * 2);
}

#[test]
fn a_meet_that_nobody_answers_is_given_up() {
    let mut world = World::formed(1, 1);
    for _ in 0..2 {
        world.admin(0, |it| it.meet(std::net::IpAddr::from(Ipv6Addr::LOCALHOST), 1, 2));
    }
    let nodes = world.view(0).describe_nodes(&ClientConnection::at(b"me"));
    assert_eq!(nodes.matches(" ::1:1@2 handshake - ").count(), 1, "{nodes}");
    world.run_until("the handshake ends", |world| world.view(0).nodes.len() == 1);
}

#[test]
fn a_majority_declares_a_failure_and_the_node_rejoins_after_a_restart() {
    let mut world = World::formed(1, 3);
    world.crash(2);
    let took = world.run_until("FAIL", |world| (0..2).all(|it| !world.view(it).is_up()));
    assert!(took > NODE_TIMEOUT && took < NODE_TIMEOUT + Cluster::TICK * 3, "{took:?}");
    assert!(matches!(world.health(0, 2), Health::Failed(_)));

    let partial = ClusterConfig { require_full_coverage: false, ..config() };
    world.admin(0, |it| it.reconfigure(partial));
    assert!(world.view(0).is_up());

    world.start(2);
    assert!(!world.view(2).is_up(), "its slots may have gone to another node meanwhile");
    assert!(world.run_until("it serves", |world| world.view(2).is_up()) <= MOMENT);
    world.settle();
}

#[test]
fn a_minority_stops_serving_but_cannot_declare_failures() {
    let mut world = World::formed(1, 3);
    world.network.separate(0, [1, 2]);
    world.run_for(NODE_TIMEOUT * 3);
    assert!(!world.view(0).is_up());
    assert_eq!([world.health(0, 1), world.health(0, 2)], [Health::Suspected; 2]);
    world.network.cuts.clear();
    let took = world.run_until("it serves", |world| world.view(0).is_up());
    assert!(took >= NODE_TIMEOUT - Cluster::TICK, "it first listens for news: {took:?}");
}

#[test]
fn one_broken_link_is_no_failure() {
    let mut world = World::formed(1, 3);
    world.network.separate(0, [1]);
    world.run_for(NODE_TIMEOUT * 5);
    assert_eq!((world.health(0, 1), world.health(2, 1)), (Health::Suspected, Health::Up));
    assert!((0..3).all(|server| world.view(server).is_up()));
}

#[test]
fn a_node_that_was_paused_does_not_blame_the_others() {
    let mut world = World::formed(1, 3);
    let peer = world.id(1);
    let later = world.now + NODE_TIMEOUT * 5;
    world.admin(0, |it| it.ping(peer));
    world.admin(0, |it| it.tick(later));
    assert_eq!(world.health(0, 1), Health::Up);
}

#[test]
fn another_node_at_a_dead_nodes_address_does_not_merge_two_clusters() {
    let mut world = World::formed(1, 3);
    world.crash(2);
    let foreign_node = world.add_server();
    world.servers[foreign_node].ip = world.servers[2].ip;
    let its_peer = world.add_server();
    world.meet(its_peer, foreign_node);
    world.run_for(NODE_TIMEOUT * 10);
    assert_eq!([0, 1, foreign_node, its_peer].map(|it| world.view(it).nodes.len()), [3, 3, 2, 2]);
    assert!(world.servers[0].file.contains(" master,fail,noaddr "), "{}", world.servers[0].file);

    world.servers[2].ip = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2).into();
    world.start(2);
    world.run_until("it is back", |world| world.agree(&[0, 1, 2]));
    assert_eq!(route_text(world.view(0), Slot::new(16_383).unwrap()), "at fd00::2");
    assert_eq!(world.view(2).me().address.ip_text(), "fd00::2");
}

#[test]
fn one_forget_reaches_every_node_and_gossip_does_not_undo_it() {
    let mut world = World::formed(1, 3);
    let spare = world.add_server();
    world.meet(spare, 0);
    world.settle();
    world.run_for(NODE_TIMEOUT);
    let id = world.id(spare);
    world.admin(0, |it| it.forget(id.as_bytes())).unwrap();
    world.run_for(MOMENT);
    assert_eq!(world.admin(1, |it| it.forget(id.as_bytes())), Ok(()));
    world.run_for(Duration::from_secs(90));
    assert!(world.agree(&[0, 1, 2]));
    assert!(world.admin(1, |it| it.forget(id.as_bytes())).is_err(), "the ban has ended");
}

#[test]
fn a_node_that_was_reset_stays_out() {
    for reset in [ResetMode::Soft, ResetMode::Hard] {
        let mut world = World::formed(1, 3);
        let id = world.id(2);
        world.admin(2, |it| it.reset(reset));
        world.run_for(NODE_TIMEOUT * 5);
        let view = world.view(2);
        assert!(view.nodes.len() == 1 && view.me().slots.is_empty() && !view.is_up());
        assert_eq!(world.id(2) == id, reset == ResetMode::Soft);
        assert_eq!(view.current_epoch == Epoch(0), reset == ResetMode::Hard);
        world.check_routes(2);
    }
}

#[test]
fn names_spread_and_can_be_withdrawn() {
    let mut world = World::formed(1, 2);
    let hostname = Host::parse(b"a.example");
    let name = NodeName::parse(b"alpha");
    world.admin(0, |it| it.reconfigure(ClusterConfig { hostname, name, ..config() }));
    world.run_for(MOMENT);
    let shard = world.view(0).me().shard;
    let expected = format!("@17000,a.example,tls-port=0,nodename=alpha,shard-id={shard} master");
    assert!(world.servers[1].file.contains(&expected), "{}", world.servers[1].file);
    world.admin(0, |it| it.reconfigure(config()));
    world.run_for(MOMENT);
    assert!(world.servers[1].file.contains(&format!("@17000,,tls-port=0,shard-id={shard} master")));
}

#[test]
fn redis_7_0_is_sent_no_extension_that_it_would_warn_of() {
    let mut world = World::formed(1, 2);
    let header = world.add_replica(b'r');
    let hostname = Extensions { hostname: Host::parse(b"r.example"), ..Extensions::default() };
    for extensions in [None, Some(hostname)] {
        let replies =
            world.inject(1, &header, Body::Ping(Heartbeat { gossip: vec![], extensions }));
        assert_eq!(replies[0].heartbeat().unwrap().extensions, Some(Extensions::default()));
    }
}

#[test]
fn a_stale_owner_learns_from_a_third_node_that_it_lost_a_slot() {
    let mut world = World::formed(1, 3);
    world.network.separate(0, [1]);
    let id = world.id(1);
    world.admin(1, |it| it.set_owner(slot(), id.as_bytes(), false)).unwrap();
    world.race_ahead(1);
    world.run_until("UPDATE", |world| route_text(world.view(0), slot()) == "at 10.0.0.1");
}

#[test]
fn a_target_keeps_its_slot_from_a_source_with_a_greater_epoch_even_across_a_restart() {
    let mut world = World::formed(1, 3);
    world.network.separate(1, [0, 2]);
    world.race_ahead(0);
    world.hand_over(slot(), 0, 1);
    world.crash(1);
    world.start(1);
    world.network.cuts.clear();
    world.settle();
    assert_eq!(route_text(world.view(0), slot()), "at 10.0.0.1");
}

#[test]
fn a_target_keeps_its_slot_from_an_update_about_an_earlier_owner() {
    let mut world = World::formed(1, 4);
    world.network.separate(0, [1, 2]);
    world.race_ahead(0);
    world.run_for(MOMENT);
    world.crash(0);
    world.start(0);
    world.network.separate(0, [3]);
    world.hand_over(slot(), 0, 1);
    world.hand_over(slot(), 1, 2);
    world.run_for(NODE_TIMEOUT * 2);
    assert_eq!(route_text(world.view(3), slot()), "at 10.0.0.2");
}

#[test]
fn two_nodes_that_swap_slots_at_one_moment_both_keep_what_they_took() {
    for seed in 0..20 {
        let mut world = World::formed(seed, 2);
        world.race_ahead(0);
        world.settle();
        world.network.separate(0, [1]);
        world.hand_over(slot(), 0, 1);
        world.hand_over(Slot::new(16_383).unwrap(), 1, 0);
        world.race_ahead(1);
        world.admin(0, |it| it.observe_epoch(Epoch(it.current_epoch.0 + 1)));
        world.race_ahead(0);
        assert_eq!(world.view(0).me().epoch, world.view(1).me().epoch);
        world.network.cuts.clear();
        world.settle();
        assert_eq!(route_text(world.view(0), slot()), "at 10.0.0.1");
    }
}

#[test]
fn a_replica_redirects_for_moved_keys_until_it_knows_who_has_the_slot() {
    let mut world = World::replicated(1, 3, 1);
    let source = world.id(0);
    let target = world.id(1);
    let await_route = |world: &mut World, route: &str| {
        world.run_until(route, |world| world.servers[3].routes[&slot()] == route);
    };
    world.admin(0, |it| it.set_migrating(slot(), target.as_bytes())).unwrap();
    await_route(&mut world, "copied, or else at 10.0.0.1");
    world.admin(0, |it| it.set_stable(slot()));
    await_route(&mut world, "copied from 10.0.0.0");

    world.admin(1, |it| it.set_importing(slot(), source.as_bytes())).unwrap();
    world.admin(0, |it| it.set_migrating(slot(), target.as_bytes())).unwrap();
    await_route(&mut world, "copied, or else at 10.0.0.1");
    world.servers[0].keys.remove(slot());
    world.admin(0, |it| it.set_owner(slot(), target.as_bytes(), false)).unwrap();
    world.run_for(NODE_TIMEOUT);
    assert_eq!(world.servers[3].routes[&slot()], "copied, or else at 10.0.0.0");
    world.admin(1, |it| it.set_owner(slot(), target.as_bytes(), true)).unwrap();
    await_route(&mut world, "at 10.0.0.1");
}

#[test]
fn two_targets_of_one_slot_stop_outbidding_each_other() {
    let mut world = World::formed(1, 3);
    world.hand_over(slot(), 0, 1);
    world.hand_over(slot(), 0, 2);
    for server in &mut world.servers {
        server.keys = SlotSet::default();
    }
    world.settle();
    assert_eq!((0..3).filter(|&it| world.view(it).me().slots.contains(slot())).count(), 1);
}

#[test]
fn a_node_restored_from_an_older_file_is_believed_again() {
    let mut world = World::formed(1, 3);
    let backup = world.servers[0].file.clone();
    world.race_ahead(0);
    world.settle();
    world.crash(0);
    world.servers[0].file = backup;
    world.start(0);
    world.settle();
    assert!(world.view(1).nodes[&world.id(0)].epoch < Epoch(10));
}

#[test]
fn votes_follow_the_rules_of_the_specification() {
    let mut world = World::formed(1, 3);
    let first = world.add_replica(b'r');
    let second = world.add_replica(b's');
    assert!(!world.votes_for(&first, 10, false), "the primary is up");
    world.crash(0);
    world.run_until("FAIL", |world| !world.view(1).is_up());
    assert!(!world.votes_for(&first, 9, false), "the epoch is past");
    assert!(world.votes_for(&first, 11, false));
    assert!(!world.votes_for(&second, 12, false), "the first may still be winning");

    world.run_for(MOMENT * 2);
    assert!(world.servers[1].file.contains("vars currentEpoch 12 lastVoteEpoch 11"));
    world.run_for(NODE_TIMEOUT * 2);
    assert!(world.votes_for(&second, 13, false));
    world.admin(1, |_| ());
    world.crash(1);
    world.start(1);
    assert!(!world.votes_for(&first, 13, false), "one vote an epoch, even after a restart");

    world.race_ahead(1);
    let greedy = Claim { slots: Slot::all().collect(), ..first.claim };
    assert!(!world.votes_for(&Header { claim: greedy, ..first }, 50, true), "the claim is stale");
}

#[test]
fn a_peers_failover_leaves_no_gap_whichever_side_is_heard_first() {
    let mut world = World::formed(1, 3);
    let replica = world.add_replica(b'r');
    let claim = Claim { epoch: Epoch(9), ..replica.claim.clone() };
    let demoted = Header { primary: Some(replica.sender), claim, ..world.view(0).header() };
    world.inject(1, &demoted, Body::Ping(empty_heartbeat()));
    world.admin(1, |it| it.take_route_changes());
    let view = world.view(1);
    assert!(view.is_up());
    let shard: Vec<NodeId> = view.shards()[0].iter().map(|node| node.id).collect();
    assert_eq!(shard, [replica.sender, world.id(0)]);
}

#[test]
fn the_last_epoch_overflows_nothing() {
    let mut world = World::formed(1, 3);
    let mut header = world.view(0).header();
    header.current_epoch = Epoch(u64::MAX);
    header.claim.epoch = Epoch(u64::MAX);
    let bans = vec![(NodeId::parse(&[b'x'; 40]).unwrap(), Duration::MAX)];
    let extensions = Some(Extensions { bans, ..Extensions::default() });
    world.inject(1, &header, Body::Ping(Heartbeat { gossip: vec![], extensions }));
    assert!(!world.admin(1, Cluster::bump_epoch));
    world.run_for(NODE_TIMEOUT * 2);
    assert!(world.agree(&[0, 1, 2]));
}

#[test]
fn no_garbled_message_from_a_member_stops_a_node_or_spoils_its_file() {
    let mut world = World::formed(1, 4);
    let mut rng = world.rng.fork();
    let ids = [0, 1, 2, 3].map(|server| world.id(server));
    for _ in 0..3000 {
        let mut header = world.view(0).header();
        let mut id = || ids[rng.usize(..4)];
        header.sender = id();
        let primary = id();
        header.primary = if id() < id() { Some(primary) } else { None };
        let heartbeat = world.admin(0, |it| it.heartbeat_for(ids[1]));
        let bodies = [
            Body::Meet(heartbeat.clone()),
            Body::Pong(heartbeat),
            Body::Fail(id()),
            Body::Update(id(), header.claim.clone()),
            Body::VoteRequest { forced: true },
            Body::Vote,
            Body::PauseRequest,
        ];
        let mut bytes = codec::encode(&header, rng.choice(&bodies).unwrap());
        for _ in 0..3 {
            let at = if rng.bool() { rng.usize(..40) } else { rng.usize(2100..bytes.len()) };
            bytes[at] = rng.u8(..);
        }
        let Ok(message) = decode(&bytes) else { continue };
        let now = world.now;
        let cluster = world.servers[1].cluster.as_mut().unwrap();
        let link = cluster.accept(now, [10, 9, 9, 9].into(), [10, 0, 0, 1].into());
        cluster.receive(now, link, &message, &|_| false);
        cluster.tick(now);
        cluster.ready();
        assert!(crate::cluster::SavedState::parse(&cluster.render_file()).is_ok());
        assert!(cluster.shards().concat().len() >= cluster.nodes.len());
    }
}

/// The ids include the node's own, an unknown node's, and the placeholders of handshakes under way.
#[test]
fn no_id_in_any_field_on_any_link_stops_a_node() {
    for seed in 0..30 {
        let mut world = World::replicated(seed, 2, 1);
        let mut rng = world.rng.fork();
        let template = world.view(0).header();
        let now = world.now;
        let cluster = world.servers[rng.usize(..4)].cluster.as_mut().unwrap();
        for _ in 0..150 {
            let address = Address { port: rng.u16(1..4), ..cluster.me().address.clone() };
            cluster.start_handshake(address.clone());
            cluster.accept(now, [10, 9, 9, 9].into(), [10, 0, 0, 1].into());
            let mut ids: Vec<_> = cluster.nodes.keys().copied().collect();
            ids.push(NodeId::random(&mut rng));
            let [sender, primary, subject, other] = [(); 4].map(|()| ids[rng.usize(..ids.len())]);
            let primary = rng.bool().then_some(primary);
            let flags = NodeFlags::from_bits_truncate(rng.u16(..));
            let claim = Claim { epoch: Epoch(rng.u64(..9)), ..template.claim.clone() };
            let header =
                Header { sender, primary, flags, claim: claim.clone(), ..template.clone() };
            let gossip = vec![Gossip {
                id: subject,
                address,
                flags,
                pong_awaited_since: now,
                pong_at: now,
                is_readmitted: rng.bool(),
            }];
            let bans = rng.bool().then_some((other, MOMENT)).into_iter().collect();
            let heartbeat = Heartbeat {
                gossip,
                extensions: Some(Extensions { bans, ..Extensions::default() }),
            };
            let bodies = [
                Body::Meet(heartbeat.clone()),
                Body::Ping(heartbeat.clone()),
                Body::Pong(heartbeat),
                Body::Fail(subject),
                Body::Update(subject, claim),
                Body::VoteRequest { forced: true },
                Body::Vote,
                Body::PauseRequest,
            ];
            let message = decode(&codec::encode(&header, rng.choice(&bodies).unwrap())).unwrap();
            let link = *rng.choice(cluster.links.keys()).unwrap();
            cluster.receive(now, link, &message, &|_| false);
            cluster.tick(now);
            cluster.ready();
            assert!(
                crate::cluster::SavedState::parse(&cluster.render_file()).is_ok(),
                "seed {seed}"
            );
            let members = cluster.nodes.values().filter(|node| node.is_member()).count();
            assert!(cluster.shards().concat().len() >= members, "seed {seed}");
        }
    }
}
