//! Tests of whole-slot moves: each message lost, each node failed at each step, and scripted
//! scenarios.

use std::time::Duration;

use super::mover::{Moving, Word};
use super::{NODE_TIMEOUT, World, busy_slots, for_each_seed};
use crate::cluster::desired_role::Data;
use crate::cluster::{Failover, Stage, TransferId};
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
    Promotion(Failover),
}

impl Moving {
    /// Returns a cluster of three shards. The checks cover the first two busy slots, which server 0
    /// has.
    pub(super) fn replicated(seed: u64, replicas_each: usize) -> Moving {
        Moving::new(World::replicated(seed, 3, replicas_each), busy_slots().take(2).collect())
    }

    /// Returns a cluster with a fourth shard, which has a replica and no slots: servers 6 and 7.
    pub(super) fn with_empty_shard(seed: u64) -> Moving {
        let mut world = World::replicated(seed, 3, 1);
        let [primary, replica] = [(); 2].map(|()| world.add_server());
        for server in [primary, replica] {
            world.meet(server, 0);
        }
        world.settle();
        let id = world.id(primary);
        world.admin(replica, |it| it.replicate(id.as_bytes(), false)).unwrap();
        world.settle();
        Moving::new(world, busy_slots().take(2).collect())
    }

    #[track_caller]
    pub(super) fn run_until(&mut self, what: &str, holds: impl Fn(&Moving) -> bool) {
        let end = self.world.now + NODE_TIMEOUT * 20;
        let mut checked_at = None;
        while checked_at.replace(self.world.now) == Some(self.world.now) || !holds(self) {
            assert!(self.world.now < end, "never happened: {what}\n{}", self.world.files());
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
                self.start(server, Data::Logged);
            }
        }
        self.run_until("the moves end", Moving::is_idle);
        let pace_ms = std::mem::replace(&mut self.pace_ms, 40);
        self.run_until("one map", |it| {
            it.is_idle() && it.world.agree(&all) && it.world.are_replicas_synced()
        });
        self.pace_ms = pace_ms;
        for &server in all.iter() {
            self.world.sync(server);
        }
        self.referee.check_ending(&self.world);
    }

    pub(super) fn start(&mut self, server: usize, data: Data) {
        self.referee.watch(&mut self.world);
        self.world.start_with(server, data);
        self.referee.watch(&mut self.world);
    }

    /// Returns the primary of a shard, and then its replicas.
    pub(super) fn shard(&self, shard: usize) -> Vec<usize> {
        let mut servers: Vec<_> =
            self.world.running().filter(|&it| self.referee.shard_of(it) == shard).collect();
        servers.sort_by_key(|&it| self.world.view(it).me().is_replica());
        servers
    }

    fn owning_shard(&self) -> usize {
        self.referee.shard_of(self.world.owner_of(Slot::FIRST).unwrap())
    }

    /// Begins to move the watched slots from one of the two shards to the other. Returns the
    /// source's shard and the target's.
    fn begin_between(&mut self, mut shards: [usize; 2]) -> (TransferId, [Vec<usize>; 2]) {
        shards.sort_by_key(|&shard| shard != self.owning_shard());
        let [source, target] = shards.map(|shard| self.shard(shard));
        let slots: SlotSet = busy_slots().take(2).collect();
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

    pub(super) fn strike(&mut self, victim: usize, fault: Fault) {
        let loses_power = self.world.rng.bool();
        let id = self.world.id(victim);
        let shard = self.shard(self.referee.shard_of(victim));
        match fault {
            Fault::Restart | Fault::RestartEmpty => {
                self.crash(victim, loses_power);
                self.start(
                    victim,
                    if fault == Fault::Restart { Data::Logged } else { Data::Empty },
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
                    it.world.view(other).live_transfers().iter().all(|it| it.stage == Stage::Kept)
                })
            });
        }
    }

    #[track_caller]
    fn run_until_stage(&mut self, server: usize, id: TransferId, stage: Stage) {
        let end = self.world.now + NODE_TIMEOUT * 20;
        while self.world.view(server).transfer(id).is_none_or(|it| it.stage != stage) {
            assert!(self.world.now < end, "never {stage:?}\n{}", self.world.files());
            self.step();
        }
    }
}

/// Injects the fault into each of these members of the source's shard, and of the target's, after
/// each step of a move.
fn strike_at_each_step(seed: u64, replicas: usize, members: &[usize], fault: Fault) {
    for (side, &member) in (0..2).flat_map(|side| members.iter().map(move |it| (side, it))) {
        let mut moving = Moving::replicated(seed, replicas);
        moving.pace_ms = [4, 1, 20][seed as usize % 3];
        let mut outcomes = [0, 0];
        for step in 0.. {
            let before = moving.owning_shard();
            let (_, shards) = moving.begin_between([0, 1]);
            if !moving.take_steps(step) {
                break;
            }
            eprintln!("{fault:?} of server {} after step {step}", shards[side][member]);
            moving.strike(shards[side][member], fault);
            moving.heal();
            outcomes[usize::from(moving.owning_shard() != before)] += 1;
        }
        assert!(
            outcomes[1] > 0 && (outcomes[0] > 0 || member > 0),
            "undone and done: {outcomes:?}"
        );
    }
}

#[test]
fn a_move_survives_a_restart_of_either_side_at_each_step() {
    for_each_seed(1, |seed| strike_at_each_step(seed, 0, &[0], Fault::Restart));
}

#[test]
fn a_move_survives_a_restart_of_any_primary_or_replica_at_each_step() {
    for_each_seed(1, |seed| strike_at_each_step(seed, 1, &[0, 1], Fault::Restart));
}

#[test]
fn a_move_survives_a_primary_that_restarts_empty_at_each_step() {
    for_each_seed(1, |seed| strike_at_each_step(seed, 1, &[0], Fault::RestartEmpty));
}

#[test]
fn a_move_survives_the_death_of_any_primary_or_replica_at_each_step() {
    for_each_seed(1, |seed| strike_at_each_step(seed, 1, &[0, 1], Fault::Death));
}

#[test]
fn a_move_survives_a_manual_failover_at_each_step() {
    for_each_seed(1, |seed| {
        for how in [Failover::Orderly, Failover::Force] {
            strike_at_each_step(seed, 1, &[1], Fault::Promotion(how));
        }
    });
}

#[test]
fn a_move_survives_the_loss_of_each_message() {
    type Test = fn(&Word) -> bool;
    let verdict: Test = |it| matches!(it, Word::Verdict(_));
    let hangup: Test = |it| matches!(it, Word::Hangup);
    let offer: Test = |it| matches!(it, Word::Offer(_));
    let question: Test = |it| matches!(it, Word::Question(_));
    let answer: Test = |it| matches!(it, Word::Answer(_));
    let cases: [(&[Test], bool); 11] = [
        (&[|it| matches!(it, Word::Import(_))], false),
        (&[|it| matches!(it, Word::Accepted)], false),
        (&[|it| matches!(it, Word::Keys(_))], false),
        (&[|it| matches!(it, Word::Ready)], false),
        (&[|it| matches!(it, Word::Ready), hangup], false),
        (&[offer], false),
        (&[offer, hangup, question], false),
        (&[offer, answer], false),
        (&[verdict], true),
        (&[verdict, question], true),
        (&[verdict, answer], true),
    ];
    let mut moving = Moving::replicated(1, 1);
    moving.pace_ms = 20;
    for (case, (losses, is_done)) in cases.into_iter().enumerate() {
        let mut losses = losses.to_vec();
        moving.is_lost = Box::new(move |word| {
            let Some(index) = losses.iter().position(|matches| matches(word)) else { return false };
            losses.remove(index);
            true
        });
        let before = moving.owning_shard();
        let (id, [source, target]) = moving.begin_between([0, 1]);
        if is_done {
            // Otherwise the bus would bring the outcome.
            moving.run_until_stage(target[0], id, Stage::Taking);
            moving.world.network.weather.loss_rate = 1.0;
            moving.run_until_stage(source[0], id, Stage::Given);
            moving.world.network.weather.loss_rate = 0.0;
        }
        moving.heal();
        assert_eq!(moving.owning_shard() != before, is_done, "case {case}");
    }
}

#[test]
fn slots_that_have_just_arrived_are_not_offered_until_their_source_has_let_go() {
    let mut moving = Moving::replicated(1, 1);
    moving.world.network.weather.loss_rate = 1.0;
    let (there, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(0, there, Stage::Succeeded);
    let (back, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(1, back, Stage::Settling);
    moving.run_for(NODE_TIMEOUT / 4);
    assert_eq!(moving.world.view(1).transfer(back).unwrap().stage, Stage::Settling);
    moving.world.network.weather.loss_rate = 0.0;
    moving.heal();
    assert_eq!(moving.owning_shard(), 0);
}

#[test]
fn a_promoted_replica_does_not_take_back_slots_that_came_and_went_again() {
    let mut moving = Moving::replicated(1, 1);
    let (there, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(1, there, Stage::Taken);
    let taken = moving.world.view(1).marked_transfers();
    moving.heal();
    let (back, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(0, back, Stage::Flushing);
    moving.crash(1, true);
    moving.run_until("the bus tells the replica", |it| {
        it.world.view(4).nodes[&it.world.id(0)].slots.contains(Slot::FIRST)
    });
    // The first move is remembered for as long as its source is out of reach.
    moving.change(4, |it| _ = it.inherited.transfers.splice(..0, taken));
    moving.run_until("it is elected", |it| it.world.view(4).me().has_vote());
    moving.heal();
    assert_eq!(moving.owning_shard(), 0);
}

#[test]
fn a_target_that_still_sees_an_earlier_owner_keeps_its_decision_across_a_restart() {
    let mut moving = Moving::replicated(1, 0);
    let (id, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(1, id, Stage::Taking);
    let slots = busy_slots().take(2).collect();
    let earlier = moving.world.id(2);
    moving.world.admin(1, |it| it.assign(&slots, Some(earlier)));
    moving.strike(1, Fault::Restart);
    moving.heal();
    assert_eq!(moving.owning_shard(), 1);
}

#[test]
fn a_target_in_a_minority_does_not_decide_without_its_replica() {
    let mut moving = Moving::replicated(1, 1);
    let (id, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(1, id, Stage::Taking);
    moving.strike(1, Fault::Isolation);
    moving.run_until("it knows", |it| it.world.view(1).is_out_of_touch());
    let voter = moving.world.id(2);
    let replica = moving.world.id(4);
    moving.change(1, |it| it.hear_failure(voter, replica));
    moving.run_for(NODE_TIMEOUT / 4);
    assert_eq!(moving.world.view(1).transfer(id).unwrap().stage, Stage::Taking);
    moving.heal();
}

#[test]
fn a_first_target_that_restarts_empty_is_replaced_by_a_replica_that_knew_of_no_import() {
    let mut moving = Moving::with_empty_shard(1);
    let (id, _) = moving.begin_between([0, 6]);
    moving.run_until_stage(6, id, Stage::Receiving);
    moving.world.save_and_send(6);
    moving.strike(6, Fault::RestartEmpty);
    moving.heal();
    assert_eq!((moving.owning_shard(), moving.shard(6)), (0, vec![7, 6]));
}

#[test]
fn a_promoted_replica_does_not_reopen_slots_that_were_held_against_a_dead_node() {
    let mut moving = Moving::replicated(1, 1);
    moving.strike(5, Fault::Death);
    moving.begin_between([0, 1]);
    moving.run_until("the move ends", Moving::is_idle);
    let (back, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(0, back, Stage::Flushing);
    moving.strike(1, Fault::Death);
    moving.heal();
    assert_eq!(moving.owning_shard(), 0);
}

#[test]
fn a_source_that_slept_through_the_next_move_yields_to_the_last_owner() {
    let mut moving = Moving::replicated(1, 0);
    moving.strike(2, Fault::Death);
    moving.begin_between([0, 1]);
    moving.run_until("the move ends", Moving::is_idle);
    let (back, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(0, back, Stage::Flushing);
    moving.crash(1, true);
    moving.start(2, Data::Logged);
    moving.run_until("it is back", |it| {
        it.world.view(0).peers().all(|node| !node.has_failed() || node.id == it.world.id(1))
    });
    moving.run_until_stage(0, back, Stage::Kept);
    let (onward, _) = moving.begin_between([0, 2]);
    moving.run_until_stage(0, onward, Stage::Succeeded);
    let epoch = moving.world.view(2).me().epoch;
    moving.heal();
    assert_eq!((moving.owning_shard(), moving.world.view(2).me().epoch), (2, epoch));
}

#[test]
fn two_replicas_that_are_promoted_at_once_do_not_share_out_the_slots() {
    let mut moving = Moving::replicated(1, 2);
    let (id, _) = moving.begin_between([0, 1]);
    moving.run_until_stage(1, id, Stage::Taken);
    for replica in [4, 7] {
        moving.world.sync(replica);
    }
    moving.crash(1, true);
    moving.change(4, |it| it.fail_over(Failover::Takeover)).unwrap();
    let epoch = moving.world.view(4).me().epoch;
    moving.change(7, |it| it.observe_epoch(epoch));
    moving.change(7, |it| it.fail_over(Failover::Takeover)).unwrap();
    moving.heal();
    assert_eq!(moving.shard(1), [7, 1, 4]);
    assert_eq!(moving.world.owner_of(Slot::FIRST), Some(7));
}

#[test]
fn a_late_heartbeat_does_not_split_a_target_that_has_no_slots_yet() {
    let mut moving = Moving::with_empty_shard(1);
    let (id, _) = moving.begin_between([0, 6]);
    moving.run_until_stage(6, id, Stage::Receiving);
    moving.world.sync(7);
    let late = moving.world.view(7).header();
    moving.strike(7, Fault::Promotion(Failover::Orderly));
    moving.run_until("it follows", |it| it.world.view(6).me().is_replica());
    let link = moving.world.view(6).nodes[&late.sender].outbound.unwrap();
    moving.change(6, |it| it.hear_standing(link, &late, None));
    assert!(!moving.world.view(6).nodes[&late.sender].is_replica());
    moving.heal();
    assert_eq!(moving.shard(6), [7, 6]);
}
