//! Random failovers. One seed picks a cluster with replicas, a few faults that come one at a time,
//! and then a *storm* of overlapping faults.
//!
//! A lone fault may strike at any step of a move, and must cost no key. In the storm anything goes,
//! and only what Redis Cluster promises is checked: no primary votes twice in an epoch (`World`
//! sees to that), and once it is over all nodes agree.

use std::time::Duration;

use super::data::Key;
use super::network::NetworkFaults;
use super::{NODE_TIMEOUT, World, for_each_seed, movable_slots};
use crate::cluster::desired_role::DataState;
use crate::cluster::manual_failover::FailoverMode;
use crate::cluster::{Cluster, ClusterConfig};
use crate::slot::Slot;

const LONE_FAULTS: usize = 3;
const STORM_ROUNDS: usize = 60;

#[test]
fn no_primary_votes_twice_and_every_healed_cluster_agrees() {
    for_each_seed(4, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let shards = *rng.choice(&[1, 2, 3, 3, 3, 3, 4, 5]).unwrap();
        let mut world =
            World::replicated(seed, shards, rng.usize(1..=if shards > 3 { 1 } else { 2 }));
        for _ in 0..LONE_FAULTS {
            world.survive_lone_fault(shards);
        }
        world.storm();
        world.heal_and_agree();
    });
}

fn all_keys() -> impl Iterator<Item = Key> {
    movable_slots().flat_map(|slot| [(slot, 0), (slot, 1)])
}

/// The number of steps in a key-by-key move, which come in redis-cli's order.
const MOVE_STEPS: usize = 6;

impl World {
    /// Returns a settled cluster with keys. The primaries come first, then a replica for each in
    /// turn.
    pub(super) fn replicated(seed: u64, shards: usize, replicas_each: usize) -> World {
        let mut world = World::new(seed);
        world.form(shards);
        for _ in 0..shards * replicas_each {
            let server = world.add_server();
            world.meet(server, 0);
        }
        world.settle();
        for server in shards..world.servers.len() {
            let primary = world.id(server % shards);
            world.admin(server, |it| it.replicate(primary.as_bytes(), false)).unwrap();
        }
        for key in all_keys() {
            let owner = world.owner_of(key.0).unwrap();
            world.servers[owner].data.keys.insert(key);
        }
        world.run_for(Cluster::TICK * 2);
        world.settle();
        world
    }

    /// Returns the first running server that claims the slot.
    pub(super) fn owner_of(&self, slot: Slot) -> Option<usize> {
        self.running().find(|&server| self.view(server).me().slots.contains(slot))
    }

    pub(super) fn can_read_all(&self) -> bool {
        self.running().all(|server| all_keys().all(|key| self.can_read(server, key)))
    }

    /// Takes one step of a key-by-key move, and returns whether it was accepted.
    pub(super) fn move_step(
        &mut self,
        slot: Slot,
        source: usize,
        target: usize,
        step: usize,
    ) -> bool {
        if !self.is_running(source) || !self.is_running(target) {
            return false;
        }
        let from = *self.view(source).my_id.as_bytes();
        let to = *self.view(target).my_id.as_bytes();
        let server = if matches!(step, 0 | 4) { target } else { source };
        let has_keys = self.servers[server].data.keys.iter().any(|key| key.0 == slot);
        match step {
            _ if self.view(server).me().is_replica() => false,
            0 => self.admin(server, |it| it.set_importing(slot, &from)).is_ok(),
            1 => self.admin(server, |it| it.set_migrating(slot, &to)).is_ok(),
            2 | 3 => {
                if let Some(key) = self.servers[source].data.keys.take(&(slot, step - 2)) {
                    self.servers[target].data.keys.insert(key);
                }
                true
            }
            _ => self.admin(server, |it| it.set_owner(slot, &to, has_keys)).is_ok(),
        }
    }

    fn pick_move(&mut self) -> Option<(Slot, usize, usize)> {
        let slots: Vec<Slot> = movable_slots().collect();
        let [slot, other] = [(); 2].map(|()| *self.rng.choice(&slots).unwrap());
        let source = self.owner_of(slot)?;
        let target = self.owner_of(other)?;
        (source != target).then_some((slot, source, target))
    }

    fn survive_lone_fault(&mut self, shards: usize) {
        let pending = self.pick_move();
        let steps = self.rng.usize(..=MOVE_STEPS);
        let mut victim = self.owner_of(Slot::FIRST).unwrap();
        if let Some((slot, source, target)) = pending {
            victim = if self.rng.bool() { source } else { target };
            for step in 0..steps {
                assert!(self.move_step(slot, source, target, step));
            }
        }
        for server in 0..self.servers.len() {
            self.sync(server);
        }
        let id = self.view(victim).my_id;
        let is_its_replica = |it: &usize| self.view(*it).me().primary() == Some(id);
        let replicas: Vec<usize> = self.running().filter(is_its_replica).collect();
        let replica = *self.rng.choice(&replicas).unwrap();
        let is_replaced = |world: &World| replicas.iter().any(|&it| world.view(it).me().is_voter());
        let offset = |world: &World, server: usize| world.servers[server].data.data_status.offset;

        // What the victim was saying last may never arrive.
        let crash = |world: &mut World| {
            if world.rng.bool() {
                world.crash(victim);
            } else {
                world.lose_power(victim);
            }
        };
        match self.rng.usize(..4) {
            0 if shards >= 3 => {
                crash(self);
                self.run_until("a replica is elected", is_replaced);
                self.run_until("every key can be read", World::can_read_all);
                self.start(victim);
            }
            1 => {
                crash(self);
                self.start_with(victim, DataState::Empty);
                self.run_until("the empty primary yields", is_replaced);
            }
            2 => {
                self.admin(replica, |it| it.fail_over(FailoverMode::Force)).unwrap();
                self.run_until("the forced failover ends", is_replaced);
            }
            _ => {
                self.admin(replica, |it| it.fail_over(FailoverMode::Coordinated)).unwrap();
                self.run_until("the manual failover ends", is_replaced);
                assert!(offset(self, replica) >= offset(self, victim), "a write was lost");
            }
        }
        self.settle();
        assert!(self.can_read_all(), "a key was lost\n{}", self.describe_servers());
        if let Some((slot, ..)) = pending {
            self.finish_move(slot);
        }
    }

    /// Finishes an interrupted move as an operator would, from what the two sides now show.
    fn finish_move(&mut self, slot: Slot) {
        let source = self.owner_of(slot).unwrap();
        let is_open = |it: &usize| *it != source && self.view(*it).open_slots.contains_key(&slot);
        let Some(target) = self.running().find(is_open) else { return };
        let partner = self.view(target).open_slots[&slot].partner();
        assert_eq!(partner, self.view(source).my_id, "the import names a former owner");
        for step in 1..MOVE_STEPS {
            assert!(self.move_step(slot, source, target, step));
        }
        self.settle();
        assert!(self.can_read_all(), "a key was lost\n{}", self.describe_servers());
    }

    fn storm(&mut self) {
        self.network.faults = NetworkFaults::random(&mut self.rng);
        self.config =
            ClusterConfig { allow_replica_migration: self.rng.bool(), ..self.config.clone() };
        let size = self.servers.len();
        let pace_ms = self.rng.u64(50..800);
        let mut pending = None;
        for _ in 0..STORM_ROUNDS {
            pending = match pending {
                None => self.pick_move().map(|it| (it, 0)),
                Some((it @ (slot, source, target), step)) => {
                    let goes_on = self.move_step(slot, source, target, step);
                    (goes_on && step + 1 < MOVE_STEPS).then_some((it, step + 1))
                }
            };
            let server = self.rng.usize(..size);
            let other = self.rng.usize(..size);
            let fail_over =
                |world: &mut World, how| drop(world.admin(server, |it| it.fail_over(how)));
            match (self.rng.usize(..40), self.is_running(server)) {
                (0..20, false) => self.start_with_anything(server),
                (0..4, true) => self.crash(server),
                (4..6, true) => self.lose_power(server),
                (6..9, true) => fail_over(self, FailoverMode::Coordinated),
                (9..11, true) => fail_over(self, FailoverMode::Force),
                (11, true) => fail_over(self, FailoverMode::Takeover),
                (12, true) => self.admin(server, Cluster::refuse_empty_primary),
                (13, true) => drop(self.admin(server, Cluster::bump_epoch)),
                (14, true) => {
                    let primary = self.id(other);
                    drop(self.admin(server, |it| it.replicate(primary.as_bytes(), false)));
                }
                (15..20, true) => self.check_routes(server),
                (20..23, _) => drop(self.network.cuts.insert((server, other))),
                (23..25, _) => self.network.separate(server, 0..size),
                (25..28, _) => self.network.cuts.clear(),
                _ => {}
            }
            let pause = Duration::from_millis(self.rng.u64(..pace_ms));
            self.run_for(pause);
        }
    }

    fn start_with_anything(&mut self, server: usize) {
        let data = *self
            .rng
            .choice(&[DataState::Empty, DataState::Snapshot, DataState::AppendOnlyFile])
            .unwrap();
        if data == DataState::Snapshot {
            let offset = &mut self.servers[server].data.data_status.offset;
            *offset = self.rng.u64(..=*offset);
        }
        self.start_with(server, data);
    }

    fn heal_and_agree(&mut self) {
        self.network.cuts.clear();
        self.network.faults = NetworkFaults::default();
        for server in 0..self.servers.len() {
            if !self.is_running(server) {
                self.start_with_anything(server);
            }
        }
        // A failover loses whatever the replica had not received, and that may be a whole move. The
        // slot is then left without an owner, for `redis-cli --cluster fix`.
        self.run_for(NODE_TIMEOUT * 3);
        for slot in movable_slots() {
            if self.owner_of(slot).is_none() {
                let owner = self.running().find(|&it| self.view(it).me().is_voter()).unwrap();
                let id = self.id(owner);
                self.admin(owner, |it| it.set_owner(slot, id.as_bytes(), false)).unwrap();
            }
        }
        self.settle();
        for server in self.running() {
            self.check_routes(server);
        }
    }
}
