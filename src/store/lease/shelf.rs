//! The holder's side: the copies on a node, and the leases that it has to request.
//!
//! One rule decides every read: a copy serves a request that began before the copy's lease ended.
//! The value was then the original's at some instant between the request and its reply.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::ledger::{Grant, Version};
use super::{MEMORY, allow_for_drift};
use crate::util::time::Moment;

/// The wait before a denied request is repeated.
const RETRY_PAUSE: Duration = Duration::from_millis(5);
/// How long an owner's reply that the value is too large is believed.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(1);
/// The memory that a copy takes besides its key and its value.
const OVERHEAD_BYTES: usize = 200;

/// A node's copies of other nodes' hot keys, within a limit on their memory.
pub struct Shelf<V> {
    copies: HashMap<Arc<[u8]>, Copy<V>>,
    /// The keys whose requests have yet to be sent.
    wanted: Vec<Arc<[u8]>>,
    bytes: usize,
    limit_bytes: usize,
}

struct Copy<V> {
    /// The value, which is absent if the original is missing or not known yet.
    value: Option<(Version, V)>,
    bytes: usize,
    /// The copy serves the reads that began before this time.
    good_until: Moment,
    /// A read from this time on requests a new lease.
    due_at: Moment,
    errand: Errand,
    is_too_large: bool,
    /// The reason why the last request was denied.
    obstacle: Option<Arc<str>>,
    read_at: Moment,
    /// The number of reads that it has served since the last request.
    reads: u64,
}

/// Whether a lease is being requested for a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Errand {
    None,
    Wanted,
    AskedAt(Moment),
}

/// The result of reading a copy.
pub enum Look<V> {
    /// The copy is valid. This has the original's name, and its value if it exists.
    Good(Arc<[u8]>, Option<V>),
    /// The read must wait for a lease. This has the reason for the last denial, if there was one.
    Wait(Option<Arc<str>>),
    TooLarge,
}

/// A request to a key's owner for a lease.
#[derive(Clone)]
pub struct Ask {
    pub key: Arc<[u8]>,
    /// The version that the holder has already.
    pub known: Option<Version>,
    pub reads: u64,
    /// The size of the largest value that would fit.
    pub room_bytes: usize,
    at: Moment,
}

/// The owner's reply to an [`Ask`].
pub enum Answer<V> {
    /// A lease, with the value and its size unless the holder has that version.
    Lent(Grant, Option<(V, usize)>),
    /// The key does not exist. A missing key is never leased, so that creating one needs no recall.
    Missing,
    TooLarge,
    Denied(Arc<str>),
}

impl<V> Default for Shelf<V> {
    fn default() -> Shelf<V> {
        Shelf { copies: HashMap::new(), wanted: Vec::new(), bytes: 0, limit_bytes: usize::MAX }
    }
}

impl<V: Clone> Shelf<V> {
    pub fn len(&self) -> usize {
        self.copies.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    pub fn set_limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
        self.make_room(0);
    }

    /// Reads a copy for a request that `began` no later than `now`. This may queue a request for a
    /// lease.
    pub fn look(&mut self, key: &[u8], began: Moment, now: Moment) -> Look<V> {
        let Some((key, _)) = self.copies.get_key_value(key) else { return self.add(key, now) };
        let key = key.clone();
        let copy = self.copies.get_mut(&key).expect("just found");
        copy.read_at = now;
        let is_good = began < copy.good_until;
        // Without a lease there is nothing to renew, and the next read will ask for itself.
        let is_due = now >= copy.due_at && (!is_good || now < copy.good_until);
        if is_due && copy.errand == Errand::None {
            copy.errand = Errand::Wanted;
            copy.is_too_large = false;
            self.wanted.push(key.clone());
        }
        if is_good {
            copy.reads += 1;
            Look::Good(key, copy.value.as_ref().map(|(_, value)| value.clone()))
        } else if copy.is_too_large {
            Look::TooLarge
        } else {
            Look::Wait(copy.obstacle.clone())
        }
    }

    fn add(&mut self, key: &[u8], now: Moment) -> Look<V> {
        let bytes = OVERHEAD_BYTES + key.len();
        if bytes > self.limit_bytes {
            return Look::TooLarge;
        }
        self.make_room(bytes);
        let key: Arc<[u8]> = key.into();
        let copy = Copy {
            value: None,
            bytes,
            good_until: Moment::ZERO,
            due_at: now,
            errand: Errand::Wanted,
            is_too_large: false,
            obstacle: None,
            read_at: now,
            reads: 0,
        };
        self.bytes += bytes;
        self.wanted.push(key.clone());
        self.copies.insert(key, copy);
        Look::Wait(None)
    }

    pub fn has_asks(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// Takes the queued requests. Each must be sent after `now`, and be given a reply, if only a
    /// denial.
    pub fn take_asks(&mut self, now: Moment) -> Vec<Ask> {
        let mut requests = Vec::new();
        for key in self.wanted.drain(..) {
            let Some(copy) = self.copies.get_mut(&key) else { continue };
            if copy.errand != Errand::Wanted {
                continue;
            }
            copy.errand = Errand::AskedAt(now);
            requests.push(Ask {
                known: copy.value.as_ref().map(|(version, _)| *version),
                reads: std::mem::take(&mut copy.reads),
                room_bytes: self.limit_bytes.saturating_sub(OVERHEAD_BYTES + key.len()),
                key,
                at: now,
            });
        }
        requests
    }

    /// Applies the reply to a request. An owner's replies and recalls must be applied in the order
    /// in which it sent them.
    pub fn hear(&mut self, ask: &Ask, answer: Answer<V>, now: Moment) {
        if self.copies.get(&ask.key).is_none_or(|copy| copy.errand != Errand::AskedAt(ask.at)) {
            return;
        }
        let mut copy = self.copies.remove(&ask.key).expect("just found");
        self.bytes -= copy.bytes;
        copy.take_in(ask, answer, self.limit_bytes, now);
        self.make_room(copy.bytes);
        self.bytes += copy.bytes;
        self.copies.insert(ask.key.clone(), copy);
    }

    /// Ends the lease on the key. After this the recall may be acknowledged.
    pub fn recall(&mut self, key: &[u8], now: Moment) {
        if let Some(copy) = self.copies.get_mut(key) {
            copy.good_until = copy.good_until.min(now);
            copy.due_at = now;
        }
    }

    /// Drops the copies that nobody reads any more.
    pub fn tidy(&mut self, now: Moment) {
        self.keep(|copy| now < copy.read_at + MEMORY);
    }

    /// Evicts the least recently read copies until `bytes` more fit. It frees an eighth of the
    /// limit besides, to make that rare.
    fn make_room(&mut self, bytes: usize) {
        if self.bytes.saturating_add(bytes) <= self.limit_bytes {
            return;
        }
        let mut sizes: Vec<_> =
            self.copies.values().map(|copy| (copy.read_at, copy.bytes)).collect();
        sizes.sort_unstable();
        let mut room = (self.limit_bytes - self.limit_bytes / 8).saturating_sub(bytes);
        for &(read_at, size) in sizes.iter().rev() {
            if size > room {
                self.keep(|copy| copy.read_at > read_at);
                return;
            }
            room -= size;
        }
    }

    fn keep(&mut self, is_kept: impl Fn(&Copy<V>) -> bool) {
        self.copies.retain(|_, copy| is_kept(copy));
        self.bytes = self.copies.values().map(|copy| copy.bytes).sum();
    }
}

impl<V> Copy<V> {
    fn take_in(&mut self, ask: &Ask, answer: Answer<V>, limit_bytes: usize, now: Moment) {
        let bare_bytes = OVERHEAD_BYTES + ask.key.len();
        self.errand = Errand::None;
        self.obstacle = None;
        let term = match answer {
            Answer::Lent(grant, Some((value, bytes))) if bare_bytes + bytes <= limit_bytes => {
                self.value = Some((grant.version, value));
                self.bytes = bare_bytes + bytes;
                grant.term
            }
            Answer::Lent(grant, None) if Some(grant.version) == ask.known => grant.term,
            Answer::Missing => {
                self.value = None;
                self.bytes = bare_bytes;
                Duration::ZERO
            }
            Answer::Lent(..) | Answer::TooLarge => {
                self.value = None;
                self.bytes = bare_bytes;
                self.good_until = Moment::ZERO;
                self.is_too_large = true;
                self.due_at = now + REFUSAL_LIFETIME;
                return;
            }
            Answer::Denied(why) => {
                self.obstacle = Some(why);
                self.due_at = now + RETRY_PAUSE;
                return;
            }
        };
        self.good_until = ask.at + allow_for_drift(term);
        self.due_at = ask.at + term / 2;
    }
}
