//! Random key-by-key moves. One seed picks a cluster, its network's faults and 500 moves, several
//! at a time.
//!
//! While the faults last, no node may drop keys or let go of a slot that was moved to it. Once they
//! stop, all must agree on one map, in which each slot belongs to the target of its last move.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::network::NetworkFaults;
use super::{World, for_each_seed, movable_slots};
use crate::cluster::{AdminError, Cluster, NodeId};
use crate::slot::Slot;

const MOVES: usize = 500;

#[test]
fn every_cluster_settles_on_one_map_and_keeps_its_keys() {
    for_each_seed(20, |seed| Run::new(seed).finish());
}

struct Run {
    world: World,
    ids: Vec<NodeId>,
    /// The server on which each slot's last finished move put it.
    owners: BTreeMap<Slot, usize>,
    moves: BTreeMap<Slot, Move>,
    /// The number of new addresses that restarted servers have been given.
    addresses_used: u32,
}

struct Move {
    source: usize,
    target: usize,
    /// The steps that remain, last first.
    steps: Vec<Step>,
}

#[derive(Clone, Copy)]
enum Step {
    Importing,
    Migrating,
    FirstKeys,
    LastKeys,
    /// SETSLOT NODE, sent to this server.
    Tell(usize),
}

impl Run {
    fn new(seed: u64) -> Run {
        let mut world = World::new(seed);
        let size = world.rng.usize(2..=6);
        world.form(size);
        for _ in 0..world.rng.usize(..=2) {
            let empty = world.add_server();
            let member = world.rng.usize(..size);
            world.meet(member, empty);
        }
        world.settle();
        for server in 0..size {
            world.servers[server].keys = world.view(server).me().slots.clone();
        }
        let holder = |slot| world.servers.iter().position(|it| it.keys.contains(slot)).unwrap();
        let owners = movable_slots().map(|slot| (slot, holder(slot))).collect();
        let ids = (0..world.servers.len()).map(|server| world.id(server)).collect();
        world.network.faults = NetworkFaults::random(&mut world.rng);
        Run { world, ids, owners, moves: BTreeMap::new(), addresses_used: 0 }
    }

    fn finish(mut self) {
        let at_once = self.world.rng.usize(2..=8);
        let pace_ms = self.world.rng.u64(2..40);
        let mut begun = 0;
        let mut idle_rounds = 0;
        while begun < MOVES || !self.moves.is_empty() {
            if begun < MOVES && self.moves.len() < at_once {
                begun += usize::from(self.begin_move());
            }
            idle_rounds = if self.advance_a_move() { 0 } else { idle_rounds + 1 };
            assert!(idle_rounds < 100_000, "the moves are stuck");
            self.maybe_disturb();
            let pause = Duration::from_millis(self.world.rng.u64(..pace_ms));
            self.world.run_for(pause);
            self.check_owners();
        }
        self.heal();
        self.world.settle();
        self.check_owners();
        for server in 0..self.ids.len() {
            self.world.check_routes(server);
        }
    }

    fn check_owners(&self) {
        for (slot, &owner) in &self.owners {
            if self.world.is_running(owner) && !self.moves.contains_key(slot) {
                let is_kept = self.world.view(owner).me().slots.contains(*slot);
                assert!(is_kept, "server {owner} lost slot {slot}");
            }
        }
    }

    fn begin_move(&mut self) -> bool {
        let rng = &mut self.world.rng;
        let (&slot, &source) = rng.choice(&self.owners).unwrap();
        let target = rng.usize(..self.ids.len());
        if source == target || self.moves.contains_key(&slot) {
            return false;
        }
        // Only the target has to be told. Tools differ on the rest, and on the order.
        let mut told: Vec<usize> = (0..self.ids.len()).filter(|&it| it != target).collect();
        rng.shuffle(&mut told);
        told.truncate(rng.usize(..=told.len()));
        told.insert(if rng.bool() { 0 } else { rng.usize(..=told.len()) }, target);
        let steps = [Step::Importing, Step::Migrating, Step::FirstKeys, Step::LastKeys];
        let steps = steps.into_iter().chain(told.into_iter().map(Step::Tell)).rev().collect();
        self.moves.insert(slot, Move { source, target, steps });
        true
    }

    fn advance_a_move(&mut self) -> bool {
        let Some((&slot, pending)) = self.world.rng.choice(&self.moves) else { return false };
        let &Move { source, target, .. } = pending;
        let step = *pending.steps.last().unwrap();
        if !self.try_step(slot, source, target, step) {
            return false;
        }
        let steps = &mut self.moves.get_mut(&slot).unwrap().steps;
        steps.pop();
        if steps.is_empty() {
            self.moves.remove(&slot);
            self.owners.insert(slot, target);
        }
        true
    }

    fn try_step(&mut self, slot: Slot, source: usize, target: usize, step: Step) -> bool {
        let source_id = *self.ids[source].as_bytes();
        let target_id = *self.ids[target].as_bytes();
        match step {
            Step::Importing => self.command(target, |it| it.set_importing(slot, &source_id)),
            Step::Migrating => self.command(source, |it| it.set_migrating(slot, &target_id)),
            Step::FirstKeys => self.world.servers[target].keys.insert(slot),
            Step::LastKeys => {
                self.world.servers[source].keys.remove(slot);
                true
            }
            Step::Tell(server) => {
                let has_keys = self.world.servers[server].keys.contains(slot);
                self.command(server, |it| it.set_owner(slot, &target_id, has_keys))
            }
        }
    }

    /// Runs a command on the server, and returns whether it replied OK.
    fn command(
        &mut self,
        server: usize,
        operation: impl FnOnce(&mut Cluster) -> Result<(), AdminError>,
    ) -> bool {
        if !self.world.is_running(server) {
            return false;
        }
        match self.world.admin(server, operation) {
            Ok(()) => true,
            // A former owner that was never told has yet to hear of the last move.
            Err(AdminError::AlreadyOwner(_)) => false,
            Err(refusal) => panic!("server {server} refused a step: {refusal}"),
        }
    }

    fn maybe_disturb(&mut self) {
        let world = &mut self.world;
        let size = self.ids.len();
        let server = world.rng.usize(..size);
        let other = world.rng.usize(..size);
        match (world.rng.usize(..2000), world.is_running(server)) {
            (0..5, true) => world.crash(server),
            (0..100, false) => world.start(server),
            (5..10, _) => {
                world.network.cuts.insert((server, other));
            }
            (10..13, _) => world.network.separate(server, 0..size),
            (13..20, _) => world.network.cuts.clear(),
            (20..60, true) => {
                world.admin(server, Cluster::bump_epoch);
            }
            (60..80, true) => world.check_routes(server),
            // One server alone changes address: two that did so at once could not find each other.
            (80..85, true) if server == 0 => {
                self.addresses_used += 1;
                world.crash(server);
                world.servers[server].ip = Ipv4Addr::from(0x0b00_0000 + self.addresses_used).into();
            }
            _ => {}
        }
    }

    fn heal(&mut self) {
        self.world.network.cuts.clear();
        self.world.network.faults = NetworkFaults::default();
        for server in 0..self.ids.len() {
            if !self.world.is_running(server) {
                self.world.start(server);
            }
        }
    }
}
