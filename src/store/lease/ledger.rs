//! The lender's side: who may be showing which keys of one slot, and until when.

use std::collections::HashMap;
use std::time::Duration;

use super::MEMORY;
use crate::util::time::Moment;

/// How long nothing is lent after a recall, so that the write which waits gets its turn. It is
/// longer than the pause between a parked request's attempts.
const RIGHT_OF_WAY: Duration = Duration::from_millis(100);
/// The same after a write. A key that is written all the time is never lent, and costs no recalls.
const CALM: Duration = Duration::from_millis(5);

/// One connection from a borrower. It answers recalls in order.
pub trait Borrower: PartialEq {
    /// Returns how many recalls it has been sent, this one included.
    fn recall(&self, key: &[u8]) -> u64;
    /// How many it has answered.
    fn returned(&self) -> u64;
}

/// Names one value of one key, so that a renewal need not send it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub version: Version,
    /// With zero, the value serves only the reads that began before it was asked for.
    pub term: Duration,
}

pub struct Ledger<B> {
    accounts: HashMap<Box<[u8]>, Account<B>>,
    withheld_until: Moment,
}

struct Account<B> {
    /// Absent if nobody has been sent the present value.
    version: Option<Version>,
    loans: Vec<Loan<B>>,
    asked_at: Moment,
    withheld_until: Moment,
}

struct Loan<B> {
    borrower: B,
    ends: Moment,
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

    /// Whether the key has been asked for lately, and so may be out.
    pub fn has_account(&self, key: &[u8]) -> bool {
        self.accounts.contains_key(key)
    }

    /// For `term`, unless a write is near. No value may ever have had the version `fresh`.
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

    /// Asks for the key back, and returns whether nobody has it. The caller tries again until then.
    pub fn recall(&mut self, key: &[u8], now: Moment) -> bool {
        self.accounts.get_mut(key).is_none_or(|account| account.recall(key, now))
    }

    /// `recall`, for every key.
    pub fn recall_all(&mut self, now: Moment) -> bool {
        self.withheld_until = now + RIGHT_OF_WAY;
        let accounts = self.accounts.iter_mut();
        accounts.fold(true, |are_back, (key, account)| account.recall(key, now) & are_back)
    }

    /// The write that waited has its turn, and may turn out to change nothing.
    pub fn end_recall(&mut self, key: &[u8], now: Moment) {
        if let Some(account) = self.accounts.get_mut(key) {
            account.withheld_until = account.withheld_until.min(now + CALM);
        }
    }

    /// Comes after a `recall` that succeeded.
    pub fn note_change(&mut self, key: &[u8], now: Moment) {
        if let Some(account) = self.accounts.get_mut(key) {
            (account.version, account.withheld_until) = (None, now + CALM);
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
    fn is_out(&self, now: Moment) -> bool {
        now < self.ends && self.recall.is_none_or(|number| self.borrower.returned() < number)
    }
}
