//! Copies, follows and verifies.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::Split;
use super::journal::Journal;
use super::ledger::{CONFLICT, Ledger};
use super::reader::{Page, Reader};
use super::router::{Router, request};
use super::writer::{Change, Writer};
use crate::admin::change::{Control, Event, Unit};
use crate::admin::{Context, Result, fail};

/// Changes are sent once there are this many, or this many bytes of them.
const BATCH_ELEMENTS: usize = 20_000;
const BATCH_BYTES: usize = 4 << 20;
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
    /// Whether this is the first copy into new parts, which nothing else writes to.
    is_fresh: bool,
    /// The elements that were found to be written in both the original and their part.
    conflicts: BTreeSet<Bytes>,
    has_ignored_deadline: bool,
}

/// What the ledger has and the parts lack. It never spans rounds, so nothing is both added and removed.
#[derive(Default)]
struct Batch {
    /// By part.
    changes: BTreeMap<usize, Vec<Change>>,
    elements: usize,
    bytes: usize,
}

#[derive(Serialize)]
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
        Run {
            plan,
            control,
            ledger,
            journal,
            original,
            source,
            targets,
            batch: Batch::default(),
            is_fresh: !plan.resumes,
            conflicts: BTreeSet::new(),
            has_ignored_deadline: false,
        }
    }

    pub async fn finish(mut self) -> Result {
        self.control.step("Copying");
        self.look_up_unconfirmed().await?;
        self.catch_up(true).await?;
        self.is_fresh = false;
        let mut differing = self.verify(true).await?;
        if self.plan.follow && (self.ledger.is_shared || differing.is_empty()) {
            self.follow().await?;
            differing = self.verify(false).await?;
        }
        self.control.step("Checking the original for later changes");
        let changed = self.compare(self.plan.rule.key.clone(), None, false).await?;
        if self.ledger.is_shared {
            self.note_conflicts(changed.intersection(&differing).cloned())?;
            self.journal.confirm(&self.ledger).context(JOURNAL_FAULT)?;
            self.check_conflicts()?;
        }
        let verification = Verification {
            elements: self.ledger.len() as u64,
            differing: differing.len() as u64,
            examples: examples(&differing),
            changed_since: changed.len() as u64,
        };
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

    /// Finds out which changes of an earlier run's last batch have arrived.
    async fn look_up_unconfirmed(&mut self) -> Result {
        let unconfirmed = std::mem::take(&mut self.ledger.unconfirmed);
        let mut by_part: BTreeMap<usize, Vec<Bytes>> = BTreeMap::new();
        for name in unconfirmed.keys() {
            by_part.entry(self.plan.rule.index_of(name)).or_default().push(name.clone());
        }
        for (index, names) in by_part {
            let found = self.writer(index).read(&mut self.targets, &names).await?;
            for (name, found) in names.iter().zip(found) {
                if found == unconfirmed[name] {
                    self.ledger.set(name, found);
                }
                self.journal.note(name, self.ledger.get(name)).context(JOURNAL_FAULT)?;
            }
        }
        self.journal.confirm(&self.ledger).context(JOURNAL_FAULT)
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
                self.send().await?;
                return self.check_conflicts();
            }
            if is_first {
                self.advance(listed.unwrap_or(0), self.plan.elements);
                self.control.check_stop()?;
            }
        }
    }

    async fn carry(&mut self, name: Bytes, value: Option<Bytes>) -> Result {
        let digest = value.as_ref().map(|value| self.plan.kind.digest(value));
        let old = self.ledger.set(&name, digest);
        if old == digest {
            return Ok(());
        }
        if old == Some(CONFLICT) && value.is_some() {
            return self.note_conflicts([Bytes::copy_from_slice(&name)]);
        }
        self.journal.note(&name, digest).context(JOURNAL_FAULT)?;
        self.batch.elements += 1;
        if old == Some(CONFLICT) {
            // The user has settled the conflict by removing the element here, so the part's stands.
            return Ok(());
        }
        self.batch.bytes += name.len() + value.as_ref().map_or(0, Bytes::len);
        let changes = self.batch.changes.entry(self.plan.rule.index_of(&name)).or_default();
        // Copies, since a slice would keep its whole page in memory.
        let name = Bytes::copy_from_slice(&name);
        let value = value.map(|value| Bytes::copy_from_slice(&value));
        changes.push(Change { name, old, value });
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
        for (index, changes) in std::mem::take(&mut self.batch).changes {
            let writer = self.writer(index);
            if self.is_fresh {
                writer.overwrite(&mut self.targets, &changes).await?;
            } else {
                let conflicts = writer.write_if_untouched(&mut self.targets, &changes).await?;
                self.note_conflicts(conflicts)?;
            }
        }
        self.journal.confirm(&self.ledger).context(JOURNAL_FAULT)
    }

    fn writer(&self, index: usize) -> Writer {
        let part = self.plan.rule.name(index);
        Writer { part, kind: self.plan.kind, deadline: self.ledger.deadline }
    }

    /// The journal keeps them, so that repeating the command does not pass over them.
    fn note_conflicts(&mut self, names: impl IntoIterator<Item = Bytes>) -> Result {
        for name in names {
            self.ledger.set(&name, Some(CONFLICT));
            self.journal.note(&name, Some(CONFLICT)).context(JOURNAL_FAULT)?;
            self.conflicts.insert(name);
        }
        Ok(())
    }

    fn check_conflicts(&self) -> Result {
        if self.conflicts.is_empty() {
            return Ok(());
        }
        let (count, noun) = (self.conflicts.len(), self.plan.kind.noun());
        fail!(
            "{count} {noun}{} written in both {} and a part, such as {}. Neither value was \
             overwritten: switch all writers to the parts, put the right value in the part, and \
             remove the {noun} from the original",
            if count == 1 { " was" } else { "s were" },
            self.plan.key,
            examples(&self.conflicts).join(", ")
        )
    }

    async fn set_deadline(&mut self, deadline: Option<u64>) -> Result {
        if deadline == self.ledger.deadline {
            return Ok(());
        }
        let is_earlier =
            deadline.is_some_and(|new| self.ledger.deadline.is_none_or(|old| new < old));
        if is_earlier && self.ledger.is_shared {
            // Whoever retires the original with EXPIRE must not lose the parts as well.
            if !std::mem::replace(&mut self.has_ignored_deadline, true) {
                let text =
                    "the original now expires sooner, which is not carried over to the parts";
                self.control.tell(Event::Note(text.into()));
            }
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

    /// Reads every part back, and returns the elements that differ from the ledger.
    async fn verify(&mut self, may_stop: bool) -> Result<BTreeSet<Bytes>> {
        self.control.step("Verifying");
        let elements = self.ledger.len();
        let mut differing = BTreeSet::new();
        for (index, part) in self.plan.rule.names().enumerate() {
            differing.extend(self.compare(part, Some(index), may_stop).await?);
            self.advance(elements * (index + 1) / self.plan.rule.count, elements as u64);
        }
        Ok(differing)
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

fn examples(names: &BTreeSet<Bytes>) -> Vec<String> {
    names.iter().take(EXAMPLES).map(|name| String::from_utf8_lossy(name).into()).collect()
}
