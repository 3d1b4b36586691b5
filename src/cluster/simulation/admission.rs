//! Tests of who is admitted to the bus of nodes that have a password: scripted scenarios, and
//! passwords that change at random among faults.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use super::network::NetworkFaults;
use super::{NODE_TIMEOUT, World, config, for_each_seed};
use crate::cluster::codec::tests::decode;
use crate::cluster::login::LoginState;
use crate::cluster::message::{Body, Claim, Header, Login, Message};
use crate::cluster::proof::{Challenge, SecretKey, Side, Transcript};
use crate::cluster::{Action, BusAccess, ClusterConfig, Epoch, Host, LinkId, NodeId, SavedState};
use crate::slot::Slot;

const ELSEWHERE: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 9, 9, 9));

impl World {
    /// Returns a settled cluster whose nodes all have the password `first`.
    fn with_password(seed: u64, size: usize) -> World {
        let mut world = World::new(seed);
        world.start_next_with(Some("first"));
        world.form(size);
        world.settle();
        world.run_for(NODE_TIMEOUT);
        world
    }

    fn start_next_with(&mut self, password: Option<&str>) {
        self.config.secret = password.map(SecretKey::from_secret);
        self.access = if password.is_some() { BusAccess::Nobody } else { BusAccess::Anyone };
    }

    fn set_password(&mut self, server: usize, password: Option<&str>) {
        self.start_next_with(password);
        let config = self.config.clone();
        let access = self.access;
        self.admin(server, |it| it.set_access(access));
        self.admin(server, |it| it.reconfigure(config));
    }

    fn restart_with_password(&mut self, server: usize, password: Option<&str>) {
        self.crash(server);
        self.start_next_with(password);
        self.start(server);
    }

    /// Restarts the server as one that does not support proofs.
    fn downgrade(&mut self, server: usize) {
        let file = &mut self.servers[server].file;
        file.truncate(file.find(" busKey").unwrap());
        self.restart_with_password(server, None);
    }

    /// Adds a server without a password, which a member is told to meet.
    fn introduce(&mut self, member: usize) -> usize {
        self.start_next_with(None);
        let server = self.add_server();
        self.meet(member, server);
        self.settle();
        server
    }

    /// Returns whether each server has working links to and from every other.
    fn is_linked(&self) -> bool {
        self.running().map(|server| self.view(server)).all(|view| {
            view.peers().all(|node| {
                node.inbound.is_some()
                    && node.outbound.is_some_and(|it| view.links[&it].has_answered)
            })
        })
    }

    fn all_agree_on(&self, password: &str) -> bool {
        let key = Some(SecretKey::from_secret(password));
        self.running().all(|server| self.view(server).peers().all(|node| node.key() == key))
    }

    /// Opens a link to the server from this IP.
    fn call(&mut self, server: usize, from: IpAddr) -> LinkId {
        let now = self.now;
        let ip = self.servers[server].ip;
        self.admin(server, |it| it.accept(now, from, ip))
    }

    /// Delivers the message, and returns what the server sends back on that link.
    fn say(&mut self, server: usize, link: LinkId, message: Message) -> Vec<Message> {
        self.receive(server, link, &message);
        self.sent_on(server, link)
    }

    fn sent_on(&self, server: usize, link: LinkId) -> Vec<Message> {
        let sent = self.view(server).actions.iter().filter_map(|action| match action {
            Action::Send(to, bytes) if *to == link => decode(bytes).ok(),
            _ => None,
        });
        sent.collect()
    }

    fn heartbeat(&mut self, server: usize, receiver: usize) -> Message {
        let id = self.id(receiver);
        let heartbeat = self.admin(server, |it| it.heartbeat_for(id));
        Message::Read(self.view(server).header().into(), Body::Ping(heartbeat))
    }

    /// Returns whether `server` answers a PING in the name of `claimed` on this link.
    fn answers(&mut self, server: usize, link: LinkId, claimed: usize) -> bool {
        let ping = self.heartbeat(claimed, server);
        self.drive(server);
        !self.say(server, link, ping).is_empty()
    }

    fn answers_from(&mut self, server: usize, from: IpAddr, claimed: usize) -> bool {
        let link = self.call(server, from);
        self.answers(server, link, claimed)
    }

    /// Begins a login in the name of `caller`.
    fn greet(&mut self, server: usize, caller: usize) -> (LinkId, Transcript) {
        let link = self.call(server, ELSEWHERE);
        let caller = self.id(caller);
        let hello = Login::Hello { made_up_id: caller, nonce: [7; 16] };
        let [Message::Login(Login::Challenge(challenge))] =
            self.say(server, link, Message::Login(hello))[..]
        else {
            panic!("no challenge came")
        };
        self.drive(server);
        (link, Transcript { caller, caller_nonce: [7; 16], challenge })
    }

    /// Returns whether a login in the name of `caller` with the proof that `prove` makes is
    /// admitted.
    fn logs_in(&mut self, caller: usize, prove: impl FnOnce(&Transcript) -> [u8; 32]) -> bool {
        let (link, transcript) = self.greet(0, caller);
        let offer = Login::Offer(transcript.caller, vec![prove(&transcript)]);
        let replies = self.say(0, link, Message::Login(offer));
        let is_accepted = replies != [Message::Login(Login::NoMatch)];
        assert_eq!(self.answers(0, link, caller), is_accepted);
        is_accepted
    }

    /// Makes the server dial a member afresh, on a link whose other end the test plays.
    fn intercept(&mut self, server: usize, member: usize) -> (LinkId, Vec<Message>) {
        let id = self.id(member);
        let cluster = self.servers[server].cluster.as_mut().unwrap();
        if let Some(old) = cluster.nodes[&id].outbound {
            cluster.close(old);
        }
        cluster.actions.clear();
        cluster.dial(id);
        cluster.broadcast(&Body::Vote);
        let link = cluster.nodes[&id].outbound.unwrap();
        (link, self.sent_on(server, link))
    }
}

#[test]
fn only_a_node_with_the_password_joins_by_itself() {
    let mut world = World::with_password(1, 3);
    for password in [None, Some("wrong")] {
        world.start_next_with(password);
        let foreign_node = world.add_server();
        world.meet(foreign_node, 0);
        world.run_for(NODE_TIMEOUT * 2);
        assert!(world.agree(&[0, 1, 2]));
        assert_eq!(world.view(foreign_node).nodes.len(), 1);
        world.crash(foreign_node);
    }
    world.start_next_with(Some("first"));
    let newcomer = world.add_server();
    world.meet(newcomer, 0);
    assert!(world.settle() <= Duration::from_millis(200));
    world.run_until("all have given proof", |world| world.all_agree_on("first"));
}

#[test]
fn nothing_from_a_link_that_is_not_admitted_is_heard_or_answered() {
    let mut world = World::with_password(1, 3);
    let member = world.id(1);
    let third = world.id(2);
    let claim = Claim { epoch: Epoch(99), slots: Slot::all().collect() };
    let heartbeat = world.admin(1, |it| it.heartbeat_for(third));
    let state = |world: &World| (world.view(0).render_file(), world.view(0).info());
    let before = state(&world);
    for sender in [member, world.id(0), NodeId::parse(&[b'f'; 40]).unwrap()] {
        let template = world.view(1).header();
        let header = Header { sender, current_epoch: Epoch(99), claim: claim.clone(), ..template };
        for body in [
            Body::Meet(heartbeat.clone()),
            Body::Ping(heartbeat.clone()),
            Body::Pong(heartbeat.clone()),
            Body::Fail(third),
            Body::Update(third, claim.clone()),
            Body::VoteRequest { forced: true },
            Body::Vote,
            Body::PauseRequest,
        ] {
            // Even the member's own address is not enough, since it has given proof.
            let link = world.call(0, world.servers[1].ip);
            assert!(!world.view(0).may_publish(link, sender));
            assert_eq!(world.say(0, link, Message::Read(header.clone().into(), body)), []);
            assert!(!world.view(0).links.contains_key(&link));
            assert_eq!(state(&world), before);
        }
    }
}

#[test]
fn a_proof_is_good_for_one_connection_one_caller_and_one_direction() {
    let mut world = World::with_password(1, 3);
    let key = SecretKey::from_secret("first");
    let other = world.id(2);
    let mut seen = [0; 32];
    assert!(world.logs_in(1, |transcript| {
        seen = key.prove(Side::Caller, transcript);
        seen
    }));
    assert!(!world.logs_in(1, |_| seen));
    assert!(!world.logs_in(1, |it| key.prove(Side::Callee, it)));
    assert!(!world.logs_in(1, |it| key.prove(Side::Caller, &Transcript { caller: other, ..*it })));
    assert!(!world.logs_in(1, |it| SecretKey::from_secret("wrong").prove(Side::Caller, it)));
    assert!(!world.logs_in(0, |it| key.prove(Side::Caller, it)), "it is the node's own");
}

#[test]
fn whatever_takes_a_members_address_is_told_nothing_and_gets_no_proof_to_pass_on() {
    let mut world = World::with_password(1, 3);
    let (link, sent) = world.intercept(0, 1);
    assert!(matches!(sent[..], [Message::Login(Login::Hello { .. })]));
    let impostor_ping = world.heartbeat(1, 0);
    assert_eq!(world.say(0, link, impostor_ping), sent);
    assert!(!world.view(0).links.contains_key(&link));

    // Our own proof is sent back to us.
    let (link, _) = world.intercept(0, 1);
    let challenge = Login::Challenge(Challenge::new([1; 16], world.id(1)));
    let sent = world.say(0, link, Message::Login(challenge));
    let [_, Message::Login(Login::Offer(_, proofs))] = &sent[..] else { panic!("{sent:?}") };
    let echo = Login::Acceptance(world.id(1), proofs[0]);
    assert_eq!(world.say(0, link, Message::Login(echo)), sent);
    assert!(!world.view(0).links.contains_key(&link));

    // The challenge is a third member's.
    let (_, transcript) = world.greet(2, 0);
    let (link, sent) = world.intercept(0, 1);
    assert_eq!(world.say(0, link, Message::Login(Login::Challenge(transcript.challenge))), sent);
}

#[test]
fn an_introduced_member_is_trusted_from_its_own_address_until_it_gives_proof() {
    let mut world = World::with_password(1, 3);
    let member = world.introduce(0);
    let own = world.servers[member].ip;
    world.restart_with_password(1, Some("first"));
    world.run_until("nodes.conf has introduced it", World::is_linked);
    for server in 0..3 {
        assert!(!world.answers_from(server, ELSEWHERE, member));
        assert!(world.answers_from(server, own, member));
        world.drive(server);
    }
    world.set_password(member, Some("first"));
    world.run_until("it has given proof", |world| world.all_agree_on("first"));
    world.restart_with_password(1, Some("first"));
    assert!((0..3).all(|server| !world.answers_from(server, own, member)));
}

#[test]
fn one_meet_readmits_a_downgraded_member_even_to_a_node_that_was_down() {
    let mut world = World::with_password(1, 4);
    world.downgrade(3);
    world.run_until("it has failed", |world| world.view(0).nodes[&world.id(3)].has_failed());
    world.crash(2);
    world.meet(0, 3);
    world.run_for(NODE_TIMEOUT);
    for server in [0, 2] {
        world.restart_with_password(server, Some("first"));
    }
    world.settle();
    world.run_until("all hear it", World::is_linked);

    world.restart_with_password(3, Some("first"));
    world.run_until("it gives proof again", |world| world.all_agree_on("first"));
}

#[test]
fn nodes_without_a_secret_in_common_must_each_be_told_to_meet() {
    let mut world = World::with_password(1, 2);
    world.config.secret = None;
    let newcomer = world.add_server();
    world.meet(0, newcomer);
    world.run_for(NODE_TIMEOUT * 2);
    assert!(world.agree(&[0, 1]));
    world.meet(0, newcomer);
    world.meet(newcomer, 0);
    world.settle();
    world.run_until("all hear it", World::is_linked);
}

#[test]
fn a_meet_names_the_address_that_a_member_behind_nat_calls_from() {
    let mut world = World::with_password(1, 2);
    let member = world.introduce(0);
    let mut behind_nat = config();
    behind_nat.address.ip = Some(world.servers[member].ip.into());
    world.admin(member, |it| it.reconfigure(behind_nat));
    assert!(!world.answers_from(0, ELSEWHERE, member));
    world.admin(0, |it| it.meet(ELSEWHERE, 7000, 17000));
    assert!(world.answers_from(0, ELSEWHERE, member));
    world.network.separate(member, [0]);
    world.run_for(NODE_TIMEOUT / 4);
    world.restart_with_password(0, Some("first"));
    assert!(world.answers_from(0, ELSEWHERE, member));
}

#[test]
fn protected_mode_lets_unknown_nodes_in_only_over_loopback() {
    let mut world = World::formed(1, 2);
    world.admin(0, |it| it.set_access(BusAccess::Loopback));
    let foreign_node = world.add_server();
    assert!(!world.answers_from(0, ELSEWHERE, foreign_node));
    assert!(world.answers_from(0, Ipv4Addr::LOCALHOST.into(), foreign_node));
    assert!(world.answers_from(0, Ipv4Addr::LOCALHOST.to_ipv6_mapped().into(), foreign_node));
    assert!(world.answers_from(0, world.servers[1].ip, 1));
}

#[test]
fn members_that_all_move_find_each_other_by_proof() {
    let mut world = World::with_password(1, 3);
    let seeds = vec![(Host::parse(b"server-1").unwrap(), 17000)];
    world.config = ClusterConfig { seeds, ..world.config };
    for server in 0..3 {
        world.crash(server);
        // Two of them take another's old address.
        world.servers[server].ip = Ipv4Addr::new(10, 0, 0, server as u8 + 1).into();
    }
    for server in 0..3 {
        world.start(server);
    }
    world.settle();
    world.run_until("all hear each other", World::is_linked);
}

#[test]
fn idle_links_are_bounded_and_one_host_cannot_crowd_out_another() {
    let mut world = World::with_password(1, 3);
    let early = world.call(0, world.servers[1].ip);
    for _ in 0..1000 {
        world.call(0, ELSEWHERE);
    }
    assert!(world.view(0).links.len() < 50 && world.view(0).links.contains_key(&early));
    assert!(world.is_linked());
    world.run_for(NODE_TIMEOUT * 3);
    assert_eq!(world.view(0).links.len(), 4);
}

#[test]
fn no_step_of_a_login_at_any_time_on_any_link_stops_a_node() {
    for seed in 0..10 {
        let mut world = World::with_password(seed, 3);
        let mut rng = world.rng.fork();
        let key = SecretKey::from_secret("first");
        for _ in 0..400 {
            world.call(0, ELSEWHERE);
            world.admin(0, |it| it.meet(ELSEWHERE, 7000, 17000));
            let ping = world.heartbeat(rng.usize(..3), 0);
            let now = world.now;
            let cluster = world.servers[0].cluster.as_mut().unwrap();
            cluster.tick(now);
            let link = *rng.choice(cluster.links.keys()).unwrap();
            let id = *rng.choice(cluster.nodes.keys()).unwrap();
            for _ in 0..3 {
                let next = match cluster.links.get(&link).map(|it| &it.login) {
                    Some(LoginState::AwaitingChallenge(_)) => {
                        Login::Challenge(Challenge::new([1; 16], id))
                    }
                    Some(&LoginState::AwaitingOffer(caller_nonce, challenge)) => {
                        let transcript = Transcript { caller: id, caller_nonce, challenge };
                        Login::Offer(id, vec![key.prove(Side::Caller, &transcript)])
                    }
                    Some(LoginState::AwaitingAcceptance(transcript, ..)) => {
                        Login::Acceptance(id, key.prove(Side::Callee, transcript))
                    }
                    _ => Login::Hello { made_up_id: id, nonce: [2; 16] },
                };
                let message = match rng.u8(..4) {
                    0 => ping.clone(),
                    1 => Message::Login(Login::NoMatch),
                    _ => Message::Login(next),
                };
                cluster.receive(now, link, &message, &|_| false);
            }
            assert!(SavedState::parse(&cluster.render_file()).is_ok(), "seed {seed}");
        }
    }
}

/// Each round sets, changes or removes the password node by node, live or by a restart, while links
/// break. After each node, all must be able to call each other afresh.
#[test]
fn no_change_of_the_password_splits_a_cluster() {
    for_each_seed(10, |seed| {
        let mut world = World::formed(seed, 4);
        let mut rng = world.rng.fork();
        let mut former = Vec::new();
        for password in [Some("first"), Some("second"), None, Some("third")] {
            let mut order = [0, 1, 2, 3];
            rng.shuffle(&mut order);
            for server in order {
                world.network.faults = NetworkFaults::random(&mut rng);
                if rng.bool() {
                    world.set_password(server, password);
                } else {
                    world.restart_with_password(server, password);
                }
                world.run_for(Duration::from_millis(rng.u64(..500)));
                world.network.faults = NetworkFaults::default();
                for server in 0..4 {
                    world.admin(server, |it| {
                        let links: Vec<LinkId> = it.links.keys().copied().collect();
                        for link in links {
                            it.close(link);
                        }
                    });
                }
                world.run_until("all hear each other", World::is_linked);
            }
            if let Some(password) = password {
                world.run_until("all have the new key", |world| world.all_agree_on(password));
                for &old in &former {
                    assert!(
                        !world.logs_in(1, |it| SecretKey::from_secret(old).prove(Side::Caller, it))
                    );
                }
                former.push(password);
            }
        }
        world.settle();
    });
}
