//! Random reads of copies. One seed picks a cluster, and moves and faults of every kind but those
//! that the manual excepts.

use std::panic;

use super::copies::Flaw;
use super::mover::Moving;
use super::network::Weather;
use super::transfers::Fault;
use super::{NODE_TIMEOUT, busy_slots, for_each_seed};
use crate::cluster::Failover;
use crate::cluster::desired_role::Data;
use crate::slot::SlotSet;

const ROUNDS: usize = 30;

#[test]
fn no_copy_is_stale_through_moves_failovers_pauses_and_partitions() {
    for_each_seed(6, |seed| run(seed, None));
}

#[test]
fn the_check_notices_a_broken_rule() {
    for flaw in [Flaw::NoRecall, Flaw::NoTenure] {
        let is_stale = |seed| {
            let panic = panic::catch_unwind(|| run(seed, Some(flaw))).err();
            panic.is_some_and(|it| it.downcast::<String>().is_ok_and(|it| it.starts_with("stale")))
        };
        assert!((0..50).any(is_stale));
    }
}

fn run(seed: u64, flaw: Option<Flaw>) {
    let mut moving = Moving::replicated(seed, 1 + seed as usize % 2);
    let slots: SlotSet = busy_slots().take(2).collect();
    let mut rng = moving.world.rng.fork();
    // Even a primary that has been replaced takes writes, until it hears.
    moving.referee.is_strict = false;
    moving.world.copies.flaw = flaw;
    moving.copied = Some(slots.clone());
    moving.pace_ms = 20;
    let size = moving.world.servers.len();
    for _ in 0..ROUNDS {
        let weather = Weather::random(&mut rng);
        moving.world.network.weather = if rng.u8(..3) == 0 { weather } else { Weather::default() };
        let slot = slots.iter().nth(rng.usize(..2)).unwrap();
        let mut owner = moving.world.owner_of(slot);
        if owner.is_some() && rng.u8(..4) == 0 {
            owner = None;
        }
        let server = owner.unwrap_or(rng.usize(..size));
        let other = rng.usize(..size);
        let span = NODE_TIMEOUT.mul_f64(rng.f64() * 2.0);
        match (rng.u8(..12), moving.world.is_running(server)) {
            (_, false) => moving.start(server, Data::Logged),
            (0..2, _) => _ = moving.begin(&slot.into(), server, other),
            (2, _) => moving.crash(server, rng.bool()),
            (3, _) => moving.strike(server, Fault::Restart),
            (4, _) if moving.world.is_running(other) => {
                _ = moving.change(other, |it| it.fail_over(Failover::Orderly));
            }
            (5..7, _) => moving.world.pause(server, span),
            (7, _) => moving.world.network.separate(server, (0..size).filter(|_| rng.u8(..4) > 0)),
            (8, _) => moving.world.network.cuts.extend((0..size).map(|it| (it, server))),
            (9, _) => moving.world.network.cuts.extend((0..size).map(|it| (server, it))),
            _ => {}
        }
        moving.run_for(NODE_TIMEOUT.mul_f64(rng.f64() * 1.5));
        if rng.u8(..3) > 0 {
            moving.world.network.cuts.clear();
        }
    }
    moving.world.network.weather = Weather::default();
    moving.world.network.cuts.clear();
    for server in (0..size).filter(|&it| !moving.world.is_running(it)).collect::<Vec<_>>() {
        moving.start(server, Data::Logged);
    }
    let all: Vec<_> = (0..size).collect();
    moving.run_until("one map", |it| it.is_idle() && it.world.agree(&all));
    let leased_reads = moving.world.copies.leased_reads;
    moving.run_until("leases are granted again", |it| {
        it.world.copies.leased_reads > leased_reads + 100
    });
}
