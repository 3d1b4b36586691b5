//! The borrower's side: the copies on a node, and what it has to ask for.
//!
//! One rule decides every read: a copy serves a request that began before the copy stopped being
//! good. The value was then the original's at some instant between the request and its reply.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::ledger::{Grant, Version};
use super::{MEMORY, allow_for_drift};
use crate::util::time::Moment;

/// After a denial.
const RETRY_PAUSE: Duration = Duration::from_millis(5);
/// How long a lender's word that the value is too large is believed.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(1);
/// What a copy takes besides its key and its value.
const OVERHEAD_BYTES: usize = 200;

pub struct Shelf<V> {
    copies: HashMap<Arc<[u8]>, Copy<V>>,
    wanted: Vec<Arc<[u8]>>,
    bytes: usize,
    limit_bytes: usize,
}

struct Copy<V> {
    /// Absent if the original is missing, or not known yet.
    value: Option<(Version, V)>,
    bytes: usize,
    good_until: Moment,
    /// A read from then on asks again.
    due_at: Moment,
    errand: Errand,
    is_too_large: bool,
    obstacle: Option<Arc<str>>,
    read_at: Moment,
    /// Since the last ask.
    reads: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Errand {
    None,
    Wanted,
    AskedAt(Moment),
}

pub enum Look<V> {
    /// The original's name and value.
    Good(Arc<[u8]>, Option<V>),
    /// With what went wrong last, if anything did.
    Wait(Option<Arc<str>>),
    TooLarge,
}

#[derive(Clone)]
pub struct Ask {
    pub key: Arc<[u8]>,
    pub known: Option<Version>,
    pub reads: u64,
    /// The size of the largest value that would fit.
    pub room_bytes: usize,
    at: Moment,
}

pub enum Answer<V> {
    /// With the value and its size, unless that version is known.
    Lent(Grant, Option<(V, usize)>),
    /// A missing key is never lent, so that creating one needs no recall.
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

    /// For a request that `began` no later than `now`. It may leave something to ask for.
    pub fn look(&mut self, key: &[u8], began: Moment, now: Moment) -> Look<V> {
        let Some((key, _)) = self.copies.get_key_value(key) else { return self.add(key, now) };
        let key = key.clone();
        let copy = self.copies.get_mut(&key).expect("just found");
        copy.read_at = now;
        let is_good = began < copy.good_until;
        // Without a lease there is nothing to renew, and the next read will ask for itself.
        let is_due = now >= copy.due_at && (!is_good || now < copy.good_until);
        if is_due && copy.errand == Errand::None {
            (copy.errand, copy.is_too_large) = (Errand::Wanted, false);
            self.wanted.push(key.clone());
        }
        copy.reads += u64::from(is_good);
        match is_good {
            true => Look::Good(key, copy.value.as_ref().map(|(_, value)| value.clone())),
            false if copy.is_too_large => Look::TooLarge,
            false => Look::Wait(copy.obstacle.clone()),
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

    /// Each must be sent after `now`, and be given an answer, if only a denial.
    pub fn take_asks(&mut self, now: Moment) -> Vec<Ask> {
        let ask = |key: Arc<[u8]>| {
            let copy = self.copies.get_mut(&key).filter(|it| it.errand == Errand::Wanted)?;
            copy.errand = Errand::AskedAt(now);
            Some(Ask {
                known: copy.value.as_ref().map(|(version, _)| *version),
                reads: std::mem::take(&mut copy.reads),
                room_bytes: self.limit_bytes.saturating_sub(OVERHEAD_BYTES + key.len()),
                key,
                at: now,
            })
        };
        self.wanted.drain(..).filter_map(ask).collect()
    }

    /// A lender's answers and recalls must be heard in the order in which it sent them.
    pub fn hear(&mut self, ask: &Ask, answer: Answer<V>, now: Moment) {
        if self.copies.get(&ask.key).is_none_or(|it| it.errand != Errand::AskedAt(ask.at)) {
            return;
        }
        let mut copy = self.copies.remove(&ask.key).expect("just found");
        self.bytes -= copy.bytes;
        copy.take_in(ask, answer, self.limit_bytes, now);
        self.make_room(copy.bytes);
        self.bytes += copy.bytes;
        self.copies.insert(ask.key.clone(), copy);
    }

    /// After this the lender may be told that the key is returned.
    pub fn recall(&mut self, key: &[u8], now: Moment) {
        if let Some(copy) = self.copies.get_mut(key) {
            (copy.good_until, copy.due_at) = (copy.good_until.min(now), now);
        }
    }

    /// Drops the copies that nobody reads any more.
    pub fn tidy(&mut self, now: Moment) {
        self.keep(|copy| now < copy.read_at + MEMORY);
    }

    /// Drops the copies that were read longest ago, and an eighth of all to make that rare.
    fn make_room(&mut self, bytes: usize) {
        if self.bytes.saturating_add(bytes) <= self.limit_bytes {
            return;
        }
        let mut sizes: Vec<_> = self.copies.values().map(|it| (it.read_at, it.bytes)).collect();
        sizes.sort_unstable();
        let mut room = (self.limit_bytes - self.limit_bytes / 8).saturating_sub(bytes);
        let fits_no_more = |(_, bytes): &&(_, usize)| {
            room.checked_sub(*bytes).inspect(|&left| room = left).is_none()
        };
        if let Some(&(newest_dropped, _)) = sizes.iter().rev().find(fits_no_more) {
            self.keep(|copy| copy.read_at > newest_dropped);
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
        (self.errand, self.obstacle) = (Errand::None, None);
        let term = match answer {
            Answer::Lent(grant, Some((value, bytes))) if bare_bytes + bytes <= limit_bytes => {
                (self.value, self.bytes) = (Some((grant.version, value)), bare_bytes + bytes);
                grant.term
            }
            Answer::Lent(grant, None) if Some(grant.version) == ask.known => grant.term,
            Answer::Missing => {
                (self.value, self.bytes) = (None, bare_bytes);
                Duration::ZERO
            }
            Answer::Lent(..) | Answer::TooLarge => {
                (self.value, self.bytes, self.good_until) = (None, bare_bytes, Moment::ZERO);
                (self.is_too_large, self.due_at) = (true, now + REFUSAL_LIFETIME);
                return;
            }
            Answer::Denied(why) => {
                (self.obstacle, self.due_at) = (Some(why), now + RETRY_PAUSE);
                return;
            }
        };
        (self.good_until, self.due_at) = (ask.at + allow_for_drift(term), ask.at + term / 2);
    }
}
