//! The safety check for whole-slot moves. It writes to some slots, and checks after every event
//! that each has at most one writer, and that this writer has every acknowledged key.
//!
//! It excuses only what any failover costs: the writes that a promoted replica never got from its
//! own shard, and what the replaced primary does until it hears.

use std::collections::BTreeSet;

use super::data::Key;
use super::{IS_TRACED, Server, World};
use crate::cluster::names::NodeId;
use crate::cluster::slot_move::MoveCheckpoint;
use crate::cluster::view::Route;
use crate::slot::{Slot, SlotSet};

pub struct SafetyChecker {
    slots: Vec<Slot>,
    states: Vec<ServerState>,
    /// The keys whose writes were acknowledged.
    acknowledged: BTreeSet<Key>,
    writes: usize,
    /// Whether the checks apply. They stop once a replica that a move did not wait for may have
    /// been promoted.
    pub is_strict: bool,
}

#[derive(Default)]
struct ServerState {
    shard: usize,
    is_primary: bool,
    is_replica: bool,
    is_replaced: bool,
    /// Whether a move went on without it, and it has not synced since.
    is_left_out: bool,
    /// The keys that its shard has acknowledged, and that have not reached it.
    missing_keys: Vec<Key>,
    traced: MoveCheckpoint,
}

impl SafetyChecker {
    pub fn new(world: &World, slots: SlotSet) -> SafetyChecker {
        let state = |server| {
            let view = world.view(server);
            let is_replica = world.view(server).me().is_replica();
            let shard = world.running().find(|&it| world.id(it) == view.primary_of(view.me()).id);
            ServerState { shard: shard.unwrap(), is_replica, ..ServerState::default() }
        };
        let keys = world.servers.iter().flat_map(|server| server.data.keys.iter().copied());
        SafetyChecker {
            acknowledged: keys.filter(|key| slots.contains(key.0)).collect(),
            slots: slots.iter().collect(),
            states: world.running().map(state).collect(),
            writes: 1,
            is_strict: true,
        }
    }

    /// Returns the server's shard, which is named by the server that was its first primary.
    pub fn shard_of(&self, server: usize) -> usize {
        self.states[server].shard
    }

    pub fn leave_out(&mut self, world: &mut World, replica: NodeId) {
        let server = (0..self.states.len()).find(|&it| world.id(it) == replica).unwrap();
        self.states[server].is_left_out = true;
        world.servers[server].data.source = None;
    }

    /// Perhaps writes a new key on the server, after checking that it has the earlier ones.
    pub fn write(&mut self, world: &mut World, server: usize) {
        let slot = self.slots[world.rng.usize(..self.slots.len())];
        // It writes mostly while something moves, which keeps the data small.
        let is_wanted =
            !world.view(server).active_slot_moves().is_empty() || world.rng.u8(..20) == 0;
        if !is_wanted
            || !self.is_writer(world, server, slot)
            || world.view(server).desired_role().stop_writes
        {
            return;
        }
        self.check_keys(world, server, slot);
        let key = (slot, self.writes + 1);
        let shard = self.shard_of(server);
        if !world.write(server, key) {
            return;
        }
        self.writes += 1;
        self.acknowledged.insert(key);
        for it in self.states.iter_mut().filter(|it| it.shard == shard) {
            it.missing_keys.push(key);
        }
    }

    /// Tracks changes of role, and checks that no slot has two writers.
    pub fn check_writers(&mut self, world: &mut World) {
        for server in 0..self.states.len() {
            if world.is_running(server) {
                self.follow_role(world, server);
            } else {
                self.states[server].is_primary = false;
            }
        }
        if !self.is_strict {
            return;
        }
        for &slot in &self.slots {
            let writers: Vec<_> =
                world.running().filter(|&it| self.is_writer(world, it, slot)).collect();
            assert!(
                writers.len() <= 1,
                "{writers:?} all write to slot {slot}\n{}",
                world.describe_servers()
            );
        }
    }

    fn follow_role(&mut self, world: &mut World, server: usize) {
        let Server { cluster: Some(view), data, .. } = &mut world.servers[server] else {
            return;
        };
        let state = &mut self.states[server];
        let is_replica = view.me().is_replica();
        if *IS_TRACED && state.traced != view.checkpoint() {
            state.traced = view.checkpoint();
            let stages: Vec<_> = view.active_slot_moves().iter().map(|it| &it.stage).collect();
            eprintln!("{} server {server}: {stages:?}", world.now.0 % 1_000_000);
        }
        state.missing_keys.retain(|key| !data.keys.contains(key));
        let was_primary = std::mem::replace(&mut state.is_primary, !is_replica);
        if !was_primary && !is_replica {
            // A real node does this too when it becomes a primary.
            data.keys.retain(|key| view.may_hold_keys(key.0));
        }
        state.is_replaced &= !is_replica && (view.me().is_voter() || view.is_importing());
        state.is_left_out &= data.source.is_none();
        let was_replica = std::mem::replace(&mut state.is_replica, is_replica);
        if was_replica && !is_replica {
            for key in state.missing_keys.drain(..) {
                self.acknowledged.remove(&key);
            }
            self.is_strict &= !state.is_left_out;
            // A shard that has nothing may split.
            let has_data = view.me().is_voter() || view.is_importing();
            let shard = state.shard;
            for (index, other) in self.states.iter_mut().enumerate() {
                other.is_replaced |= has_data && other.shard == shard && index != server;
            }
        }
    }

    fn is_writer(&self, world: &World, server: usize, slot: Slot) -> bool {
        let view = world.view(server);
        let is_served = view.is_up()
            && view.me().slots.contains(slot)
            && matches!(view.route(slot), Route::Owned);
        is_served && !(self.is_strict && self.states[server].is_replaced)
    }

    fn check_keys(&self, world: &World, server: usize, slot: Slot) {
        let keys = &world.servers[server].data.keys;
        let mut acknowledged = self.acknowledged.range((slot, 0)..=(slot, usize::MAX));
        if let Some(key) = acknowledged.find(|key| self.is_strict && !keys.contains(key)) {
            panic!(
                "server {server} serves slot {slot} without key {}\n{}",
                key.1,
                world.describe_servers()
            );
        }
    }

    /// Checks, once the cluster has settled, that each slot has one writer and that only its shard
    /// has its keys.
    pub fn check_ending(&self, world: &World) {
        for &slot in &self.slots {
            let writers: Vec<_> =
                world.running().filter(|&it| self.is_writer(world, it, slot)).collect();
            let [writer] = writers[..] else {
                panic!("slot {slot} has the writers {writers:?}\n{}", world.describe_servers())
            };
            self.check_keys(world, writer, slot);
            for server in world.running() {
                let view = world.view(server);
                let has_keys = world.servers[server].data.keys.iter().any(|key| key.0 == slot);
                let may = view.primary_of(view.me()).id == world.id(writer);
                assert!(may || !has_keys, "server {server} is left with keys of slot {slot}");
                assert!(
                    view.open_slots.is_empty(),
                    "server {server} has open slots\n{}",
                    world.describe_servers()
                );
                world.check_routes(server);
            }
        }
    }
}
