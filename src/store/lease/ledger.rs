//! The owner's side: which holders may be serving which keys of one slot, and until when.

use std::collections::HashMap;
use std::time::Duration;

use super::MEMORY;
use crate::util::time::Moment;

/// How long no lease is granted after a recall, so that the waiting write gets its turn. It is
/// longer than the pause between that request's attempts.
const RIGHT_OF_WAY: Duration = Duration::from_millis(100);
/// How long no lease is granted after a write. So a key that is written all the time is never
/// leased, and costs no recalls.
const CALM: Duration = Duration::from_millis(5);

/// One connection from a holder of copies. It acknowledges recalls in order.
pub trait Borrower: PartialEq {
    /// Sends a recall of the key, and returns how many have been sent, this one included.
    fn recall(&self, key: &[u8]) -> u64;
    /// Returns how many recalls the holder has acknowledged.
    fn returned(&self) -> u64;
}

/// An id for one value of one key, so that a renewal need not send the value again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(pub u64);

/// A lease, as the owner sends it to a holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub version: Version,
    /// How long the lease lasts. With zero, the value serves only the reads that began before it
    /// was requested.
    pub term: Duration,
}

/// The leases on the keys of one slot.
pub struct Ledger<B> {
    accounts: HashMap<Box<[u8]>, Account<B>>,
    /// Until this time, every lease on the slot is granted with a term of zero.
    withheld_until: Moment,
}

/// The leases on one key.
struct Account<B> {
    /// The version of the current value, or `None` if no holder has been sent it.
    version: Option<Version>,
    loans: Vec<Loan<B>>,
    asked_at: Moment,
    withheld_until: Moment,
}

struct Loan<B> {
    borrower: B,
    ends: Moment,
    /// The number of the recall on the holder's connection, once one has been sent.
    recall: Option<u64>,
}

impl<B> Default for Ledger<B> {
    fn default() -> Ledger<B> {
        Ledger { accounts: HashMap::new(), withheld_until: Moment::ZERO }
    }
}

impl<B: Borrower> Ledger<B> {
    pub fn is_empty(&self) -> bool {
        self.accounts.is_empty()
    }

    /// Returns whether the key has been requested lately, and so may have leases.
    pub fn has_account(&self, key: &[u8]) -> bool {
        self.accounts.contains_key(key)
    }

    /// Grants or renews a lease for `term`, or for no time if a write is near. `fresh` becomes the
    /// value's version if it has none, and must never have been used before.
    pub fn lend(
        &mut self,
        key: &[u8],
        borrower: B,
        mut term: Duration,
        fresh: Version,
        now: Moment,
    ) -> Grant {
        let account = self.accounts.entry(key.into()).or_insert_with(|| Account {
            version: None,
            loans: Vec::new(),
            asked_at: now,
            withheld_until: Moment::ZERO,
        });
        account.asked_at = now;
        account.loans.retain(|loan| loan.is_out(now));
        if now < self.withheld_until.max(account.withheld_until) {
            term = Duration::ZERO;
        }
        let is_renewed = |loan: &&mut Loan<B>| loan.borrower == borrower && loan.recall.is_none();
        match account.loans.iter_mut().find(is_renewed) {
            Some(loan) => loan.ends = loan.ends.max(now + term),
            None if term.is_zero() => {}
            None => account.loans.push(Loan { borrower, ends: now + term, recall: None }),
        }
        Grant { version: *account.version.get_or_insert(fresh), term }
    }

    /// Recalls the key's leases, and returns whether all have ended. The caller tries again until
    /// they have.
    pub fn recall(&mut self, key: &[u8], now: Moment) -> bool {
        self.accounts.get_mut(key).is_none_or(|account| account.recall(key, now))
    }

    /// Recalls the leases on every key, and returns whether all have ended.
    pub fn recall_all(&mut self, now: Moment) -> bool {
        self.withheld_until = now + RIGHT_OF_WAY;
        let mut have_ended = true;
        for (key, account) in &mut self.accounts {
            have_ended &= account.recall(key, now);
        }
        have_ended
    }

    /// Shortens the pause in leases, now that the waiting write has its turn. That write may turn
    /// out to change nothing.
    pub fn end_recall(&mut self, key: &[u8], now: Moment) {
        if let Some(account) = self.accounts.get_mut(key) {
            account.withheld_until = account.withheld_until.min(now + CALM);
        }
    }

    /// Records that the key has changed. A `recall` must have succeeded first.
    pub fn note_change(&mut self, key: &[u8], now: Moment) {
        if let Some(account) = self.accounts.get_mut(key) {
            account.version = None;
            account.withheld_until = now + CALM;
        }
    }

    /// Forgets the keys that nobody asks for any more.
    pub fn tidy(&mut self, now: Moment) {
        self.accounts.retain(|_, account| now < account.asked_at + MEMORY);
    }
}

impl<B: Borrower> Account<B> {
    fn recall(&mut self, key: &[u8], now: Moment) -> bool {
        if !self.loans.is_empty() {
            self.withheld_until = now + RIGHT_OF_WAY;
        }
        self.loans.retain(|loan| loan.is_out(now));
        for loan in self.loans.iter_mut().filter(|loan| loan.recall.is_none()) {
            loan.recall = Some(loan.borrower.recall(key));
        }
        self.loans.is_empty()
    }
}

impl<B: Borrower> Loan<B> {
    /// Returns whether the holder may still be serving its copy.
    fn is_out(&self, now: Moment) -> bool {
        now < self.ends && self.recall.is_none_or(|number| self.borrower.returned() < number)
    }
}
