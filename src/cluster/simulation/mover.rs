//! A stand-in for `migration`: it carries whole slots between servers, one small step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::checker::SafetyChecker;
use super::data::Key;
use super::{IS_TRACED, NODE_TIMEOUT, World};
use crate::cluster::Cluster;
use crate::cluster::desired_role::DataState;
use crate::cluster::slot_move::{MoveCheckpoint, MoveOutcome, MoveStage, SlotMove, SlotMoveId};
use crate::slot::SlotSet;
use crate::util::time::UnixMillis;

const TIMEOUT: Duration = NODE_TIMEOUT.saturating_mul(2);
const OUTCOME_TIMEOUT: Duration = Duration::from_secs(2);
const QUERY_INTERVAL: Duration = Duration::from_millis(100);

/// A simulation in which whole slots move, with a safety check after every event.
pub struct MoveSimulation {
    pub world: World,
    pub checker: SafetyChecker,
    movers: Vec<Mover>,
    in_flight: Vec<Envelope>,
    /// Decides which messages are lost.
    pub is_lost: Box<dyn FnMut(&MoveMessage) -> bool>,
    /// The most time that one step takes. At 1 the moves outrun the bus.
    pub pace_ms: u64,
    /// The slots whose keys are read through copies.
    pub copied: Option<SlotSet>,
}

/// One server's stand-in for `migration`.
#[derive(Default)]
struct Mover {
    streams: BTreeMap<SlotMoveId, Stream>,
    /// The checkpoint that is being made durable, and the servers that have acknowledged it.
    awaiting_acks: Option<(MoveCheckpoint, BTreeSet<usize>)>,
    next_query: UnixMillis,
}

/// One end of a move's connection.
struct Stream {
    peer: usize,
    deadline: UnixMillis,
    pending_reply: PendingReply,
}

/// The reply that a target has yet to send.
#[derive(PartialEq)]
enum PendingReply {
    Nothing,
    /// READY, once the import is durable.
    Ready,
    Outcome,
}

struct Envelope {
    from: usize,
    to: usize,
    id: SlotMoveId,
    message: MoveMessage,
}

/// A message between the source and the target of a move.
#[derive(Debug)]
pub enum MoveMessage {
    Import(SlotSet),
    Accepted,
    Keys(Vec<Key>),
    Ready,
    Offer(Vec<Key>),
    Outcome(MoveOutcome),
    OutcomeQuery(SlotSet),
    OutcomeReply(MoveOutcome),
    Hangup,
}

impl MoveSimulation {
    pub fn new(world: World, slots: SlotSet) -> MoveSimulation {
        let movers = world.servers.iter().map(|_| Mover::default()).collect();
        let checker = SafetyChecker::new(&world, slots);
        let is_lost = Box::new(|_: &MoveMessage| false);
        MoveSimulation {
            world,
            checker,
            movers,
            in_flight: Vec::new(),
            is_lost,
            pace_ms: 4,
            copied: None,
        }
    }

    pub fn begin(&mut self, slots: &SlotSet, source: usize, target: usize) -> Option<SlotMoveId> {
        let name = self.world.id(target);
        let orders = vec![(slots.clone(), &name.as_bytes()[..])];
        self.change(source, |it| it.begin_exports(orders)).ok().map(|ids| ids[0])
    }

    /// Changes the server's state at once. The change reaches the file and the bus only with a
    /// later event.
    pub fn change<T>(&mut self, server: usize, change: impl FnOnce(&mut Cluster) -> T) -> T {
        let outcome = change(self.world.servers[server].cluster.as_mut().unwrap());
        self.world.reroute(server);
        self.checker.check_writers(&mut self.world);
        outcome
    }

    /// Kills the server. If its host loses power, its connections are not closed.
    pub fn crash(&mut self, server: usize, loses_power: bool) {
        for (id, stream) in std::mem::take(&mut self.movers[server]).streams {
            self.send(server, stream.peer, id, MoveMessage::Hangup);
        }
        self.in_flight.retain(|it| it.to != server && !(loses_power && it.from == server));
        if loses_power { self.world.lose_power(server) } else { self.world.crash(server) }
    }

    /// Lets time pass, or one server do one thing.
    pub fn step(&mut self) {
        let server = self.world.rng.usize(..self.movers.len());
        match self.world.rng.u8(..20) {
            0..3 => {
                let end =
                    self.world.now + Duration::from_millis(self.world.rng.u64(..=self.pace_ms));
                while self.world.run_one_event(end) {
                    self.checker.check_writers(&mut self.world);
                }
            }
            _ if !self.world.is_running(server) || self.world.is_paused(server) => {}
            3 => self.checker.write(&mut self.world, server),
            4..6 if self.world.view(server).has_work() => self.world.save_and_send(server),
            4..6 => {}
            6..10 => self.deliver(server),
            10..14 => self.replicate(server),
            14..17 => self.make_durable(server),
            _ => self.advance_streams(server),
        }
        let Some(slots) = &self.copied else { return };
        for server in 0..self.movers.len() {
            if self.world.is_running(server) && !self.world.is_paused(server) {
                self.world.step_copies(server, slots);
                if self.world.rng.u8(..4) == 0 {
                    self.checker.write(&mut self.world, server);
                }
            }
        }
    }

    /// Returns a value that differs after each step that takes a move further.
    pub fn state(&self) -> impl PartialEq + use<> {
        let views = self.world.running().map(|server| self.world.view(server));
        let states = views.map(|it| {
            (
                it.checkpoint(),
                it.primary_open_slots.slot_moves.iter().map(|it| it.mark).collect::<Vec<_>>(),
            )
        });
        (states.collect::<Vec<_>>(), self.in_flight.first().map(|it| it.to))
    }

    pub fn is_idle(&self) -> bool {
        let is_idle = |it: &Cluster| {
            it.active_slot_moves().is_empty() && it.primary_open_slots.slot_moves.is_empty()
        };
        self.in_flight.is_empty() && self.world.running().all(|it| is_idle(self.world.view(it)))
    }

    fn send(&mut self, from: usize, to: usize, id: SlotMoveId, message: MoveMessage) {
        if self.world.is_running(to) && !(self.is_lost)(&message) {
            self.in_flight.push(Envelope { from, to, id, message });
        }
    }

    fn deliver(&mut self, server: usize) {
        let is_due = |it: &Envelope| {
            it.to == server && !self.world.network.cuts.contains(&(it.from, server))
        };
        let Some(index) = self.in_flight.iter().position(is_due) else { return };
        let has_keys =
            matches!(self.in_flight[index].message, MoveMessage::Keys(_) | MoveMessage::Offer(_));
        if has_keys && self.world.view(server).desired_role().stop_writes {
            return;
        }
        let Envelope { from, id, message, .. } = self.in_flight.remove(index);
        if *IS_TRACED {
            eprintln!("{} server {server}: from {from}, {message:?}", self.world.now.0 % 1_000_000);
        }
        if let Some(reply) = self.handle_message(server, from, id, message) {
            self.send(server, from, id, reply);
        }
    }

    /// Handles a message, and returns the reply to it.
    fn handle_message(
        &mut self,
        server: usize,
        from: usize,
        id: SlotMoveId,
        message: MoveMessage,
    ) -> Option<MoveMessage> {
        let sender = self.world.id(from);
        let now = self.world.now;
        match message {
            MoveMessage::OutcomeQuery(slots) => {
                return self
                    .change(server, |it| it.answer_outcome_query(id, sender, &slots))
                    .map(MoveMessage::OutcomeReply);
            }
            MoveMessage::OutcomeReply(outcome) => {
                self.change(server, |it| it.handle_move_outcome(id, outcome))
            }
            MoveMessage::Import(slots) => {
                if self
                    .change(server, |it| it.begin_import(id, sender.as_bytes(), slots.clone()))
                    .is_err()
                {
                    return Some(MoveMessage::Hangup);
                }
                self.world.servers[server].data.keys.retain(|key| !slots.contains(key.0));
                self.open_stream(server, id, from);
                return Some(MoveMessage::Accepted);
            }
            _ if self.movers[server].streams.get(&id).is_none_or(|it| it.peer != from) => {}
            MoveMessage::Accepted => {
                self.change(server, |it| it.start_sending(id));
                return Some(MoveMessage::Keys(self.keys(server, id)));
            }
            MoveMessage::Keys(keys) => {
                if self.store(server, id, keys) {
                    self.movers[server].awaiting_acks = None;
                    self.movers[server].streams.get_mut(&id).unwrap().pending_reply =
                        PendingReply::Ready;
                }
            }
            MoveMessage::Ready => self.change(server, |it| it.announce_offer(id)),
            MoveMessage::Offer(keys) => {
                if self.store(server, id, keys) {
                    let stream = Stream {
                        peer: from,
                        deadline: now + TIMEOUT,
                        pending_reply: PendingReply::Outcome,
                    };
                    self.movers[server].streams.insert(id, stream);
                    self.change(server, |it| it.complete_import(id));
                }
            }
            MoveMessage::Outcome(outcome) => {
                self.change(server, |it| it.handle_move_outcome(id, outcome))
            }
            // A target that is deciding does not read.
            MoveMessage::Hangup
                if self.movers[server].streams[&id].pending_reply == PendingReply::Outcome => {}
            MoveMessage::Hangup => self.hang_up(server, id),
        }
        None
    }

    fn open_stream(&mut self, server: usize, id: SlotMoveId, peer: usize) {
        let stream = Stream {
            peer,
            deadline: self.world.now + TIMEOUT,
            pending_reply: PendingReply::Nothing,
        };
        self.movers[server].streams.insert(id, stream);
    }

    fn hang_up(&mut self, server: usize, id: SlotMoveId) {
        self.change(server, |it| it.abandon_slot_move(id, "the link broke".into()));
        if let Some(stream) = self.movers[server].streams.remove(&id) {
            self.send(server, stream.peer, id, MoveMessage::Hangup);
        }
    }

    fn keys(&self, server: usize, id: SlotMoveId) -> Vec<Key> {
        let slots = &self.world.view(server).slot_move(id).unwrap().slots;
        self.world.servers[server]
            .data
            .keys
            .iter()
            .copied()
            .filter(|key| slots.contains(key.0))
            .collect()
    }

    /// Stores the keys if the import still takes any, and returns whether it did.
    fn store(&mut self, server: usize, id: SlotMoveId, keys: Vec<Key>) -> bool {
        let is_open = self.world.view(server).slot_move(id).unwrap().stage == MoveStage::Receiving;
        if is_open {
            let data = &mut self.world.servers[server].data;
            data.data_status.offset += 1;
            data.data_status.data = DataState::LinkUp;
            data.keys.extend(keys);
        }
        is_open
    }

    fn advance_streams(&mut self, server: usize) {
        let live = self.world.view(server).active_slot_moves().iter().map(|it| it.id);
        for id in live.chain(self.movers[server].streams.keys().copied()).collect::<BTreeSet<_>>() {
            self.advance_stream(server, id);
        }
    }

    fn advance_stream(&mut self, server: usize, id: SlotMoveId) {
        let view = self.world.view(server);
        let now = self.world.now;
        let slot_move = view.slot_move(id).unwrap();
        let partner = view.partner_of(&slot_move).map(|node| node.id);
        let partner = self.world.running().find(|&it| Some(self.world.id(it)) == partner);
        let SlotMove { stage, slots, .. } = slot_move;
        let Some(stream) = self.movers[server].streams.get_mut(&id) else {
            match (stage, partner) {
                (MoveStage::Connecting, None) => self.hang_up(server, id),
                (MoveStage::Connecting, Some(target)) => {
                    self.open_stream(server, id, target);
                    self.send(server, target, id, MoveMessage::Import(slots));
                }
                (MoveStage::InDoubt, Some(target)) if now >= self.movers[server].next_query => {
                    self.movers[server].next_query = now + QUERY_INTERVAL;
                    self.send(server, target, id, MoveMessage::OutcomeQuery(slots));
                }
                _ => {}
            }
            return;
        };
        let peer = stream.peer;
        if stream.pending_reply == PendingReply::Outcome
            && let Some(outcome) = stage.outcome()
        {
            self.movers[server].streams.remove(&id);
            self.send(server, peer, id, MoveMessage::Outcome(outcome));
        } else if stage.has_ended() || stage == MoveStage::Given || now > stream.deadline {
            self.hang_up(server, id);
        } else if stage == MoveStage::Announced
            && self.world.recall(server, |it| slots.contains(it))
        {
            stream.deadline = now + OUTCOME_TIMEOUT;
            assert!(self.change(server, |it| it.make_offer(id)));
            self.send(server, peer, id, MoveMessage::Offer(self.keys(server, id)));
        }
    }

    /// Lets a replica catch up with a primary that waits for it. The primary's open slots may
    /// arrive ahead of its data.
    fn replicate(&mut self, server: usize) {
        let Some(primary) = self.linked_primary(server) else { return };
        let mover = &self.movers[primary];
        let view = self.world.view(primary);
        if view.desired_role().stop_writes
            || mover.awaiting_acks.as_ref().is_none_or(|(_, acks)| acks.contains(&server))
        {
            return;
        }
        let open_slots = view.unfinished_moves();
        if self.world.view(server).primary_open_slots != open_slots {
            return self.change(server, |it| it.set_primary_open_slots(open_slots));
        }
        self.world.sync(server);
        self.checker.check_writers(&mut self.world);
        if self.linked_primary(server) == Some(primary) {
            self.movers[primary].awaiting_acks.as_mut().unwrap().1.insert(server);
        }
    }

    fn linked_primary(&self, server: usize) -> Option<usize> {
        let world = &self.world;
        world.servers[server].data.source.filter(|&it| {
            let is_followed =
                world.is_running(server) && world.view(server).me().primary() == Some(world.id(it));
            is_followed && world.can_feed(it, server)
        })
    }

    /// Makes the server's latest checkpoint durable, once its replicas have acknowledged it.
    fn make_durable(&mut self, server: usize) {
        let view = self.world.view(server);
        let is_ready_pending =
            self.movers[server].streams.values().any(|it| it.pending_reply == PendingReply::Ready);
        if !(view.awaits_durability() || is_ready_pending) || !view.desired_role().may_feed_replicas
        {
            self.movers[server].awaiting_acks = None;
            return;
        }
        let fresh = (view.checkpoint(), BTreeSet::new());
        let (checkpoint, acks) = self.movers[server].awaiting_acks.get_or_insert(fresh).clone();
        let is_linked = |id| {
            self.world
                .running()
                .any(|it| self.world.id(it) == id && self.linked_primary(it) == Some(server))
        };
        let linked = view.replicas_of(view.my_id).filter(|it| is_linked(it.id));
        let has_it =
            |id| acks.iter().any(|&it| self.world.is_running(it) && self.world.id(it) == id);
        if view.electable_replicas().chain(linked).all(|node| has_it(node.id)) {
            let left_out =
                view.replicas_of(view.my_id).filter(|it| it.has_failed() && !has_it(it.id));
            for id in left_out.map(|it| it.id).collect::<Vec<_>>() {
                self.checker.leave_out(&mut self.world, id);
            }
            self.world.save_and_send(server);
            self.movers[server].awaiting_acks = None;
            self.change(server, |it| it.mark_durable(checkpoint));
            let streams = self.movers[server].streams.iter_mut();
            let mut ready = Vec::new();
            for (&id, stream) in streams {
                if stream.pending_reply == PendingReply::Ready {
                    stream.pending_reply = PendingReply::Nothing;
                    ready.push((id, stream.peer));
                }
            }
            for (id, peer) in ready {
                self.send(server, peer, id, MoveMessage::Ready);
            }
        }
    }
}
