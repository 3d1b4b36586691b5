//! Tests of whole-slot moves: each message lost, each node failed at each step, and scripted
//! scenarios.

use std::time::Duration;

use super::mover::{MoveMessage, MoveSimulation};
use super::{NODE_TIMEOUT, World, for_each_seed, movable_slots};
use crate::cluster::desired_role::DataState;
use crate::cluster::manual_failover::FailoverMode;
use crate::cluster::slot_move::{MoveStage, SlotMoveId};
use crate::slot::{Slot, SlotSet};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Restart,
    /// The server restarts without data, so its replica has the only copy.
    RestartEmpty,
    /// The server stays down until the others have dealt with that.
    Death,
    Isolation,
    /// The server replaces its primary, which is alive.
    Promotion(FailoverMode),
}

impl MoveSimulation {
    /// Returns a cluster of three shards. The checks cover the first two movable slots, which
    /// server 0 has.
    pub(super) fn replicated(seed: u64, replicas_each: usize) -> MoveSimulation {
        MoveSimulation::new(
            World::replicated(seed, 3, replicas_each),
            movable_slots().take(2).collect(),
        )
    }

    /// Returns a cluster with a fourth shard, which has a replica and no slots: servers 6 and 7.
    pub(super) fn with_empty_shard(seed: u64) -> MoveSimulation {
        let mut world = World::replicated(seed, 3, 1);
        let [primary, replica] = [(); 2].map(|()| world.add_server());
        for server in [primary, replica] {
            world.meet(server, 0);
        }
        world.settle();
        let id = world.id(primary);
        world.admin(replica, |it| it.replicate(id.as_bytes(), false)).unwrap();
        world.settle();
        MoveSimulation::new(world, movable_slots().take(2).collect())
    }

    #[track_caller]
    pub(super) fn run_until(&mut self, what: &str, holds: impl Fn(&MoveSimulation) -> bool) {
        let end = self.world.now + NODE_TIMEOUT * 20;
        let mut checked_at = None;
        while checked_at.replace(self.world.now) == Some(self.world.now) || !holds(self) {
            assert!(
                self.world.now < end,
                "never happened: {what}\n{}",
                self.world.describe_servers()
            );
            self.step();
        }
    }

    pub(super) fn run_for(&mut self, span: Duration) {
        let end = self.world.now + span;
        self.run_until("time passes", |it| it.world.now >= end);
    }

    /// Ends every fault, and checks that each move ends up done or undone.
    #[track_caller]
    pub(super) fn heal(&mut self) {
        self.world.network.cuts.clear();
        let all: Vec<_> = (0..self.world.servers.len()).collect();
        for &server in &all {
            if !self.world.is_running(server) {
                self.start(server, DataState::AppendOnlyFile);
            }
        }
        self.run_until("the moves end", MoveSimulation::is_idle);
        let pace_ms = std::mem::replace(&mut self.pace_ms, 40);
        self.run_until("one map", |it| {
            it.is_idle() && it.world.agree(&all) && it.world.are_replicas_synced()
        });
        self.pace_ms = pace_ms;
        for &server in all.iter() {
            self.world.sync(server);
        }
        self.checker.check_ending(&self.world);
    }

    pub(super) fn start(&mut self, server: usize, data: DataState) {
        self.checker.check_writers(&mut self.world);
        self.world.start_with(server, data);
        self.checker.check_writers(&mut self.world);
    }

    /// Returns the primary of a shard, and then its replicas.
    pub(super) fn shard(&self, shard: usize) -> Vec<usize> {
        let mut servers: Vec<_> =
            self.world.running().filter(|&it| self.checker.shard_of(it) == shard).collect();
        servers.sort_by_key(|&it| self.world.view(it).me().is_replica());
        servers
    }

    fn owning_shard(&self) -> usize {
        self.checker.shard_of(self.world.owner_of(Slot::FIRST).unwrap())
    }

    /// Begins to move the watched slots from one of the two shards to the other. Returns the
    /// source's shard and the target's.
    fn begin_between(&mut self, mut shards: [usize; 2]) -> (SlotMoveId, [Vec<usize>; 2]) {
        shards.sort_by_key(|&shard| shard != self.owning_shard());
        let [source, target] = shards.map(|shard| self.shard(shard));
        let slots: SlotSet = movable_slots().take(2).collect();
        (self.begin(&slots, source[0], target[0]).unwrap(), [source, target])
    }

    /// Runs this many steps of the moves, and returns whether one is still under way.
    pub(super) fn take_steps(&mut self, count: usize) -> bool {
        for _ in 0..count {
            let before = self.state();
            let end = self.world.now + NODE_TIMEOUT / 8;
            while !self.is_idle() && self.state() == before && self.world.now < end {
                self.step();
            }
        }
        !self.is_idle()
    }

    pub(super) fn inject_fault(&mut self, victim: usize, fault: Fault) {
        let loses_power = self.world.rng.bool();
        let id = self.world.id(victim);
        let shard = self.shard(self.checker.shard_of(victim));
        match fault {
            Fault::Restart | Fault::RestartEmpty => {
                self.crash(victim, loses_power);
                self.start(
                    victim,
                    if fault == Fault::Restart {
                        DataState::AppendOnlyFile
                    } else {
                        DataState::Empty
                    },
                );
                return;
            }
            Fault::Promotion(how) => {
                if self.change(victim, |it| it.fail_over(how)).is_ok() {
                    let end = self.world.now + NODE_TIMEOUT * 3;
                    self.run_until("it ends", |it| {
                        it.world.now > end || !it.world.view(victim).me().is_replica()
                    });
                }
                return;
            }
            Fault::Death => self.crash(victim, loses_power),
            Fault::Isolation => self.world.network.separate(victim, 0..self.world.servers.len()),
        }
        let pace_ms = std::mem::replace(&mut self.pace_ms, 20);
        let others: Vec<_> = self.world.running().filter(|&it| it != victim).collect();
        self.run_until("it has failed", |it| {
            others.iter().all(|&other| it.world.view(other).nodes[&id].has_failed())
        });
        self.pace_ms = pace_ms;
        if shard.len() > 1 {
            self.run_until("the moves end without it", |it| {
                others.iter().all(|&other| {
                    it.world
                        .view(other)
                        .active_slot_moves()
                        .iter()
                        .all(|it| it.stage == MoveStage::Kept)
                })
            });
        }
    }

    #[track_caller]
    fn run_until_stage(&mut self, server: usize, id: SlotMoveId, stage: MoveStage) {
        let end = self.world.now + NODE_TIMEOUT * 20;
        while self.world.view(server).slot_move(id).is_none_or(|it| it.stage != stage) {
            assert!(self.world.now < end, "never {stage:?}\n{}", self.world.describe_servers());
            self.step();
        }
    }
}

/// Injects the fault into each of these members of the source's shard, and of the target's, after
/// each step of a move.
fn inject_fault_at_each_step(seed: u64, replicas: usize, members: &[usize], fault: Fault) {
    for (side, &member) in (0..2).flat_map(|side| members.iter().map(move |it| (side, it))) {
        let mut sim = MoveSimulation::replicated(seed, replicas);
        sim.pace_ms = [4, 1, 20][seed as usize % 3];
        let mut outcomes = [0, 0];
        for step in 0.. {
            let before = sim.owning_shard();
            let (_, shards) = sim.begin_between([0, 1]);
            if !sim.take_steps(step) {
                break;
            }
            eprintln!("{fault:?} of server {} after step {step}", shards[side][member]);
            sim.inject_fault(shards[side][member], fault);
            sim.heal();
            outcomes[usize::from(sim.owning_shard() != before)] += 1;
        }
        assert!(
            outcomes[1] > 0 && (outcomes[0] > 0 || member > 0),
            "undone and done: {outcomes:?}"
        );
    }
}

#[test]
fn a_move_survives_a_restart_of_either_side_at_each_step() {
    for_each_seed(1, |seed| inject_fault_at_each_step(seed, 0, &[0], Fault::Restart));
}

#[test]
fn a_move_survives_a_restart_of_any_primary_or_replica_at_each_step() {
    for_each_seed(1, |seed| inject_fault_at_each_step(seed, 1, &[0, 1], Fault::Restart));
}

#[test]
fn a_move_survives_a_primary_that_restarts_empty_at_each_step() {
    for_each_seed(1, |seed| inject_fault_at_each_step(seed, 1, &[0], Fault::RestartEmpty));
}

#[test]
fn a_move_survives_the_death_of_any_primary_or_replica_at_each_step() {
    for_each_seed(1, |seed| inject_fault_at_each_step(seed, 1, &[0, 1], Fault::Death));
}

#[test]
fn a_move_survives_a_manual_failover_at_each_step() {
    for_each_seed(1, |seed| {
        for how in [FailoverMode::Coordinated, FailoverMode::Force] {
            inject_fault_at_each_step(seed, 1, &[1], Fault::Promotion(how));
        }
    });
}

#[test]
fn a_move_survives_the_loss_of_each_message() {
    type Test = fn(&MoveMessage) -> bool;
    let outcome: Test = |it| matches!(it, MoveMessage::Outcome(_));
    let hangup: Test = |it| matches!(it, MoveMessage::Hangup);
    let offer: Test = |it| matches!(it, MoveMessage::Offer(_));
    let query: Test = |it| matches!(it, MoveMessage::OutcomeQuery(_));
    let reply: Test = |it| matches!(it, MoveMessage::OutcomeReply(_));
    let cases: [(&[Test], bool); 11] = [
        (&[|it| matches!(it, MoveMessage::Import(_))], false),
        (&[|it| matches!(it, MoveMessage::Accepted)], false),
        (&[|it| matches!(it, MoveMessage::Keys(_))], false),
        (&[|it| matches!(it, MoveMessage::Ready)], false),
        (&[|it| matches!(it, MoveMessage::Ready), hangup], false),
        (&[offer], false),
        (&[offer, hangup, query], false),
        (&[offer, reply], false),
        (&[outcome], true),
        (&[outcome, query], true),
        (&[outcome, reply], true),
    ];
    let mut sim = MoveSimulation::replicated(1, 1);
    sim.pace_ms = 20;
    for (case, (losses, is_done)) in cases.into_iter().enumerate() {
        let mut losses = losses.to_vec();
        sim.is_lost = Box::new(move |message| {
            let Some(index) = losses.iter().position(|matches| matches(message)) else {
                return false;
            };
            losses.remove(index);
            true
        });
        let before = sim.owning_shard();
        let (id, [source, target]) = sim.begin_between([0, 1]);
        if is_done {
            // Otherwise the bus would bring the outcome.
            sim.run_until_stage(target[0], id, MoveStage::Taking);
            sim.world.network.faults.loss_rate = 1.0;
            sim.run_until_stage(source[0], id, MoveStage::Given);
            sim.world.network.faults.loss_rate = 0.0;
        }
        sim.heal();
        assert_eq!(sim.owning_shard() != before, is_done, "case {case}");
    }
}

#[test]
fn slots_that_have_just_arrived_are_not_offered_until_their_source_has_let_go() {
    let mut sim = MoveSimulation::replicated(1, 1);
    sim.world.network.faults.loss_rate = 1.0;
    let (there, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(0, there, MoveStage::Succeeded);
    let (back, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(1, back, MoveStage::Settling);
    sim.run_for(NODE_TIMEOUT / 4);
    assert_eq!(sim.world.view(1).slot_move(back).unwrap().stage, MoveStage::Settling);
    sim.world.network.faults.loss_rate = 0.0;
    sim.heal();
    assert_eq!(sim.owning_shard(), 0);
}

#[test]
fn a_promoted_replica_does_not_take_back_slots_that_came_and_went_again() {
    let mut sim = MoveSimulation::replicated(1, 1);
    let (there, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(1, there, MoveStage::Taken);
    let taken = sim.world.view(1).move_records();
    sim.heal();
    let (back, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(0, back, MoveStage::Flushing);
    sim.crash(1, true);
    sim.run_until("the bus tells the replica", |it| {
        it.world.view(4).nodes[&it.world.id(0)].slots.contains(Slot::FIRST)
    });
    // The first move is remembered for as long as its source is out of reach.
    sim.change(4, |it| _ = it.primary_open_slots.slot_moves.splice(..0, taken));
    sim.run_until("it is elected", |it| it.world.view(4).me().is_voter());
    sim.heal();
    assert_eq!(sim.owning_shard(), 0);
}

#[test]
fn a_target_that_still_sees_an_earlier_owner_keeps_its_decision_across_a_restart() {
    let mut sim = MoveSimulation::replicated(1, 0);
    let (id, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(1, id, MoveStage::Taking);
    let slots = movable_slots().take(2).collect();
    let earlier = sim.world.id(2);
    sim.world.admin(1, |it| it.assign(&slots, Some(earlier)));
    sim.inject_fault(1, Fault::Restart);
    sim.heal();
    assert_eq!(sim.owning_shard(), 1);
}

#[test]
fn a_target_in_a_minority_does_not_decide_without_its_replica() {
    let mut sim = MoveSimulation::replicated(1, 1);
    let (id, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(1, id, MoveStage::Taking);
    sim.inject_fault(1, Fault::Isolation);
    sim.run_until("it knows", |it| it.world.view(1).is_out_of_touch());
    let voter = sim.world.id(2);
    let replica = sim.world.id(4);
    sim.change(1, |it| it.handle_fail(voter, replica));
    sim.run_for(NODE_TIMEOUT / 4);
    assert_eq!(sim.world.view(1).slot_move(id).unwrap().stage, MoveStage::Taking);
    sim.heal();
}

#[test]
fn a_first_target_that_restarts_empty_is_replaced_by_a_replica_that_knew_of_no_import() {
    let mut sim = MoveSimulation::with_empty_shard(1);
    let (id, _) = sim.begin_between([0, 6]);
    sim.run_until_stage(6, id, MoveStage::Receiving);
    sim.world.save_and_send(6);
    sim.inject_fault(6, Fault::RestartEmpty);
    sim.heal();
    assert_eq!((sim.owning_shard(), sim.shard(6)), (0, vec![7, 6]));
}

#[test]
fn a_promoted_replica_does_not_reopen_slots_that_were_held_against_a_dead_node() {
    let mut sim = MoveSimulation::replicated(1, 1);
    sim.inject_fault(5, Fault::Death);
    sim.begin_between([0, 1]);
    sim.run_until("the move ends", MoveSimulation::is_idle);
    let (back, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(0, back, MoveStage::Flushing);
    sim.inject_fault(1, Fault::Death);
    sim.heal();
    assert_eq!(sim.owning_shard(), 0);
}

#[test]
fn a_source_that_slept_through_the_next_move_yields_to_the_last_owner() {
    let mut sim = MoveSimulation::replicated(1, 0);
    sim.inject_fault(2, Fault::Death);
    sim.begin_between([0, 1]);
    sim.run_until("the move ends", MoveSimulation::is_idle);
    let (back, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(0, back, MoveStage::Flushing);
    sim.crash(1, true);
    sim.start(2, DataState::AppendOnlyFile);
    sim.run_until("it is back", |it| {
        it.world.view(0).peers().all(|node| !node.has_failed() || node.id == it.world.id(1))
    });
    sim.run_until_stage(0, back, MoveStage::Kept);
    let (onward, _) = sim.begin_between([0, 2]);
    sim.run_until_stage(0, onward, MoveStage::Succeeded);
    let epoch = sim.world.view(2).me().epoch;
    sim.heal();
    assert_eq!((sim.owning_shard(), sim.world.view(2).me().epoch), (2, epoch));
}

#[test]
fn two_replicas_that_are_promoted_at_once_do_not_share_out_the_slots() {
    let mut sim = MoveSimulation::replicated(1, 2);
    let (id, _) = sim.begin_between([0, 1]);
    sim.run_until_stage(1, id, MoveStage::Taken);
    for replica in [4, 7] {
        sim.world.sync(replica);
    }
    sim.crash(1, true);
    sim.change(4, |it| it.fail_over(FailoverMode::Takeover)).unwrap();
    let epoch = sim.world.view(4).me().epoch;
    sim.change(7, |it| it.observe_epoch(epoch));
    sim.change(7, |it| it.fail_over(FailoverMode::Takeover)).unwrap();
    sim.heal();
    assert_eq!(sim.shard(1), [7, 1, 4]);
    assert_eq!(sim.world.owner_of(Slot::FIRST), Some(7));
}

#[test]
fn a_late_heartbeat_does_not_split_a_target_that_has_no_slots_yet() {
    let mut sim = MoveSimulation::with_empty_shard(1);
    let (id, _) = sim.begin_between([0, 6]);
    sim.run_until_stage(6, id, MoveStage::Receiving);
    sim.world.sync(7);
    let late = sim.world.view(7).header();
    sim.inject_fault(7, Fault::Promotion(FailoverMode::Coordinated));
    sim.run_until("it follows", |it| it.world.view(6).me().is_replica());
    let link = sim.world.view(6).nodes[&late.sender].outbound.unwrap();
    sim.change(6, |it| it.handle_role_and_claim(link, &late, None));
    assert!(!sim.world.view(6).nodes[&late.sender].is_replica());
    sim.heal();
    assert_eq!(sim.shard(6), [7, 6]);
}
