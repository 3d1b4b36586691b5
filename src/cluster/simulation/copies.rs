//! Simulates readers of hot-key copies, with the real lease table and copy cache and with clocks
//! that drift, and checks each read against the history of writes.
//!
//! Each watched slot stands for one key, whose value is the number of its last write.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use super::World;
use super::data::Key;
use crate::cluster::{Epoch, Route};
use crate::slot::{Slot, SlotSet};
use crate::store::lease::{Answer, Ask, Borrower, Ledger, Look, Shelf, TERM, Version};
use crate::util::time::{Moment, UnixMillis};

const LINK_TIMEOUT: Duration = Duration::from_secs(2);
const READ_TIMEOUT: Duration = Duration::from_secs(1);

/// A rule to break on purpose, to show that the check would notice.
#[derive(Clone, Copy, PartialEq)]
pub enum Flaw {
    NoRecall,
    NoTenure,
}

/// The state of all copies in the simulation, and the history of writes.
#[derive(Default)]
pub struct Copies {
    pub flaw: Option<Flaw>,
    /// The number of reads that were served without asking the key's owner.
    pub leased_reads: usize,
    members: BTreeMap<usize, Member>,
    /// The connections, by holder and owner.
    links: BTreeMap<(usize, usize), Rc<Link>>,
    writes: Vec<(Key, Epoch)>,
    /// A counter that makes each reading of a clock later than the one before.
    readings: Cell<u64>,
}

/// One server's leases and copies, which it loses in a crash.
#[derive(Default)]
struct Member {
    ledgers: BTreeMap<Slot, Ledger<Rc<Link>>>,
    shelf: Shelf<usize>,
    sources: BTreeMap<Slot, Source>,
    reads: Vec<Read>,
}

/// The owner's epoch when it last looked at the value, and how many writes there had been.
type Source = (Epoch, usize);

struct Read {
    slot: Slot,
    began: Moment,
    earlier_writes: usize,
}

#[derive(Default)]
struct Link {
    /// The requests for leases. `None` acknowledges a recall.
    to_lender: RefCell<VecDeque<Option<Ask>>>,
    to_borrower: RefCell<VecDeque<Letter>>,
    /// The requests that await a reply, and when each was sent.
    owed: RefCell<VecDeque<(Ask, UnixMillis)>>,
    recalls: Cell<u64>,
    returned: Cell<u64>,
}

enum Letter {
    Answer(Answer<usize>, Source),
    Recall(Vec<u8>),
}

impl PartialEq for Link {
    fn eq(&self, other: &Link) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Borrower for Rc<Link> {
    fn recall(&self, key: &[u8]) -> u64 {
        self.to_borrower.borrow_mut().push_back(Letter::Recall(key.to_vec()));
        self.recalls.update(|count| count + 1);
        self.recalls.get()
    }

    fn returned(&self) -> u64 {
        self.returned.get()
    }
}

fn key_of(slot: Slot) -> [u8; 2] {
    (slot.index() as u16).to_le_bytes()
}

fn slot_of(key: &[u8]) -> Slot {
    Slot::new(u16::from_le_bytes([key[0], key[1]])).unwrap()
}

impl World {
    /// Reads the server's clock, which runs up to 2% fast or slow.
    fn moment(&self, server: usize) -> Moment {
        let elapsed = (self.now - World::START) * (98 + server as u32 % 5) / 100;
        self.copies.readings.update(|count| count + 1);
        Moment::ZERO + elapsed + Duration::from_nanos(self.copies.readings.get())
    }

    fn member(&mut self, server: usize) -> &mut Member {
        self.copies.members.entry(server).or_default()
    }

    pub(super) fn forget_copies(&mut self, server: usize) {
        self.copies.members.remove(&server);
        let is_its =
            |&&(borrower, lender): &&(usize, usize)| borrower == server || lender == server;
        for pair in self.copies.links.keys().filter(is_its).copied().collect::<Vec<_>>() {
            self.break_link(pair);
        }
    }

    /// Recalls the leases on the selected slots, and returns whether all have ended.
    pub(super) fn recall(&mut self, server: usize, is_selected: impl Fn(Slot) -> bool) -> bool {
        let now = self.moment(server);
        let flaw = self.copies.flaw;
        let ledgers = &mut self.member(server).ledgers;
        if flaw == Some(Flaw::NoRecall) {
            return true;
        }
        let mut have_ended = true;
        for (&slot, ledger) in ledgers {
            if is_selected(slot) {
                have_ended &= ledger.recall_all(now);
            }
        }
        have_ended
    }

    /// Writes the key. Returns false if the write has to wait for a recall.
    pub(super) fn write(&mut self, server: usize, key: Key) -> bool {
        let now = self.moment(server);
        let name = key_of(key.0);
        let flaw = self.copies.flaw;
        let ledger = self.member(server).ledgers.entry(key.0).or_default();
        if flaw != Some(Flaw::NoRecall) && !ledger.recall(&name, now) {
            return false;
        }
        ledger.note_change(&name, now);
        self.servers[server].data.keys.insert(key);
        self.copies.writes.push((key, self.view(server).me().epoch));
        true
    }

    /// Lets the server do one thing about copies of these slots.
    pub(super) fn step_copies(&mut self, server: usize, slots: &SlotSet) {
        let other = self.rng.usize(..self.servers.len());
        match self.rng.u8(..8) {
            0 => {
                let slot = slots.iter().nth(self.rng.usize(..slots.len())).unwrap();
                let began = self.moment(server);
                let earlier_writes = self.copies.writes.len();
                self.look(server, Read { slot, began, earlier_writes }, true);
            }
            1 => {
                for read in std::mem::take(&mut self.member(server).reads) {
                    self.look(server, read, false);
                }
            }
            2 => self.send_asks(server),
            3 if self.rng.f64() < self.network.weather.reset_rate => {
                self.break_link((server, other))
            }
            _ => {
                for other in 0..self.servers.len() {
                    let is_held_up = self.rng.f64() < self.network.weather.delay_rate;
                    if !is_held_up && !self.network.cuts.contains(&(other, server)) {
                        self.hear_borrower(server, other);
                        self.hear_lender(server, other);
                    }
                }
            }
        }
    }

    /// Serves a read from a copy and checks its value, or keeps it for another try.
    fn look(&mut self, server: usize, read: Read, is_first: bool) {
        let now = self.moment(server);
        let member = self.copies.members.entry(server).or_default();
        let Look::Good(_, value) = member.shelf.look(&key_of(read.slot), read.began, now) else {
            if now - read.began < READ_TIMEOUT {
                member.reads.push(read);
            }
            return;
        };
        self.copies.leased_reads += usize::from(is_first);
        // A failover may lose a write, but then the owner has a later epoch and looked afterwards.
        let value = value.unwrap_or(0);
        let source = member.sources[&read.slot];
        let earlier = self.copies.writes[..read.earlier_writes].iter().enumerate().rev();
        for (number, &((slot, newer), epoch)) in earlier.take_while(|(_, it)| it.0.1 > value) {
            assert!(
                slot != read.slot || (epoch, number) < source,
                "stale read: server {server} gave {value} for slot {slot} after write {newer}\n{}",
                self.files()
            );
        }
    }

    fn send_asks(&mut self, server: usize) {
        let now = self.moment(server);
        let time = self.now;
        let is_late =
            |link: &Link| link.owed.borrow().front().is_some_and(|it| time - it.1 > LINK_TIMEOUT);
        let late =
            self.copies.links.iter().filter(|(pair, link)| pair.0 == server && is_late(link));
        for pair in late.map(|(&pair, _)| pair).collect::<Vec<_>>() {
            self.break_link(pair);
        }
        for ask in self.member(server).shelf.take_asks(now) {
            let owner = self.view(server).owner(slot_of(&ask.key)).map(|node| node.id);
            let Some(lender) = self.running().find(|&it| Some(self.id(it)) == owner) else {
                self.member(server).shelf.hear(&ask, Answer::Denied("".into()), now);
                continue;
            };
            let link = self.copies.links.entry((server, lender)).or_default();
            link.to_lender.borrow_mut().push_back(Some(ask.clone()));
            link.owed.borrow_mut().push_back((ask, time));
        }
    }

    fn break_link(&mut self, pair: (usize, usize)) {
        let now = self.moment(pair.0);
        let link = self.copies.links.remove(&pair);
        for (ask, _) in link.iter().flat_map(|link| link.owed.take()) {
            self.member(pair.0).shelf.hear(&ask, Answer::Denied("".into()), now);
        }
    }

    fn hear_borrower(&mut self, server: usize, borrower: usize) {
        let Some(link) = self.copies.links.get(&(borrower, server)).cloned() else { return };
        let request = link.to_lender.borrow_mut().pop_front();
        match request {
            None => {}
            Some(None) => link.returned.update(|count| count + 1),
            Some(Some(ask)) => {
                let source = (self.view(server).me().epoch, self.copies.writes.len());
                let answer = self.lend(server, &link, &ask);
                link.to_borrower.borrow_mut().push_back(Letter::Answer(answer, source));
            }
        }
    }

    fn lend(&mut self, server: usize, link: &Rc<Link>, ask: &Ask) -> Answer<usize> {
        let slot = slot_of(&ask.key);
        let now = self.moment(server);
        let time = self.now;
        let tenure = self.servers[server].cluster.as_mut().unwrap().tenure(time);
        let view = self.view(server);
        let tenure = if self.copies.flaw == Some(Flaw::NoTenure) { TERM } else { tenure };
        if tenure.is_zero() || !view.is_up() || !matches!(view.route(slot), Route::Owned) {
            return Answer::Denied("".into());
        }
        let mut keys = self.servers[server].data.keys.range((slot, 0)..=(slot, usize::MAX));
        let Some(&(_, value)) = keys.next_back() else { return Answer::Missing };
        let fresh = Version(self.rng.u64(..));
        let ledgers = &mut self.member(server).ledgers;
        let ledger = ledgers.entry(slot).or_default();
        let grant = ledger.lend(&ask.key, link.clone(), TERM.min(tenure), fresh, now);
        Answer::Lent(grant, (Some(grant.version) != ask.known).then_some((value, 8)))
    }

    fn hear_lender(&mut self, server: usize, lender: usize) {
        let Some(link) = self.copies.links.get(&(server, lender)).cloned() else { return };
        let now = self.moment(server);
        let member = self.member(server);
        match link.to_borrower.borrow_mut().pop_front() {
            None => {}
            Some(Letter::Recall(key)) => {
                member.shelf.recall(&key, now);
                link.to_lender.borrow_mut().push_back(None);
            }
            Some(Letter::Answer(answer, source)) => {
                let (ask, _) = link.owed.borrow_mut().pop_front().unwrap();
                if !matches!(answer, Answer::Denied(_)) {
                    member.sources.insert(slot_of(&ask.key), source);
                }
                member.shelf.hear(&ask, answer, now);
            }
        }
    }
}
