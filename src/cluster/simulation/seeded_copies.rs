//! Random reads of copies. One seed picks a cluster, and moves and faults of every kind but those
//! that the manual excepts.

use std::panic;

use super::copies::InjectedBug;
use super::mover::MoveSimulation;
use super::network::NetworkFaults;
use super::slot_moves::Fault;
use super::{NODE_TIMEOUT, for_each_seed, movable_slots};
use crate::cluster::desired_role::DataState;
use crate::cluster::manual_failover::FailoverMode;
use crate::slot::SlotSet;

const ROUNDS: usize = 30;

#[test]
fn no_copy_is_stale_through_moves_failovers_pauses_and_partitions() {
    for_each_seed(6, |seed| run(seed, None));
}

#[test]
fn the_check_notices_a_broken_rule() {
    for bug in [InjectedBug::NoRecall, InjectedBug::NoLeaderLease] {
        let is_stale = |seed| {
            let panic = panic::catch_unwind(|| run(seed, Some(bug))).err();
            panic.is_some_and(|it| it.downcast::<String>().is_ok_and(|it| it.starts_with("stale")))
        };
        assert!((0..50).any(is_stale));
    }
}

fn run(seed: u64, bug: Option<InjectedBug>) {
    let mut sim = MoveSimulation::replicated(seed, 1 + seed as usize % 2);
    let slots: SlotSet = movable_slots().take(2).collect();
    let mut rng = sim.world.rng.fork();
    // Even a primary that has been replaced takes writes, until it hears.
    sim.checker.is_strict = false;
    sim.world.copies.bug = bug;
    sim.copied = Some(slots.clone());
    sim.pace_ms = 20;
    let size = sim.world.servers.len();
    for _ in 0..ROUNDS {
        let faults = NetworkFaults::random(&mut rng);
        sim.world.network.faults = if rng.u8(..3) == 0 { faults } else { NetworkFaults::default() };
        let slot = slots.iter().nth(rng.usize(..2)).unwrap();
        let mut owner = sim.world.owner_of(slot);
        if owner.is_some() && rng.u8(..4) == 0 {
            owner = None;
        }
        let server = owner.unwrap_or(rng.usize(..size));
        let other = rng.usize(..size);
        let span = NODE_TIMEOUT.mul_f64(rng.f64() * 2.0);
        match (rng.u8(..12), sim.world.is_running(server)) {
            (_, false) => sim.start(server, DataState::AppendOnlyFile),
            (0..2, _) => _ = sim.begin(&slot.into(), server, other),
            (2, _) => sim.crash(server, rng.bool()),
            (3, _) => sim.inject_fault(server, Fault::Restart),
            (4, _) if sim.world.is_running(other) => {
                _ = sim.change(other, |it| it.fail_over(FailoverMode::Coordinated));
            }
            (5..7, _) => sim.world.pause(server, span),
            (7, _) => sim.world.network.separate(server, (0..size).filter(|_| rng.u8(..4) > 0)),
            (8, _) => sim.world.network.cuts.extend((0..size).map(|it| (it, server))),
            (9, _) => sim.world.network.cuts.extend((0..size).map(|it| (server, it))),
            _ => {}
        }
        sim.run_for(NODE_TIMEOUT.mul_f64(rng.f64() * 1.5));
        if rng.u8(..3) > 0 {
            sim.world.network.cuts.clear();
        }
    }
    sim.world.network.faults = NetworkFaults::default();
    sim.world.network.cuts.clear();
    for server in (0..size).filter(|&it| !sim.world.is_running(it)).collect::<Vec<_>>() {
        sim.start(server, DataState::AppendOnlyFile);
    }
    let all: Vec<_> = (0..size).collect();
    sim.run_until("one map", |it| it.is_idle() && it.world.agree(&all));
    let leased_reads = sim.world.copies.leased_reads;
    sim.run_until("leases are granted again", |it| {
        it.world.copies.leased_reads > leased_reads + 100
    });
}
