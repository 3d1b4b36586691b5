//! Random whole-slot moves. One seed picks a cluster, moves that follow closely on each other, and
//! faults.

use std::time::Duration;

use super::mover::Moving;
use super::network::Weather;
use super::transfers::Fault;
use super::{busy_slots, for_each_seed};
use crate::cluster::Failover;
use crate::cluster::desired_role::Data;
use crate::slot::SlotSet;

const LONE_FAULTS: usize = 6;
const STORM_ROUNDS: usize = 40;

#[test]
fn a_lone_fault_adds_no_writer_and_loses_no_key() {
    for_each_seed(10, |seed| {
        let mut moving = Moving::random(seed);
        for _ in 0..LONE_FAULTS {
            moving.pace_ms = *moving.world.rng.choice(&[1, 4, 20]).unwrap();
            // A bus that delivers nothing leaves the most records of moves behind.
            moving.world.network.weather.loss_rate =
                *moving.world.rng.choice(&[0.0, 0.5, 1.0]).unwrap();
            let mut busy = Vec::new();
            for _ in 0..moving.world.rng.usize(1..5) {
                busy = moving.begin_any().unwrap_or(busy);
                let steps = moving.world.rng.usize(..24);
                moving.take_steps(steps);
            }
            moving.world.network.weather = Weather::default();
            if let Some(victim) = moving.world.rng.choice(busy) {
                let fault = moving.pick_fault(victim);
                eprintln!("{fault:?} of server {victim}");
                moving.strike(victim, fault);
            }
            moving.heal();
        }
    });
}

#[test]
fn crashes_and_lost_messages_add_no_writer_and_lose_no_key() {
    for_each_seed(10, |seed| Moving::random(seed).storm(false));
}

#[test]
fn every_move_ends_after_a_storm() {
    for_each_seed(10, |seed| Moving::random(seed).storm(true));
}

impl Moving {
    fn random(seed: u64) -> Moving {
        match seed % 5 {
            0 | 3 => Moving::with_empty_shard(seed),
            1 => Moving::replicated(seed, 1),
            2 => Moving::replicated(seed, 2),
            _ => Moving::replicated(seed, 0),
        }
    }

    /// Begins a random move, and returns the members of both its shards.
    fn begin_any(&mut self) -> Option<Vec<usize>> {
        let (first, count) = *self.world.rng.choice(&[(0, 1), (1, 1), (0, 2), (0, 2)]).unwrap();
        let slots: SlotSet = busy_slots().skip(first).take(count).collect();
        let source = self.world.owner_of(slots.iter().next()?)?;
        let is_target = |&it: &usize| it != source && !self.world.view(it).me().is_replica();
        let targets: Vec<_> = self.world.running().filter(is_target).collect();
        let target = self.world.rng.choice(targets)?;
        self.begin(&slots, source, target)?;
        Some([source, target].map(|it| self.shard(self.referee.shard_of(it))).concat())
    }

    fn pick_fault(&mut self, victim: usize) -> Fault {
        let mut faults = vec![Fault::Restart, Fault::Death, Fault::Isolation];
        if self.world.view(victim).me().is_replica() {
            faults.extend([Failover::Orderly, Failover::Force].map(Fault::Promotion));
        } else if self.world.view(victim).replicas_of(self.world.id(victim)).next().is_some() {
            faults.push(Fault::RestartEmpty);
        }
        self.world.rng.choice(faults).unwrap()
    }

    fn storm(&mut self, has_partitions: bool) {
        let mut rng = self.world.rng.fork();
        let size = self.world.servers.len();
        let loss_rate = rng.f64() * 0.1;
        self.is_lost = Box::new({
            let mut rng = rng.fork();
            move |_| rng.f64() < loss_rate
        });
        let weather = Weather::random(&mut rng);
        self.world.network.weather = Weather {
            max_delay_ms: weather.max_delay_ms.min(if has_partitions { 3000 } else { 300 }),
            ..weather
        };
        self.referee.is_strict = !has_partitions;
        self.pace_ms = rng.u64(4..30);
        for _ in 0..STORM_ROUNDS {
            self.begin_any();
            self.run_for(Duration::from_millis(rng.u64(..800)));
            let server = rng.usize(..size);
            match (rng.usize(..20), self.world.is_running(server)) {
                (_, false) => self.start(server, Data::Logged),
                (0..2, _) => self.crash(server, rng.bool()),
                (2..6, _) => self.strike(server, Fault::Restart),
                (6, _) => _ = self.change(server, |it| it.cancel_exports(|_| true)),
                (7, _) => _ = self.change(server, |it| it.bump_epoch()),
                (8..10, _) => _ = self.change(server, |it| it.fail_over(Failover::Orderly)),
                (18, _) => _ = self.change(server, |it| it.fail_over(Failover::Force)),
                (10..12, _) if has_partitions => self.world.network.separate(server, 0..size),
                (12..14, _) if has_partitions => {
                    _ = self.world.network.cuts.insert((server, rng.usize(..size)))
                }
                (14..18, _) => self.world.network.cuts.clear(),
                _ => {}
            }
        }
        self.world.network.weather = Weather::default();
        self.is_lost = Box::new(|_| false);
        self.heal();
    }
}
