//! Random whole-slot moves. One seed picks a cluster, moves that follow closely on each other, and
//! faults.

use std::time::Duration;

use super::mover::MoveSimulation;
use super::network::NetworkFaults;
use super::slot_moves::Fault;
use super::{for_each_seed, movable_slots};
use crate::cluster::desired_role::DataState;
use crate::cluster::manual_failover::FailoverMode;
use crate::slot::SlotSet;

const LONE_FAULTS: usize = 6;
const STORM_ROUNDS: usize = 40;

#[test]
fn a_lone_fault_adds_no_writer_and_loses_no_key() {
    for_each_seed(10, |seed| {
        let mut sim = MoveSimulation::random(seed);
        for _ in 0..LONE_FAULTS {
            sim.pace_ms = *sim.world.rng.choice(&[1, 4, 20]).unwrap();
            // A bus that delivers nothing leaves the most records of moves behind.
            sim.world.network.faults.loss_rate = *sim.world.rng.choice(&[0.0, 0.5, 1.0]).unwrap();
            let mut busy = Vec::new();
            for _ in 0..sim.world.rng.usize(1..5) {
                busy = sim.begin_any().unwrap_or(busy);
                let steps = sim.world.rng.usize(..24);
                sim.take_steps(steps);
            }
            sim.world.network.faults = NetworkFaults::default();
            if let Some(victim) = sim.world.rng.choice(busy) {
                let fault = sim.pick_fault(victim);
                eprintln!("{fault:?} of server {victim}");
                sim.inject_fault(victim, fault);
            }
            sim.heal();
        }
    });
}

#[test]
fn crashes_and_lost_messages_add_no_writer_and_lose_no_key() {
    for_each_seed(10, |seed| MoveSimulation::random(seed).storm(false));
}

#[test]
fn every_move_ends_after_a_storm() {
    for_each_seed(10, |seed| MoveSimulation::random(seed).storm(true));
}

impl MoveSimulation {
    fn random(seed: u64) -> MoveSimulation {
        match seed % 5 {
            0 | 3 => MoveSimulation::with_empty_shard(seed),
            1 => MoveSimulation::replicated(seed, 1),
            2 => MoveSimulation::replicated(seed, 2),
            _ => MoveSimulation::replicated(seed, 0),
        }
    }

    /// Begins a random move, and returns the members of both its shards.
    fn begin_any(&mut self) -> Option<Vec<usize>> {
        let (first, count) = *self.world.rng.choice(&[(0, 1), (1, 1), (0, 2), (0, 2)]).unwrap();
        let slots: SlotSet = movable_slots().skip(first).take(count).collect();
        let source = self.world.owner_of(slots.iter().next()?)?;
        let is_target = |&it: &usize| it != source && !self.world.view(it).me().is_replica();
        let targets: Vec<_> = self.world.running().filter(is_target).collect();
        let target = self.world.rng.choice(targets)?;
        self.begin(&slots, source, target)?;
        Some([source, target].map(|it| self.shard(self.checker.shard_of(it))).concat())
    }

    fn pick_fault(&mut self, victim: usize) -> Fault {
        let mut candidates = vec![Fault::Restart, Fault::Death, Fault::Isolation];
        if self.world.view(victim).me().is_replica() {
            candidates
                .extend([FailoverMode::Coordinated, FailoverMode::Force].map(Fault::Promotion));
        } else if self.world.view(victim).replicas_of(self.world.id(victim)).next().is_some() {
            candidates.push(Fault::RestartEmpty);
        }
        self.world.rng.choice(candidates).unwrap()
    }

    fn storm(&mut self, has_partitions: bool) {
        let mut rng = self.world.rng.fork();
        let size = self.world.servers.len();
        let loss_rate = rng.f64() * 0.1;
        self.is_lost = Box::new({
            let mut rng = rng.fork();
            move |_| rng.f64() < loss_rate
        });
        let faults = NetworkFaults::random(&mut rng);
        self.world.network.faults = NetworkFaults {
            max_delay_ms: faults.max_delay_ms.min(if has_partitions { 3000 } else { 300 }),
            ..faults
        };
        self.checker.is_strict = !has_partitions;
        self.pace_ms = rng.u64(4..30);
        for _ in 0..STORM_ROUNDS {
            self.begin_any();
            self.run_for(Duration::from_millis(rng.u64(..800)));
            let server = rng.usize(..size);
            match (rng.usize(..20), self.world.is_running(server)) {
                (_, false) => self.start(server, DataState::AppendOnlyFile),
                (0..2, _) => self.crash(server, rng.bool()),
                (2..6, _) => self.inject_fault(server, Fault::Restart),
                (6, _) => _ = self.change(server, |it| it.cancel_exports(|_| true)),
                (7, _) => _ = self.change(server, |it| it.bump_epoch()),
                (8..10, _) => _ = self.change(server, |it| it.fail_over(FailoverMode::Coordinated)),
                (18, _) => _ = self.change(server, |it| it.fail_over(FailoverMode::Force)),
                (10..12, _) if has_partitions => self.world.network.separate(server, 0..size),
                (12..14, _) if has_partitions => {
                    _ = self.world.network.cuts.insert((server, rng.usize(..size)))
                }
                (14..18, _) => self.world.network.cuts.clear(),
                _ => {}
            }
        }
        self.world.network.faults = NetworkFaults::default();
        self.is_lost = Box::new(|_| false);
        self.heal();
    }
}
