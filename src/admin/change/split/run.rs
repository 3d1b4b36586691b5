//! Copies, follows and verifies.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::Split;
use super::journal::Journal;
use super::kind::Element;
use super::ledger::Ledger;
use super::reader::{Page, Reader};
use super::router::{Request, Router, request};
use crate::admin::change::{Control, Event, Unit};
use crate::admin::{Context, Result, fail};

/// Changes are sent once there are this many, or this many bytes of them.
const BATCH_ELEMENTS: usize = 20_000;
const BATCH_BYTES: usize = 4 << 20;
/// Few enough that no request holds up its slot.
const REQUEST_ELEMENTS: usize = 250;
const ROUND_PAUSE: Duration = Duration::from_millis(100);
const EXAMPLES: usize = 5;
const JOURNAL_FAULT: &str = "cannot write the journal";

pub struct Run<'a> {
    plan: &'a Split,
    control: &'a Control,
    ledger: Ledger,
    journal: Journal,
    original: Reader,
    /// The original has connections of its own, so that a part's setback costs it no cursor.
    source: Router<'a>,
    targets: Router<'a>,
    batch: Batch,
}

/// What the ledger has and the parts lack. It never spans rounds, so nothing is both added and removed.
#[derive(Default)]
struct Batch {
    /// By part.
    changes: BTreeMap<usize, Changes>,
    elements: usize,
    bytes: usize,
}

#[derive(Default)]
struct Changes {
    added: Vec<Element>,
    removed: Vec<Bytes>,
}

#[derive(Default, Serialize)]
pub struct Verification {
    /// How many the original had at the last catch-up.
    pub elements: u64,
    /// How many are missing from their part, extra in one, or have another value there.
    pub differing: u64,
    pub examples: Vec<String>,
    /// How many the original has changed since.
    pub changed_since: u64,
}

impl<'a> Run<'a> {
    pub fn new(plan: &'a Split, ledger: Ledger, journal: Journal, control: &'a Control) -> Run<'a> {
        let [source, targets] = [(); 2].map(|()| Router::new(plan.contacts.clone(), control));
        let original = Reader::following(plan.rule.key.clone(), plan.kind);
        Run { plan, control, ledger, journal, original, source, targets, batch: Batch::default() }
    }

    pub async fn finish(mut self) -> Result {
        self.control.step("Copying");
        self.catch_up(true).await?;
        let mut verification = self.verify(true).await?;
        if self.plan.follow && (self.ledger.is_shared || verification.differing == 0) {
            self.follow().await?;
            verification = self.verify(false).await?;
        }
        self.control.step("Checking the original for later changes");
        let key = self.plan.rule.key.clone();
        verification.changed_since = self.compare(key, None, false).await?.len() as u64;
        let Verification { differing, changed_since, .. } = verification;
        self.control.tell(Event::Verified(verification));
        if differing > 0 && !self.ledger.is_shared {
            fail!(
                "the parts differ from what was copied: something else wrote to them, or a node lost data. Delete them to start afresh"
            );
        }
        if changed_since > 0 {
            // Following may have been ended too soon, and only the journal lets it go on.
            return Ok(());
        }
        self.journal.remove().context("cannot remove the journal")
    }

    async fn follow(&mut self) -> Result {
        self.catch_up(false).await?;
        self.ledger.is_shared = true;
        self.journal.confirm(&self.ledger).context(JOURNAL_FAULT)?;
        (self.source.is_tireless, self.targets.is_tireless) = (true, true);
        self.control.step("Following. Switch the applications to the parts, then press Ctrl-C");
        while self.control.check_stop().is_ok() {
            let start = Instant::now();
            self.catch_up(false).await?;
            // The original's node is left alone for at least half of the time.
            let end = Instant::now() + start.elapsed().max(ROUND_PAUSE);
            while Instant::now() < end && self.control.check_stop().is_ok() {
                sleep(ROUND_PAUSE).await;
            }
        }
        self.control.step("Catching up for the last time");
        self.catch_up(false).await
    }

    /// Carries over every change that the original had when this began.
    async fn catch_up(&mut self, is_first: bool) -> Result {
        let mut listed = None;
        loop {
            let page = self.original.next(&mut self.source).await?;
            let Page { starts_listing, ends_round, elements, removed, key_exists, deadline } = page;
            if !key_exists {
                // Whoever clears the original away too early must not lose the parts as well.
                fail!("{} no longer exists, which is not carried over", self.plan.key);
            }
            if starts_listing {
                self.send().await?;
                self.ledger.start_listing();
                listed = Some(0);
            }
            listed = listed.map(|listed| listed + elements.len());
            self.set_deadline(deadline).await?;
            for (name, value) in elements {
                self.carry(name, Some(value)).await?;
            }
            let unlisted = (ends_round && listed.is_some()).then(|| self.ledger.unseen(None));
            for name in removed.into_iter().chain(unlisted.unwrap_or_default()) {
                self.carry(name, None).await?;
            }
            if ends_round {
                return self.send().await;
            }
            if is_first {
                self.advance(listed.unwrap_or(0), self.plan.elements);
                self.control.check_stop()?;
            }
        }
    }

    async fn carry(&mut self, name: Bytes, value: Option<Bytes>) -> Result {
        let digest = value.as_ref().map(|value| self.plan.kind.digest(value));
        if !self.ledger.set(&name, digest) {
            return Ok(());
        }
        self.journal.note(&name, digest).context(JOURNAL_FAULT)?;
        self.batch.elements += 1;
        self.batch.bytes += name.len() + value.as_ref().map_or(0, Bytes::len);
        let changes = self.batch.changes.entry(self.plan.rule.index_of(&name)).or_default();
        // Copies, since a slice would keep its whole page in memory.
        let name = Bytes::copy_from_slice(&name);
        match value {
            Some(value) => changes.added.push((name, Bytes::copy_from_slice(&value))),
            None => changes.removed.push(name),
        }
        if self.batch.elements >= BATCH_ELEMENTS || self.batch.bytes >= BATCH_BYTES {
            self.send().await?;
        }
        Ok(())
    }

    async fn send(&mut self) -> Result {
        if self.batch.elements == 0 {
            return Ok(());
        }
        self.journal.flush().context(JOURNAL_FAULT)?;
        let kind = self.plan.kind;
        for (index, Changes { added, removed }) in std::mem::take(&mut self.batch).changes {
            let part = self.plan.rule.name(index);
            let start = |command| request(command, &part, &[]).into_iter();
            let adding = added.chunks(REQUEST_ELEMENTS).map(|some| {
                start(kind.add_command())
                    .chain(some.iter().cloned().flat_map(|it| kind.arguments(it)))
                    .collect()
            });
            let removing = removed
                .chunks(REQUEST_ELEMENTS)
                .map(|some| start(kind.remove_command()).chain(some.iter().cloned()).collect());
            // The part may only now come to exist.
            let expiring = self
                .ledger
                .deadline
                .map(|it| request("PEXPIREAT", &part, &[&it.to_string(), "NX"]));
            let requests: Vec<Request> = adding.chain(removing).chain(expiring).collect();
            self.targets.write(&part, &requests).await?;
        }
        self.journal.confirm(&self.ledger).context(JOURNAL_FAULT)
    }

    async fn set_deadline(&mut self, deadline: Option<u64>) -> Result {
        if deadline == self.ledger.deadline {
            return Ok(());
        }
        if self.ledger.deadline.is_none() {
            self.control
                .tell(Event::Note("the original has a TTL, so the parts expire with it".into()));
        }
        for part in self.plan.rule.names() {
            let request = match deadline {
                Some(deadline) => request("PEXPIREAT", &part, &[&deadline.to_string()]),
                None => request("PERSIST", &part, &[]),
            };
            self.targets.write(&part, &[request]).await?;
        }
        self.ledger.deadline = deadline;
        self.send().await?;
        self.journal.confirm(&self.ledger).context(JOURNAL_FAULT)
    }

    /// Reads every part back.
    async fn verify(&mut self, may_stop: bool) -> Result<Verification> {
        self.control.step("Verifying");
        let elements = self.ledger.len() as u64;
        let mut verification = Verification { elements, ..Verification::default() };
        for (index, part) in self.plan.rule.names().enumerate() {
            let differing = self.compare(part, Some(index), may_stop).await?;
            verification.differing += differing.len() as u64;
            let examples = differing.iter().take(EXAMPLES - verification.examples.len());
            verification.examples.extend(examples.map(|it| String::from_utf8_lossy(it).into()));
            self.advance(self.ledger.len() * (index + 1) / self.plan.rule.count, elements);
        }
        Ok(verification)
    }

    /// The elements in which a part, or else the original, differs from the ledger.
    async fn compare(
        &mut self,
        key: Bytes,
        part: Option<usize>,
        may_stop: bool,
    ) -> Result<BTreeSet<Bytes>> {
        let (mut reader, mut differing) = (Reader::scanning(key, self.plan.kind), BTreeSet::new());
        loop {
            let page = reader.next(&mut self.targets).await?;
            if page.starts_listing {
                self.ledger.start_listing();
                differing.clear();
            }
            for (name, value) in page.elements {
                let is_astray = part.is_some_and(|part| part != self.plan.rule.index_of(&name));
                if is_astray || !self.ledger.see(&name, self.plan.kind.digest(&value)) {
                    differing.insert(Bytes::copy_from_slice(&name));
                }
            }
            if page.ends_round {
                differing.extend(self.ledger.unseen(part));
                return Ok(differing);
            }
            if may_stop {
                self.control.check_stop()?;
            }
        }
    }

    fn advance(&self, done: usize, total: u64) {
        self.control.tell(Event::Progress { done: done as u64, total, unit: Unit::Elements });
    }
}
