//! A stand-in for `migration`: it carries whole slots between servers, one small step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::data::Key;
use super::referee::Referee;
use super::{IS_TRACED, NODE_TIMEOUT, World};
use crate::cluster::desired_role::Data;
use crate::cluster::{Checkpoint, Cluster, Stage, Transfer, TransferId, Verdict};
use crate::slot::SlotSet;
use crate::util::time::UnixMillis;

const TIMEOUT: Duration = NODE_TIMEOUT.saturating_mul(2);
const VERDICT_TIMEOUT: Duration = Duration::from_secs(2);
const ASK_INTERVAL: Duration = Duration::from_millis(100);

/// A simulation in which whole slots move, with a safety check after every event.
pub struct Moving {
    pub world: World,
    pub referee: Referee,
    movers: Vec<Mover>,
    letters: Vec<Letter>,
    /// Decides which messages are lost.
    pub is_lost: Box<dyn FnMut(&Word) -> bool>,
    /// The most time that one step takes. At 1 the moves outrun the bus.
    pub pace_ms: u64,
    /// The slots whose keys are read through copies.
    pub copied: Option<SlotSet>,
}

/// One server's stand-in for `migration`.
#[derive(Default)]
struct Mover {
    streams: BTreeMap<TransferId, Stream>,
    /// The checkpoint that is being made durable, and the servers that have acknowledged it.
    securing: Option<(Checkpoint, BTreeSet<usize>)>,
    next_question: UnixMillis,
}

/// One end of a move's connection.
struct Stream {
    peer: usize,
    deadline: UnixMillis,
    owes: Debt,
}

/// The reply that a target has yet to send.
#[derive(PartialEq)]
enum Debt {
    Nothing,
    /// READY, once the import is durable.
    Ready,
    Verdict,
}

struct Letter {
    from: usize,
    to: usize,
    id: TransferId,
    word: Word,
}

/// A message between the source and the target of a move.
#[derive(Debug)]
pub enum Word {
    Import(SlotSet),
    Accepted,
    Keys(Vec<Key>),
    Ready,
    Offer(Vec<Key>),
    Verdict(Verdict),
    Question(SlotSet),
    Answer(Verdict),
    Hangup,
}

impl Moving {
    pub fn new(world: World, slots: SlotSet) -> Moving {
        let movers = world.servers.iter().map(|_| Mover::default()).collect();
        let referee = Referee::new(&world, slots);
        let is_lost = Box::new(|_: &Word| false);
        Moving { world, referee, movers, letters: Vec::new(), is_lost, pace_ms: 4, copied: None }
    }

    pub fn begin(&mut self, slots: &SlotSet, source: usize, target: usize) -> Option<TransferId> {
        let name = self.world.id(target);
        let orders = vec![(slots.clone(), &name.as_bytes()[..])];
        self.change(source, |it| it.begin_exports(orders)).ok().map(|ids| ids[0])
    }

    /// Changes the server's state at once. The change reaches the file and the bus only with a
    /// later event.
    pub fn change<T>(&mut self, server: usize, change: impl FnOnce(&mut Cluster) -> T) -> T {
        let outcome = change(self.world.servers[server].cluster.as_mut().unwrap());
        self.world.reroute(server);
        self.referee.watch(&mut self.world);
        outcome
    }

    /// Kills the server. If its host loses power, its connections are not closed.
    pub fn crash(&mut self, server: usize, loses_power: bool) {
        for (id, stream) in std::mem::take(&mut self.movers[server]).streams {
            self.send(server, stream.peer, id, Word::Hangup);
        }
        self.letters.retain(|it| it.to != server && !(loses_power && it.from == server));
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
                    self.referee.watch(&mut self.world);
                }
            }
            _ if !self.world.is_running(server) || self.world.is_paused(server) => {}
            3 => self.referee.write(&mut self.world, server),
            4..6 if self.world.view(server).has_work() => self.world.save_and_send(server),
            4..6 => {}
            6..10 => self.deliver(server),
            10..14 => self.replicate(server),
            14..17 => self.secure(server),
            _ => self.tend_streams(server),
        }
        let Some(slots) = &self.copied else { return };
        for server in 0..self.movers.len() {
            if self.world.is_running(server) && !self.world.is_paused(server) {
                self.world.step_copies(server, slots);
                if self.world.rng.u8(..4) == 0 {
                    self.referee.write(&mut self.world, server);
                }
            }
        }
    }

    /// Returns a value that differs after each step that takes a move further.
    pub fn state(&self) -> impl PartialEq + use<> {
        let views = self.world.running().map(|server| self.world.view(server));
        let states = views.map(|it| {
            (it.checkpoint(), it.inherited.transfers.iter().map(|it| it.mark).collect::<Vec<_>>())
        });
        (states.collect::<Vec<_>>(), self.letters.first().map(|it| it.to))
    }

    pub fn is_idle(&self) -> bool {
        let is_idle =
            |it: &Cluster| it.live_transfers().is_empty() && it.inherited.transfers.is_empty();
        self.letters.is_empty() && self.world.running().all(|it| is_idle(self.world.view(it)))
    }

    fn send(&mut self, from: usize, to: usize, id: TransferId, word: Word) {
        if self.world.is_running(to) && !(self.is_lost)(&word) {
            self.letters.push(Letter { from, to, id, word });
        }
    }

    fn deliver(&mut self, server: usize) {
        let is_due =
            |it: &Letter| it.to == server && !self.world.network.cuts.contains(&(it.from, server));
        let Some(index) = self.letters.iter().position(is_due) else { return };
        let has_keys = matches!(self.letters[index].word, Word::Keys(_) | Word::Offer(_));
        if has_keys && self.world.view(server).duty().stop_writes {
            return;
        }
        let Letter { from, id, word, .. } = self.letters.remove(index);
        if *IS_TRACED {
            eprintln!("{} server {server}: from {from}, {word:?}", self.world.now.0 % 1_000_000);
        }
        if let Some(reply) = self.hear(server, from, id, word) {
            self.send(server, from, id, reply);
        }
    }

    /// Handles a message, and returns the reply to it.
    fn hear(&mut self, server: usize, from: usize, id: TransferId, word: Word) -> Option<Word> {
        let sender = self.world.id(from);
        let now = self.world.now;
        match word {
            Word::Question(slots) => {
                return self
                    .change(server, |it| it.hear_question(id, sender, &slots))
                    .map(Word::Answer);
            }
            Word::Answer(verdict) => self.change(server, |it| it.hear_verdict(id, verdict)),
            Word::Import(slots) => {
                if self
                    .change(server, |it| it.begin_import(id, sender.as_bytes(), slots.clone()))
                    .is_err()
                {
                    return Some(Word::Hangup);
                }
                self.world.servers[server].data.keys.retain(|key| !slots.contains(key.0));
                self.open_stream(server, id, from);
                return Some(Word::Accepted);
            }
            _ if self.movers[server].streams.get(&id).is_none_or(|it| it.peer != from) => {}
            Word::Accepted => {
                self.change(server, |it| it.start_sending(id));
                return Some(Word::Keys(self.keys(server, id)));
            }
            Word::Keys(keys) => {
                if self.store(server, id, keys) {
                    self.movers[server].securing = None;
                    self.movers[server].streams.get_mut(&id).unwrap().owes = Debt::Ready;
                }
            }
            Word::Ready => self.change(server, |it| it.announce_offer(id)),
            Word::Offer(keys) => {
                if self.store(server, id, keys) {
                    let stream =
                        Stream { peer: from, deadline: now + TIMEOUT, owes: Debt::Verdict };
                    self.movers[server].streams.insert(id, stream);
                    self.change(server, |it| it.complete_import(id));
                }
            }
            Word::Verdict(verdict) => self.change(server, |it| it.hear_verdict(id, verdict)),
            // A target that is deciding does not read.
            Word::Hangup if self.movers[server].streams[&id].owes == Debt::Verdict => {}
            Word::Hangup => self.hang_up(server, id),
        }
        None
    }

    fn open_stream(&mut self, server: usize, id: TransferId, peer: usize) {
        let stream = Stream { peer, deadline: self.world.now + TIMEOUT, owes: Debt::Nothing };
        self.movers[server].streams.insert(id, stream);
    }

    fn hang_up(&mut self, server: usize, id: TransferId) {
        self.change(server, |it| it.abandon_transfer(id, "the link broke".into()));
        if let Some(stream) = self.movers[server].streams.remove(&id) {
            self.send(server, stream.peer, id, Word::Hangup);
        }
    }

    fn keys(&self, server: usize, id: TransferId) -> Vec<Key> {
        let slots = &self.world.view(server).transfer(id).unwrap().slots;
        self.world.servers[server]
            .data
            .keys
            .iter()
            .copied()
            .filter(|key| slots.contains(key.0))
            .collect()
    }

    /// Stores the keys if the import still takes any, and returns whether it did.
    fn store(&mut self, server: usize, id: TransferId, keys: Vec<Key>) -> bool {
        let is_open = self.world.view(server).transfer(id).unwrap().stage == Stage::Receiving;
        if is_open {
            let data = &mut self.world.servers[server].data;
            data.progress.offset += 1;
            data.progress.data = Data::Following;
            data.keys.extend(keys);
        }
        is_open
    }

    fn tend_streams(&mut self, server: usize) {
        let live = self.world.view(server).live_transfers().iter().map(|it| it.id);
        for id in live.chain(self.movers[server].streams.keys().copied()).collect::<BTreeSet<_>>() {
            self.tend_stream(server, id);
        }
    }

    fn tend_stream(&mut self, server: usize, id: TransferId) {
        let view = self.world.view(server);
        let now = self.world.now;
        let transfer = view.transfer(id).unwrap();
        let partner = view.partner_of(transfer).map(|node| node.id);
        let partner = self.world.running().find(|&it| Some(self.world.id(it)) == partner);
        let Transfer { stage, slots, .. } = transfer.clone();
        let Some(stream) = self.movers[server].streams.get_mut(&id) else {
            match (stage, partner) {
                (Stage::Connecting, None) => self.hang_up(server, id),
                (Stage::Connecting, Some(target)) => {
                    self.open_stream(server, id, target);
                    self.send(server, target, id, Word::Import(slots));
                }
                (Stage::InDoubt, Some(target)) if now >= self.movers[server].next_question => {
                    self.movers[server].next_question = now + ASK_INTERVAL;
                    self.send(server, target, id, Word::Question(slots));
                }
                _ => {}
            }
            return;
        };
        let peer = stream.peer;
        if stream.owes == Debt::Verdict
            && let Some(verdict) = stage.verdict()
        {
            self.movers[server].streams.remove(&id);
            self.send(server, peer, id, Word::Verdict(verdict));
        } else if stage.has_ended() || stage == Stage::Given || now > stream.deadline {
            self.hang_up(server, id);
        } else if stage == Stage::Announced && self.world.recall(server, |it| slots.contains(it)) {
            stream.deadline = now + VERDICT_TIMEOUT;
            assert!(self.change(server, |it| it.make_offer(id)));
            self.send(server, peer, id, Word::Offer(self.keys(server, id)));
        }
    }

    /// Lets a replica catch up with a primary that waits for it. The primary's open slots may
    /// arrive ahead of its data.
    fn replicate(&mut self, server: usize) {
        let Some(primary) = self.linked_primary(server) else { return };
        let mover = &self.movers[primary];
        let view = self.world.view(primary);
        if view.duty().stop_writes
            || mover.securing.as_ref().is_none_or(|(_, acks)| acks.contains(&server))
        {
            return;
        }
        let open_slots = view.open_slots();
        if self.world.view(server).inherited != open_slots {
            return self.change(server, |it| it.inherit_open_slots(open_slots));
        }
        self.world.sync(server);
        self.referee.watch(&mut self.world);
        if self.linked_primary(server) == Some(primary) {
            self.movers[primary].securing.as_mut().unwrap().1.insert(server);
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
    fn secure(&mut self, server: usize) {
        let view = self.world.view(server);
        let owes_ready = self.movers[server].streams.values().any(|it| it.owes == Debt::Ready);
        if !(view.wants_securing() || owes_ready) || !view.duty().may_feed {
            self.movers[server].securing = None;
            return;
        }
        let fresh = (view.checkpoint(), BTreeSet::new());
        let (checkpoint, acks) = self.movers[server].securing.get_or_insert(fresh).clone();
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
                self.referee.leave_out(&mut self.world, id);
            }
            self.world.save_and_send(server);
            self.movers[server].securing = None;
            self.change(server, |it| it.secured(checkpoint));
            let streams = self.movers[server].streams.iter_mut();
            let mut ready = Vec::new();
            for (&id, stream) in streams {
                if stream.owes == Debt::Ready {
                    stream.owes = Debt::Nothing;
                    ready.push((id, stream.peer));
                }
            }
            for (id, peer) in ready {
                self.send(server, peer, id, Word::Ready);
            }
        }
    }
}
