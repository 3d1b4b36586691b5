//! Tests of replicas and failover, with one scripted scenario for each rule.
//!
//! With three shards, servers 0 to 2 are the primaries, 3 and 6 replicate 0, 4 and 7 replicate 1.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::{NODE_TIMEOUT, World, config, route_text};
use crate::cluster::desired_role::{DataState, DataStatus};
use crate::cluster::endpoints::ClientConnection;
use crate::cluster::manual_failover::FailoverMode;
use crate::cluster::message::{Body, Message};
use crate::cluster::{AdminError, Cluster, ClusterConfig, Host, ResetMode};
use crate::slot::{Slot, SlotSet};

const MOMENT: Duration = Duration::from_millis(50);

impl World {
    fn is_primary(&self, server: usize) -> bool {
        self.view(server).me().is_voter()
    }

    fn follows(&self, replica: usize, primary: usize) -> bool {
        self.view(replica).me().primary() == Some(self.id(primary))
    }

    fn fail_over(&mut self, server: usize, how: FailoverMode) {
        self.admin(server, |it| it.fail_over(how)).unwrap();
    }

    fn finish_loading(&mut self, server: usize, data: DataState) {
        self.servers[server].data.data_status.data = data;
        let data_status = self.servers[server].data.data_status;
        self.admin(server, |it| it.report_data_status(data_status));
    }
}

#[test]
fn keys_are_served_again_soon_after_the_node_timeout() {
    for seed in 0..3 {
        let mut world = World::replicated(seed, 3, 1);
        world.crash(0);
        let took = world.run_until("every key can be read", World::can_read_all);
        assert!(took < NODE_TIMEOUT + Duration::from_millis(500), "{took:?}");

        world.start(0);
        assert!(!world.view(0).is_up());
        world.run_until("it follows", |world| world.follows(0, 3));
        assert_eq!(
            world.view(0).desired_role().data_generation,
            0,
            "its data is good for a partial resync"
        );
        assert!(!world.servers[0].data.keys.is_empty());
        assert_eq!(route_text(world.view(0), Slot::FIRST), "copied from 10.0.0.3");
    }
}

#[test]
fn the_replica_with_most_data_wins_and_the_other_follows_it() {
    for (behind, ahead) in [(3, 6), (6, 3)] {
        let mut world = World::replicated(1, 3, 2);
        world.network.separate(behind, [0]);
        world.run_for(MOMENT * 10);
        world.crash(0);
        let data_generation = world.view(behind).desired_role().data_generation;
        world.run_until("it follows", |world| world.follows(behind, ahead));
        assert_eq!(world.view(behind).desired_role().data_generation, data_generation);
    }
}

#[test]
fn a_lagging_replica_leaves_a_better_one_that_runs_redis_the_time_that_it_needs() {
    for is_redis in [false, true] {
        let mut world = World::replicated(1, 3, 2);
        world.network.separate(3, [0]);
        world.run_for(MOMENT * 10);
        world.crash(0);
        let primary = world.id(0);
        let rival = world.id(6);
        world.admin(6, |it| it.broadcast_heartbeat());
        // From here on the better replica is slower to ask than Redis is at its worst.
        world.pause(6, Duration::from_secs(3));
        world.run_for(MOMENT);
        world.admin(3, |it| it.node_mut(rival).serves_copies = !is_redis);
        let witness = world.id(4);
        for server in 1..=3 {
            world.admin(server, |it| it.handle_fail(witness, primary));
        }
        world.run_for(Duration::from_millis(1400));
        assert_eq!(world.is_primary(3), !is_redis);
        world.crash(6);
        world.run_until("it does not wait for ever", |world| world.is_primary(3));
    }
}

#[test]
fn a_replica_whose_sync_has_stopped_waits_for_force_whatever_the_validity_factor() {
    let mut world = World::replicated(1, 3, 1);
    world.admin(3, |it| it.reconfigure(ClusterConfig { replica_validity_factor: 0, ..config() }));
    world.crash(0);
    world.finish_loading(3, DataState::SyncStopped);
    world.run_for(NODE_TIMEOUT * 4);
    assert!(!world.is_primary(3));
    world.fail_over(3, FailoverMode::Force);
    world.run_until("it wins", |world| world.is_primary(3));
}

#[test]
fn a_replica_that_was_declared_failed_stands_only_once_it_has_caught_up() {
    for (is_paused, catches_up) in [(false, false), (true, false), (false, true), (true, true)] {
        let mut world = World::replicated(1, 3, 1);
        if is_paused {
            world.pause(3, NODE_TIMEOUT * 3 + MOMENT);
        } else {
            world.network.separate(3, 0..6);
        }
        world.run_for(NODE_TIMEOUT * 3);
        if catches_up {
            world.network.cuts.clear();
            world.run_for(NODE_TIMEOUT);
        }
        world.lose_power(0);
        world.network.cuts.clear();
        world.run_for(NODE_TIMEOUT * 4);
        assert_eq!(world.is_primary(3), catches_up, "paused: {is_paused}");
        if !catches_up {
            world.fail_over(3, FailoverMode::Force);
            world.run_until("it wins", |world| world.is_primary(3));
        }
    }
}

#[test]
fn a_replica_that_failed_together_with_its_primary_has_missed_nothing() {
    let mut world = World::replicated(1, 3, 1);
    world.network.separate(3, 0..6);
    world.crash(0);
    world.run_for(NODE_TIMEOUT * 3);
    world.network.cuts.clear();
    world.run_until("it wins", |world| world.is_primary(3));
}

#[test]
fn shards_that_fail_together_are_all_back_within_a_second_of_the_timeout() {
    for seed in 0..3 {
        let mut world = World::replicated(seed, 5, 1);
        world.crash(0);
        world.crash(1);
        let took = world.run_until("both win", |world| world.is_primary(5) && world.is_primary(6));
        assert!(took < NODE_TIMEOUT + Duration::from_secs(1), "{took:?}");
    }
}

#[test]
fn a_replica_that_never_synced_is_stale_or_is_barred_waits_for_force() {
    for (data, replica_no_failover) in
        [(DataState::Empty, false), (DataState::Snapshot, false), (DataState::LinkUp, true)]
    {
        let mut world = World::replicated(1, 3, 1);
        world.crash(0);
        world.crash(3);
        world.config = ClusterConfig { replica_no_failover, ..config() };
        world.start_with(3, data);
        world.run_for(NODE_TIMEOUT * 4);
        assert!(!world.is_primary(3));
        let refusal = world.admin(3, |it| it.fail_over(FailoverMode::Coordinated));
        assert_eq!(refusal, Err(AdminError::PrimaryDown));
        world.fail_over(3, FailoverMode::Force);
        assert!(world.run_until("it wins", |world| world.is_primary(3)) <= MOMENT);
    }
}

#[test]
fn the_validity_factor_bounds_the_age_of_a_winners_data() {
    let mut world = World::replicated(1, 3, 1);
    world.admin(3, |it| it.reconfigure(ClusterConfig { replica_validity_factor: 1, ..config() }));
    world.network.separate(3, [0]);
    world.run_for(Duration::from_secs(13));
    world.crash(0);
    world.run_for(NODE_TIMEOUT * 3);
    assert!(!world.is_primary(3));
    world.admin(3, |it| it.reconfigure(ClusterConfig { replica_validity_factor: 0, ..config() }));
    world.run_until("it wins", |world| world.is_primary(3));
}

#[test]
fn manual_failovers_take_a_few_round_trips_and_can_follow_each_other() {
    let mut world = World::replicated(1, 3, 1);
    for (old, new) in [(0, 3), (3, 0), (0, 3)] {
        world.sync(new);
        world.fail_over(new, FailoverMode::Coordinated);
        let took = world.run_until("it follows", |world| world.follows(old, new));
        assert!(took <= MOMENT, "{took:?}");
        assert!(!world.view(old).desired_role().stop_writes);
        world.settle();
    }
}

#[test]
fn a_replaced_primary_names_its_successor_on_both_links_to_each_node() {
    let mut world = World::replicated(1, 3, 1);
    world.network.separate(4, [0, 3]);
    world.sync(3);
    world.fail_over(3, FailoverMode::Coordinated);
    world.run_for(MOMENT);

    let links = world.network.in_flight(0, 4);
    assert_eq!(links.len(), 2);
    for messages in links {
        let first_news = messages.iter().find_map(|message| match message {
            Message::Read(header, _) if header.primary.is_some() => Some(false),
            Message::Read(header, Body::Update(_, claim)) => Some(claim.epoch > header.claim.epoch),
            _ => None,
        });
        assert_eq!(first_news, Some(true), "an UPDATE that outranks its sender comes first");
    }
    world.network.cuts.remove(&(0, 4));
    world.run_for(MOMENT);
    assert_eq!(route_text(world.view(4), Slot::FIRST), route_text(world.view(1), Slot::FIRST));
}

#[test]
fn a_replica_that_cannot_catch_up_gives_up_before_its_primary_resumes() {
    let mut world = World::replicated(1, 3, 1);
    world.network.faults.delay_rate = 1.0;
    world.network.faults.max_delay_ms = 3;
    world.run_for(MOMENT * 10);
    world.fail_over(3, FailoverMode::Coordinated);
    world.run_for(Duration::from_secs(6));
    world.network.faults = Default::default();
    world.run_for(MOMENT * 10);
    assert!(world.view(0).desired_role().stop_writes && !world.is_primary(3));
    world.run_until("writes resume", |world| !world.view(0).desired_role().stop_writes);
    assert!(world.follows(3, 0));
}

#[test]
fn only_takeover_works_without_a_majority() {
    let mut world = World::replicated(1, 3, 1);
    world.crash(0);
    world.crash(1);
    world.fail_over(3, FailoverMode::Force);
    world.run_for(NODE_TIMEOUT * 3);
    assert!(!world.is_primary(3));
    world.fail_over(3, FailoverMode::Takeover);
    // That restores the majority, which elects the other replica.
    world.run_until("every key can be read", World::can_read_all);
}

#[test]
fn a_primary_that_restarts_with_less_yields_even_in_a_cluster_of_one_shard() {
    for (shards, data) in [(1, DataState::Empty), (1, DataState::Snapshot), (3, DataState::Empty)] {
        let mut world = World::replicated(1, shards, 1);
        world.crash(0);
        world.servers[0].data.data_status.offset = 0;
        world.start_with(0, data);
        let took = world.run_until("it follows", |world| {
            let is_held_back =
                !world.view(0).is_up() && !world.view(0).desired_role().may_feed_replicas;
            assert!(is_held_back || world.follows(0, shards));
            world.follows(0, shards)
        });
        assert!(took < Duration::from_millis(500), "{took:?}");
        world.settle();
        assert!(world.can_read_all());
    }
}

#[test]
fn a_primary_that_restarts_with_its_log_or_a_full_snapshot_keeps_its_role() {
    for data in [DataState::AppendOnlyFile, DataState::Snapshot] {
        let mut world = World::replicated(1, 3, 1);
        world.crash(0);
        world.start_with(0, data);
        assert!(world.run_until("it serves", |world| world.view(0).is_up()) <= MOMENT);
        assert!(world.view(0).desired_role().may_feed_replicas && world.follows(3, 0));
    }
}

#[test]
fn an_empty_primary_waits_for_as_long_as_its_replica_is_there() {
    let mut world = World::replicated(1, 1, 1);
    world.admin(1, |it| it.reconfigure(ClusterConfig { replica_no_failover: true, ..config() }));
    world.crash(0);
    world.start_with(0, DataState::Empty);
    world.run_for(NODE_TIMEOUT * 10);
    assert!(!world.view(0).desired_role().may_feed_replicas && !world.view(0).is_up());
    world.crash(1);
    world.run_until("it serves", |world| world.view(0).is_up());
}

#[test]
fn a_primary_waits_for_as_long_as_its_replica_is_loading() {
    for data in [DataState::Empty, DataState::Snapshot] {
        let mut world = World::replicated(1, 1, 1);
        for server in 0..2 {
            world.crash(server);
        }
        world.servers[0].data.data_status.offset = 0;
        world.start_with(0, data);
        world.start_with(1, DataState::Loading);
        world.run_for(NODE_TIMEOUT * 5);
        assert!(!world.view(0).is_up());
        world.finish_loading(1, DataState::Snapshot);
        world.run_for(MOMENT * 4);
        assert!(world.is_primary(1));
    }
}

#[test]
fn a_whole_cluster_comes_back_promptly_from_snapshots_of_any_age() {
    for seed in 0..3 {
        let mut world = World::replicated(seed, 3, 1);
        for server in 0..6 {
            world.crash(server);
        }
        for (server, offset) in [5, 5, 9, 9, 9, 5].into_iter().enumerate() {
            world.servers[server].data.data_status.offset = offset;
            world.start_with(server, DataState::Snapshot);
        }
        let took = world.run_until("every key can be read", World::can_read_all);
        assert!(took < Duration::from_secs(1), "{took:?}");
        assert!([3, 4, 2].iter().all(|&server| world.is_primary(server)));
    }
}

#[test]
fn a_replica_that_refuses_an_empty_primary_is_elected() {
    let mut world = World::replicated(1, 3, 1);
    world.admin(3, Cluster::refuse_empty_primary);
    assert!(world.run_until("it follows", |world| world.follows(0, 3)) <= MOMENT);
}

#[test]
fn a_move_goes_on_after_both_sides_have_failed_over() {
    let mut world = World::replicated(1, 3, 1);
    for step in 0..3 {
        assert!(world.move_step(Slot::FIRST, 0, 1, step));
    }
    world.run_for(MOMENT * 6);
    assert!(!world.view(3).describe_nodes(&ClientConnection::at(b"me")).contains('['));
    // What a replica knows of its primary's moves survives its restart.
    for replica in [3, 4] {
        world.crash(replica - 3);
        world.crash(replica);
        world.start(replica);
    }
    for replica in [3, 4] {
        world.fail_over(replica, FailoverMode::Takeover);
    }
    world.run_until("every key can be read", World::can_read_all);
    assert_eq!(route_text(world.view(3), Slot::FIRST), "migrating to 10.0.0.4");
    assert_eq!(world.view(4).open_slots[&Slot::FIRST].partner(), world.id(3));
}

#[test]
fn a_target_that_has_no_slot_yet_is_replaced_too() {
    let mut world = World::replicated(1, 3, 1);
    let target = world.add_server();
    let replica = world.add_server();
    for server in [target, replica] {
        world.meet(server, 0);
    }
    world.settle();
    let id = world.id(target);
    world.admin(replica, |it| it.replicate(id.as_bytes(), false)).unwrap();
    for step in 0..3 {
        assert!(world.move_step(Slot::FIRST, 0, target, step));
    }
    world.settle();
    world.crash(target);
    world.run_until("every key can be read", World::can_read_all);
    world.start(target);
    world.run_until("it follows", |world| world.follows(target, replica));
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    for (migration_barrier, moved) in [(1, 1), (2, 0)] {
        let mut world = World::replicated(1, 3, 2);
        let config = ClusterConfig { allow_replica_migration: true, migration_barrier, ..config() };
        for server in 0..9 {
            world.admin(server, |it| it.reconfigure(config.clone()));
        }
        world.crash(3);
        world.crash(6);
        world.run_for(Duration::from_secs(10));
        assert_eq!(world.running().filter(|&server| world.follows(server, 0)).count(), moved);
    }
}

#[test]
fn a_shard_follows_its_last_slot_if_it_may() {
    for allow_replica_migration in [true, false] {
        let mut world = World::replicated(1, 2, 1);
        let config = ClusterConfig { allow_replica_migration, ..config() };
        for server in 0..4 {
            world.admin(server, |it| it.reconfigure(config.clone()));
        }
        let rest = &world.view(0).me().slots - &SlotSet::from(Slot::FIRST);
        for server in 0..4 {
            world.admin(server, |it| it.assign(&rest, None));
        }
        for step in 0..5 {
            assert!(world.move_step(Slot::FIRST, 0, 1, step));
        }
        world.run_for(MOMENT);
        assert_eq!([0, 2].map(|it| world.follows(it, 1)), [allow_replica_migration; 2]);
        assert_eq!(
            world.view(0).desired_role().data_generation,
            u64::from(allow_replica_migration)
        );
    }
}

#[test]
fn chains_and_rings_of_replicas_are_undone() {
    let mut world = World::formed(1, 1);
    for _ in 0..3 {
        let server = world.add_server();
        world.meet(server, 0);
    }
    world.settle();
    for (replica, primary) in [(1, 2), (2, 3), (3, 1)] {
        let id = world.id(primary);
        world.admin(replica, |it| it.replicate(id.as_bytes(), false)).unwrap();
    }
    world.run_for(NODE_TIMEOUT);
    world.settle();
    let id = world.id(0);
    let heads: Vec<_> = (1..4).filter(|&server| !world.view(server).me().is_replica()).collect();
    assert!(heads.len() < 3);
    for head in heads {
        world.admin(head, |it| it.replicate(id.as_bytes(), false)).unwrap();
    }
    world.run_until("all follow", |world| (1..4).all(|server| world.follows(server, 0)));
}

#[test]
fn a_report_about_another_shards_data_counts_for_nothing() {
    let mut world = World::replicated(1, 3, 1);
    let id = world.id(1);
    let old = world.servers[3].data.data_status;
    let cluster = world.servers[3].cluster.as_mut().unwrap();
    cluster.replicate(id.as_bytes(), true).unwrap();
    cluster.report_data_status(DataStatus { offset: 99, ..old });
    assert_eq!(
        (cluster.data_status.data, cluster.header().replication_offset),
        (DataState::Empty, 0)
    );
}

#[test]
fn a_replica_that_is_reset_replaces_nobody() {
    let mut world = World::replicated(1, 3, 2);
    world.admin(3, |it| it.reset(ResetMode::Soft));
    world.run_for(NODE_TIMEOUT * 2);
    assert!(world.view(3).desired_role().primary.is_none() && !world.is_primary(3));
    assert!(world.is_primary(0) && world.follows(6, 0));
}

#[test]
fn a_cluster_whose_addresses_all_change_finds_itself_and_no_other_node() {
    for by_name in [true, false] {
        let mut world = World::replicated(1, 3, 1);
        let name = |server: usize| Host::parse(format!("server-{server}").as_bytes());
        let config_of = |server| {
            if by_name {
                ClusterConfig { hostname: name(server), ..config() }
            } else {
                ClusterConfig {
                    seeds: [4, 6].map(|it| (name(it).unwrap(), 17000)).into(),
                    ..config()
                }
            }
        };
        for server in 0..6 {
            world.admin(server, |it| it.reconfigure(config_of(server)));
        }
        world.run_for(MOMENT);
        for server in 0..6 {
            world.crash(server);
        }
        let foreign_node = world.add_server();
        world.servers[foreign_node].ip = world.servers[0].ip;
        for server in 0..6 {
            world.servers[server].ip = Ipv4Addr::new(10, 1, 1, server as u8).into();
            world.config = config_of(server);
            world.start(server);
        }
        let took = world.run_until("it has re-formed", |world| {
            for view in (0..6).map(|server| world.view(server)) {
                let told = view.describe_nodes(&ClientConnection::at(b"me"))
                    + &route_text(view, Slot::FIRST);
                assert!(!told.contains("10.0.0."), "{told}");
            }
            world.agree(&[0, 1, 2, 3, 4, 5])
        });
        assert!(took < NODE_TIMEOUT, "{took:?}");
        assert_eq!(world.view(foreign_node).nodes.len(), 1);
    }
}
