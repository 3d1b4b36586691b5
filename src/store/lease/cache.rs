//! The holder's side: the copies on a node, and the leases that it has to request.
//!
//! One rule decides every read: a copy serves a request that began before the copy's lease ended.
//! The value was then the original's at some instant between the request and its reply.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::table::{LeaseGrant, Version};
use super::{IDLE_TIMEOUT, allow_for_drift};
use crate::util::time::Moment;

/// The wait before a denied request is repeated.
const RETRY_PAUSE: Duration = Duration::from_millis(5);
/// How long an owner's reply that the value is too large is believed.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(1);
/// The memory that a copy takes besides its key and its value.
const OVERHEAD_BYTES: usize = 200;

/// A node's copies of other nodes' hot keys, within a limit on their memory.
pub struct CopyCache<V> {
    copies: HashMap<Arc<[u8]>, CachedCopy<V>>,
    /// The keys whose requests have yet to be sent.
    queued: Vec<Arc<[u8]>>,
    bytes: usize,
    limit_bytes: usize,
}

struct CachedCopy<V> {
    /// The value, which is absent if the original is missing or not known yet.
    value: Option<(Version, V)>,
    bytes: usize,
    /// The copy serves the reads that began before this time.
    valid_until: Moment,
    /// A read from this time on requests a new lease.
    renew_at: Moment,
    request_state: RequestState,
    is_too_large: bool,
    /// The reason why the last request was denied.
    last_denial: Option<Arc<str>>,
    read_at: Moment,
    /// The number of reads that it has served since the last request.
    reads: u64,
}

/// Whether a lease is being requested for a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RequestState {
    None,
    Queued,
    SentAt(Moment),
}

/// The result of reading a copy.
pub enum CopyLookup<V> {
    /// The copy is valid. This has the original's name, and its value if it exists.
    Hit(Arc<[u8]>, Option<V>),
    /// The read must wait for a lease. This has the reason for the last denial, if there was one.
    Pending(Option<Arc<str>>),
    TooLarge,
}

/// A request to a key's owner for a lease.
#[derive(Clone)]
pub struct LeaseRequest {
    pub key: Arc<[u8]>,
    /// The version that the holder has already.
    pub known: Option<Version>,
    pub reads: u64,
    /// The size of the largest value that would fit.
    pub room_bytes: usize,
    at: Moment,
}

/// The owner's reply to a [`LeaseRequest`].
pub enum LeaseReply<V> {
    /// A lease, with the value and its size unless the holder has that version.
    Granted(LeaseGrant, Option<(V, usize)>),
    /// The key does not exist. A missing key is never leased, so that creating one needs no recall.
    Missing,
    TooLarge,
    Denied(Arc<str>),
}

impl<V> Default for CopyCache<V> {
    fn default() -> CopyCache<V> {
        CopyCache { copies: HashMap::new(), queued: Vec::new(), bytes: 0, limit_bytes: usize::MAX }
    }
}

impl<V: Clone> CopyCache<V> {
    pub fn len(&self) -> usize {
        self.copies.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    pub fn set_limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
        self.evict(0);
    }

    /// Reads a copy for a request that `began` no later than `now`. This may queue a request for a
    /// lease.
    pub fn lookup(&mut self, key: &[u8], began: Moment, now: Moment) -> CopyLookup<V> {
        let Some((key, _)) = self.copies.get_key_value(key) else { return self.add(key, now) };
        let key = key.clone();
        let copy = self.copies.get_mut(&key).expect("just found");
        copy.read_at = now;
        let is_valid = began < copy.valid_until;
        // Without a lease there is nothing to renew, and the next read will ask for itself.
        let is_due = now >= copy.renew_at && (!is_valid || now < copy.valid_until);
        if is_due && copy.request_state == RequestState::None {
            copy.request_state = RequestState::Queued;
            copy.is_too_large = false;
            self.queued.push(key.clone());
        }
        if is_valid {
            copy.reads += 1;
            CopyLookup::Hit(key, copy.value.as_ref().map(|(_, value)| value.clone()))
        } else if copy.is_too_large {
            CopyLookup::TooLarge
        } else {
            CopyLookup::Pending(copy.last_denial.clone())
        }
    }

    fn add(&mut self, key: &[u8], now: Moment) -> CopyLookup<V> {
        let bytes = OVERHEAD_BYTES + key.len();
        if bytes > self.limit_bytes {
            return CopyLookup::TooLarge;
        }
        self.evict(bytes);
        let key: Arc<[u8]> = key.into();
        let copy = CachedCopy {
            value: None,
            bytes,
            valid_until: Moment::ZERO,
            renew_at: now,
            request_state: RequestState::Queued,
            is_too_large: false,
            last_denial: None,
            read_at: now,
            reads: 0,
        };
        self.bytes += bytes;
        self.queued.push(key.clone());
        self.copies.insert(key, copy);
        CopyLookup::Pending(None)
    }

    pub fn has_requests(&self) -> bool {
        !self.queued.is_empty()
    }

    /// Takes the queued requests. Each must be sent after `now`, and be given a reply, if only a
    /// denial.
    pub fn take_requests(&mut self, now: Moment) -> Vec<LeaseRequest> {
        let mut requests = Vec::new();
        for key in self.queued.drain(..) {
            let Some(copy) = self.copies.get_mut(&key) else { continue };
            if copy.request_state != RequestState::Queued {
                continue;
            }
            copy.request_state = RequestState::SentAt(now);
            requests.push(LeaseRequest {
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
    pub fn handle_reply(&mut self, request: &LeaseRequest, reply: LeaseReply<V>, now: Moment) {
        let Some(copy) = self.copies.get(&request.key) else { return };
        if copy.request_state != RequestState::SentAt(request.at) {
            return;
        }
        let mut copy = self.copies.remove(&request.key).expect("just found");
        self.bytes -= copy.bytes;
        copy.apply_reply(request, reply, self.limit_bytes, now);
        self.evict(copy.bytes);
        self.bytes += copy.bytes;
        self.copies.insert(request.key.clone(), copy);
    }

    /// Ends the lease on the key. After this the recall may be acknowledged.
    pub fn recall(&mut self, key: &[u8], now: Moment) {
        if let Some(copy) = self.copies.get_mut(key) {
            copy.valid_until = copy.valid_until.min(now);
            copy.renew_at = now;
        }
    }

    /// Drops the copies that nobody reads any more.
    pub fn remove_idle(&mut self, now: Moment) {
        self.retain(|copy| now < copy.read_at + IDLE_TIMEOUT);
    }

    /// Evicts the least recently read copies until `bytes` more fit. It frees an eighth of the
    /// limit besides, to make that rare.
    fn evict(&mut self, bytes: usize) {
        if self.bytes.saturating_add(bytes) <= self.limit_bytes {
            return;
        }
        let mut sizes: Vec<_> =
            self.copies.values().map(|copy| (copy.read_at, copy.bytes)).collect();
        sizes.sort_unstable();
        let mut room = (self.limit_bytes - self.limit_bytes / 8).saturating_sub(bytes);
        for &(read_at, size) in sizes.iter().rev() {
            if size > room {
                self.retain(|copy| copy.read_at > read_at);
                return;
            }
            room -= size;
        }
    }

    fn retain(&mut self, is_kept: impl Fn(&CachedCopy<V>) -> bool) {
        self.copies.retain(|_, copy| is_kept(copy));
        self.bytes = self.copies.values().map(|copy| copy.bytes).sum();
    }
}

impl<V> CachedCopy<V> {
    fn apply_reply(
        &mut self,
        request: &LeaseRequest,
        reply: LeaseReply<V>,
        limit_bytes: usize,
        now: Moment,
    ) {
        let bare_bytes = OVERHEAD_BYTES + request.key.len();
        self.request_state = RequestState::None;
        self.last_denial = None;
        let term = match reply {
            LeaseReply::Granted(grant, Some((value, bytes)))
                if bare_bytes + bytes <= limit_bytes =>
            {
                self.value = Some((grant.version, value));
                self.bytes = bare_bytes + bytes;
                grant.term
            }
            LeaseReply::Granted(grant, None) if Some(grant.version) == request.known => grant.term,
            LeaseReply::Missing => {
                self.value = None;
                self.bytes = bare_bytes;
                Duration::ZERO
            }
            LeaseReply::Granted(..) | LeaseReply::TooLarge => {
                self.value = None;
                self.bytes = bare_bytes;
                self.valid_until = Moment::ZERO;
                self.is_too_large = true;
                self.renew_at = now + REFUSAL_LIFETIME;
                return;
            }
            LeaseReply::Denied(why) => {
                self.last_denial = Some(why);
                self.renew_at = now + RETRY_PAUSE;
                return;
            }
        };
        self.valid_until = request.at + allow_for_drift(term);
        self.renew_at = request.at + term / 2;
    }
}
