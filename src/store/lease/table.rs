//! The owner's side: which holders may be serving which keys of one slot, and until when.

use std::collections::HashMap;
use std::time::Duration;

use super::IDLE_TIMEOUT;
use crate::util::time::Moment;

/// How long no lease is granted after a recall, so that the waiting write gets its turn. It is
/// longer than the pause between that request's attempts.
const PAUSE_AFTER_RECALL: Duration = Duration::from_millis(100);
/// How long no lease is granted after a write. So a key that is written all the time is never
/// leased, and costs no recalls.
const PAUSE_AFTER_WRITE: Duration = Duration::from_millis(5);

/// One connection from a holder of copies. It acknowledges recalls in order.
pub trait LeaseHolder: PartialEq {
    /// Sends a recall of the key, and returns how many have been sent, this one included.
    fn recall(&self, key: &[u8]) -> u64;
    /// Returns how many recalls the holder has acknowledged.
    fn acknowledged_recalls(&self) -> u64;
}

/// An id for one value of one key, so that a renewal need not send the value again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(pub u64);

/// A lease, as the owner sends it to a holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseGrant {
    pub version: Version,
    /// How long the lease lasts. With zero, the value serves only the reads that began before it
    /// was requested.
    pub term: Duration,
}

/// The leases on the keys of one slot.
pub struct LeaseTable<B> {
    keys: HashMap<Box<[u8]>, KeyLeases<B>>,
    /// Until this time, every lease on the slot is granted with a term of zero.
    paused_until: Moment,
}

/// The leases on one key.
struct KeyLeases<B> {
    /// The version of the current value, or `None` if no holder has been sent it.
    version: Option<Version>,
    leases: Vec<Lease<B>>,
    requested_at: Moment,
    paused_until: Moment,
}

struct Lease<B> {
    holder: B,
    ends: Moment,
    /// The number of the recall on the holder's connection, once one has been sent.
    recall: Option<u64>,
}

impl<B> Default for LeaseTable<B> {
    fn default() -> LeaseTable<B> {
        LeaseTable { keys: HashMap::new(), paused_until: Moment::ZERO }
    }
}

impl<B: LeaseHolder> LeaseTable<B> {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Returns whether the key has been requested lately, and so may have leases.
    pub fn is_tracked(&self, key: &[u8]) -> bool {
        self.keys.contains_key(key)
    }

    /// Grants or renews a lease for `term`, or for no time if a write is near. `fresh` becomes the
    /// value's version if it has none, and must never have been used before.
    pub fn grant(
        &mut self,
        key: &[u8],
        holder: B,
        mut term: Duration,
        fresh: Version,
        now: Moment,
    ) -> LeaseGrant {
        let leased = self.keys.entry(key.into()).or_insert_with(|| KeyLeases {
            version: None,
            leases: Vec::new(),
            requested_at: now,
            paused_until: Moment::ZERO,
        });
        leased.requested_at = now;
        leased.leases.retain(|lease| lease.is_active(now));
        if now < self.paused_until.max(leased.paused_until) {
            term = Duration::ZERO;
        }
        let is_renewed = |lease: &&mut Lease<B>| lease.holder == holder && lease.recall.is_none();
        match leased.leases.iter_mut().find(is_renewed) {
            Some(lease) => lease.ends = lease.ends.max(now + term),
            None if term.is_zero() => {}
            None => leased.leases.push(Lease { holder, ends: now + term, recall: None }),
        }
        LeaseGrant { version: *leased.version.get_or_insert(fresh), term }
    }

    /// Recalls the key's leases, and returns whether all have ended. The caller tries again until
    /// they have.
    pub fn recall(&mut self, key: &[u8], now: Moment) -> bool {
        self.keys.get_mut(key).is_none_or(|leased| leased.recall(key, now))
    }

    /// Recalls the leases on every key, and returns whether all have ended.
    pub fn recall_all(&mut self, now: Moment) -> bool {
        self.paused_until = now + PAUSE_AFTER_RECALL;
        let mut have_ended = true;
        for (key, leased) in &mut self.keys {
            have_ended &= leased.recall(key, now);
        }
        have_ended
    }

    /// Shortens the pause in leases, now that the waiting write has its turn. That write may turn
    /// out to change nothing.
    pub fn end_recall(&mut self, key: &[u8], now: Moment) {
        if let Some(leased) = self.keys.get_mut(key) {
            leased.paused_until = leased.paused_until.min(now + PAUSE_AFTER_WRITE);
        }
    }

    /// Records that the key has changed. A `recall` must have succeeded first.
    pub fn record_write(&mut self, key: &[u8], now: Moment) {
        if let Some(leased) = self.keys.get_mut(key) {
            leased.version = None;
            leased.paused_until = now + PAUSE_AFTER_WRITE;
        }
    }

    /// Forgets the keys that nobody asks for any more.
    pub fn remove_idle(&mut self, now: Moment) {
        self.keys.retain(|_, leased| now < leased.requested_at + IDLE_TIMEOUT);
    }
}

impl<B: LeaseHolder> KeyLeases<B> {
    fn recall(&mut self, key: &[u8], now: Moment) -> bool {
        if !self.leases.is_empty() {
            self.paused_until = now + PAUSE_AFTER_RECALL;
        }
        self.leases.retain(|lease| lease.is_active(now));
        for lease in self.leases.iter_mut().filter(|lease| lease.recall.is_none()) {
            lease.recall = Some(lease.holder.recall(key));
        }
        self.leases.is_empty()
    }
}

impl<B: LeaseHolder> Lease<B> {
    /// Returns whether the holder may still be serving its copy.
    fn is_active(&self, now: Moment) -> bool {
        now < self.ends
            && self.recall.is_none_or(|number| self.holder.acknowledged_recalls() < number)
    }
}
