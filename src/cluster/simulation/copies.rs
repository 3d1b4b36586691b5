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
use crate::store::lease::{
    CopyCache, CopyLookup, LeaseHolder, LeaseReply, LeaseRequest, LeaseTable, MAX_LEASE_TERM,
    Version,
};
use crate::util::time::{Moment, UnixMillis};

const LINK_TIMEOUT: Duration = Duration::from_secs(2);
const READ_TIMEOUT: Duration = Duration::from_secs(1);

/// A rule to break on purpose, to show that the check would notice.
#[derive(Clone, Copy, PartialEq)]
pub enum InjectedBug {
    NoRecall,
    NoLeaderLease,
}

/// The state of all copies in the simulation, and the history of writes.
#[derive(Default)]
pub struct Copies {
    pub bug: Option<InjectedBug>,
    /// The number of reads that were served without asking the key's owner.
    pub leased_reads: usize,
    members: BTreeMap<usize, ServerCopies>,
    /// The connections, by holder and owner.
    links: BTreeMap<(usize, usize), Rc<HolderLink>>,
    writes: Vec<(Key, Epoch)>,
    /// A counter that makes each reading of a clock later than the one before.
    readings: Cell<u64>,
}

/// One server's leases and copies, which it loses in a crash.
#[derive(Default)]
struct ServerCopies {
    tables: BTreeMap<Slot, LeaseTable<Rc<HolderLink>>>,
    cache: CopyCache<usize>,
    sources: BTreeMap<Slot, ValueSource>,
    reads: Vec<Read>,
}

/// The owner's epoch when it last looked at the value, and how many writes there had been.
type ValueSource = (Epoch, usize);

struct Read {
    slot: Slot,
    began: Moment,
    earlier_writes: usize,
}

#[derive(Default)]
struct HolderLink {
    /// The requests for leases. `None` acknowledges a recall.
    to_owner: RefCell<VecDeque<Option<LeaseRequest>>>,
    to_holder: RefCell<VecDeque<OwnerMessage>>,
    /// The requests that await a reply, and when each was sent.
    unanswered: RefCell<VecDeque<(LeaseRequest, UnixMillis)>>,
    recalls: Cell<u64>,
    acknowledged_recalls: Cell<u64>,
}

enum OwnerMessage {
    Reply(LeaseReply<usize>, ValueSource),
    Recall(Vec<u8>),
}

impl PartialEq for HolderLink {
    fn eq(&self, other: &HolderLink) -> bool {
        std::ptr::eq(self, other)
    }
}

impl LeaseHolder for Rc<HolderLink> {
    fn recall(&self, key: &[u8]) -> u64 {
        self.to_holder.borrow_mut().push_back(OwnerMessage::Recall(key.to_vec()));
        self.recalls.update(|count| count + 1);
        self.recalls.get()
    }

    fn acknowledged_recalls(&self) -> u64 {
        self.acknowledged_recalls.get()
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

    fn member(&mut self, server: usize) -> &mut ServerCopies {
        self.copies.members.entry(server).or_default()
    }

    pub(super) fn forget_copies(&mut self, server: usize) {
        self.copies.members.remove(&server);
        let is_its = |&&(holder, owner): &&(usize, usize)| holder == server || owner == server;
        for pair in self.copies.links.keys().filter(is_its).copied().collect::<Vec<_>>() {
            self.break_link(pair);
        }
    }

    /// Recalls the leases on the selected slots, and returns whether all have ended.
    pub(super) fn recall(&mut self, server: usize, is_selected: impl Fn(Slot) -> bool) -> bool {
        let now = self.moment(server);
        let bug = self.copies.bug;
        let tables = &mut self.member(server).tables;
        if bug == Some(InjectedBug::NoRecall) {
            return true;
        }
        let mut have_ended = true;
        for (&slot, table) in tables {
            if is_selected(slot) {
                have_ended &= table.recall_all(now);
            }
        }
        have_ended
    }

    /// Writes the key. Returns false if the write has to wait for a recall.
    pub(super) fn write(&mut self, server: usize, key: Key) -> bool {
        let now = self.moment(server);
        let name = key_of(key.0);
        let bug = self.copies.bug;
        let table = self.member(server).tables.entry(key.0).or_default();
        if bug != Some(InjectedBug::NoRecall) && !table.recall(&name, now) {
            return false;
        }
        table.record_write(&name, now);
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
                self.serve_read(server, Read { slot, began, earlier_writes }, true);
            }
            1 => {
                for read in std::mem::take(&mut self.member(server).reads) {
                    self.serve_read(server, read, false);
                }
            }
            2 => self.send_requests(server),
            3 if self.rng.f64() < self.network.faults.reset_rate => {
                self.break_link((server, other))
            }
            _ => {
                for other in 0..self.servers.len() {
                    let is_held_up = self.rng.f64() < self.network.faults.delay_rate;
                    if !is_held_up && !self.network.cuts.contains(&(other, server)) {
                        self.receive_from_holder(server, other);
                        self.receive_from_owner(server, other);
                    }
                }
            }
        }
    }

    /// Serves a read from a copy and checks its value, or keeps it for another try.
    fn serve_read(&mut self, server: usize, read: Read, is_first: bool) {
        let now = self.moment(server);
        let member = self.copies.members.entry(server).or_default();
        let CopyLookup::Hit(_, value) = member.cache.lookup(&key_of(read.slot), read.began, now)
        else {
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
                self.describe_servers()
            );
        }
    }

    fn send_requests(&mut self, server: usize) {
        let now = self.moment(server);
        let time = self.now;
        let is_late = |link: &HolderLink| {
            link.unanswered.borrow().front().is_some_and(|it| time - it.1 > LINK_TIMEOUT)
        };
        let late =
            self.copies.links.iter().filter(|(pair, link)| pair.0 == server && is_late(link));
        for pair in late.map(|(&pair, _)| pair).collect::<Vec<_>>() {
            self.break_link(pair);
        }
        for request in self.member(server).cache.take_requests(now) {
            let owner_id = self.view(server).owner(slot_of(&request.key)).map(|node| node.id);
            let Some(owner) = self.running().find(|&it| Some(self.id(it)) == owner_id) else {
                self.member(server).cache.handle_reply(
                    &request,
                    LeaseReply::Denied("".into()),
                    now,
                );
                continue;
            };
            let link = self.copies.links.entry((server, owner)).or_default();
            link.to_owner.borrow_mut().push_back(Some(request.clone()));
            link.unanswered.borrow_mut().push_back((request, time));
        }
    }

    fn break_link(&mut self, pair: (usize, usize)) {
        let now = self.moment(pair.0);
        let link = self.copies.links.remove(&pair);
        for (request, _) in link.iter().flat_map(|link| link.unanswered.take()) {
            self.member(pair.0).cache.handle_reply(&request, LeaseReply::Denied("".into()), now);
        }
    }

    fn receive_from_holder(&mut self, server: usize, holder: usize) {
        let Some(link) = self.copies.links.get(&(holder, server)).cloned() else { return };
        let message = link.to_owner.borrow_mut().pop_front();
        match message {
            None => {}
            Some(None) => link.acknowledged_recalls.update(|count| count + 1),
            Some(Some(request)) => {
                let source = (self.view(server).me().epoch, self.copies.writes.len());
                let reply = self.grant(server, &link, &request);
                link.to_holder.borrow_mut().push_back(OwnerMessage::Reply(reply, source));
            }
        }
    }

    fn grant(
        &mut self,
        server: usize,
        link: &Rc<HolderLink>,
        request: &LeaseRequest,
    ) -> LeaseReply<usize> {
        let slot = slot_of(&request.key);
        let now = self.moment(server);
        let time = self.now;
        let leader_lease =
            self.servers[server].cluster.as_mut().unwrap().remaining_leader_lease(time);
        let view = self.view(server);
        let leader_lease = if self.copies.bug == Some(InjectedBug::NoLeaderLease) {
            MAX_LEASE_TERM
        } else {
            leader_lease
        };
        if leader_lease.is_zero() || !view.is_up() || !matches!(view.route(slot), Route::Owned) {
            return LeaseReply::Denied("".into());
        }
        let mut keys = self.servers[server].data.keys.range((slot, 0)..=(slot, usize::MAX));
        let Some(&(_, value)) = keys.next_back() else { return LeaseReply::Missing };
        let fresh = Version(self.rng.u64(..));
        let tables = &mut self.member(server).tables;
        let table = tables.entry(slot).or_default();
        let grant =
            table.grant(&request.key, link.clone(), MAX_LEASE_TERM.min(leader_lease), fresh, now);
        LeaseReply::Granted(grant, (Some(grant.version) != request.known).then_some((value, 8)))
    }

    fn receive_from_owner(&mut self, server: usize, owner: usize) {
        let Some(link) = self.copies.links.get(&(server, owner)).cloned() else { return };
        let now = self.moment(server);
        let member = self.member(server);
        match link.to_holder.borrow_mut().pop_front() {
            None => {}
            Some(OwnerMessage::Recall(key)) => {
                member.cache.recall(&key, now);
                link.to_owner.borrow_mut().push_back(None);
            }
            Some(OwnerMessage::Reply(reply, source)) => {
                let (request, _) = link.unanswered.borrow_mut().pop_front().unwrap();
                if !matches!(reply, LeaseReply::Denied(_)) {
                    member.sources.insert(slot_of(&request.key), source);
                }
                member.cache.handle_reply(&request, reply, now);
            }
        }
    }
}
