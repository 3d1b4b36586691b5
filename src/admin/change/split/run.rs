//! Executes a split: copies the original, follows its changes, and verifies the parts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::baseline::{Baseline, CONFLICT};
use super::cluster_client::SplitClient;
use super::journal::Journal;
use super::key_type::{Content, Digest, Element};
use super::reader::{KeyReader, ScanPage};
use super::writer::{ElementChange, PartWriter};
use super::{Split, maxmemory};
use crate::admin::change::{ChangeControl, ChangeEvent, ProgressUnit};
use crate::admin::{Context, Result, fail};

/// Changes are sent once there are this many, or this many bytes of them.
const BATCH_ELEMENTS: usize = 20_000;
const BATCH_BYTES: usize = 4 << 20;
/// The shortest pause between two rounds of following.
const ROUND_PAUSE: Duration = Duration::from_millis(100);
/// How many elements a message names.
const EXAMPLES: usize = 5;
const JOURNAL_ERROR: &str = "cannot write the journal";

/// A split under way.
pub struct SplitRun<'a> {
    plan: &'a Split,
    control: &'a ChangeControl,
    baseline: Baseline,
    journal: Journal,
    original: KeyReader,
    /// The client for the original. It has connections of its own, so that a retry for a part costs
    /// it no cursor.
    source: SplitClient<'a>,
    /// The client for the parts.
    targets: SplitClient<'a>,
    batch: Batch,
    /// Whether this is the first copy into new parts, which nothing else writes to.
    is_fresh: bool,
    /// The elements that were found to be written in both the original and their part.
    conflicts: BTreeSet<Bytes>,
    /// Whether the user has been told that an earlier deadline was not copied.
    has_ignored_deadline: bool,
}

/// The changes that the baseline has and the parts lack. A batch never spans rounds, so nothing is
/// both added and removed.
#[derive(Default)]
struct Batch {
    /// The changes, by the index of their part.
    changes: BTreeMap<usize, Vec<ElementChange>>,
    elements: usize,
    bytes: usize,
}

/// The result of reading the parts back. All counts are of elements.
#[derive(Serialize)]
pub struct Verification {
    /// How many the original had at the last catch-up.
    pub elements: u64,
    /// How many are missing from their part, extra in one, or have another value there.
    pub differing: u64,
    pub examples: Vec<String>,
    /// How many of those are missing from their part, so that only the original has them.
    pub missing: u64,
    /// How many the original has changed since.
    pub changed_since: u64,
}

impl Verification {
    /// Returns whether the original has something that the parts lack, so that deleting it could
    /// lose data.
    pub fn is_original_needed(&self) -> bool {
        self.missing > 0 || self.changed_since > 0
    }
}

/// How keys differ from the baseline.
#[derive(Default)]
struct Differences {
    elements: BTreeSet<Bytes>,
    /// How many of them the keys lack.
    missing: usize,
    /// How many other elements the keys lack because those have expired.
    expired: usize,
    /// The parts that lack every element that they should hold.
    lost_parts: BTreeSet<Bytes>,
}

impl<'a> SplitRun<'a> {
    pub fn new(
        plan: &'a Split,
        baseline: Baseline,
        journal: Journal,
        control: &'a ChangeControl,
    ) -> SplitRun<'a> {
        let source = SplitClient::new(plan.contacts.clone(), plan.database, control);
        let targets = SplitClient::new(plan.contacts.clone(), plan.database, control);
        let original = KeyReader::following(plan.rule.key.clone(), plan.kind);
        SplitRun {
            plan,
            control,
            baseline,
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

    /// Runs the split to its end. It removes the journal unless the original is still needed.
    pub async fn finish(mut self) -> Result {
        self.control.step("Copying");
        if let Some(deadline) = self.baseline.unconfirmed_deadline.take() {
            self.change_deadlines(Some(deadline)).await?;
        }
        self.look_up_unconfirmed().await?;
        self.catch_up(true).await?;
        self.is_fresh = false;
        let mut differences = self.verify(true).await?;
        if self.plan.follow && (self.baseline.is_shared || differences.elements.is_empty()) {
            self.follow().await?;
            differences = self.verify(false).await?;
        }
        let Differences { elements: differing, missing, lost_parts, .. } = differences;
        self.control.step("Checking the original for later changes");
        let changed = self.compare(self.plan.rule.key.clone(), None, false).await?.elements;
        if self.baseline.is_shared {
            self.record_conflicts(changed.intersection(&differing).cloned())?;
            self.journal.confirm(&self.baseline).context(JOURNAL_ERROR)?;
            self.check_conflicts()?;
        }
        let verification = Verification {
            elements: self.baseline.len() as u64,
            differing: differing.len() as u64,
            examples: examples(&differing),
            missing: missing as u64,
            changed_since: changed.len() as u64,
        };
        let is_original_needed = verification.is_original_needed();
        self.control.emit(ChangeEvent::Verified(verification));
        if !differing.is_empty() && !self.baseline.is_shared {
            fail!(
                "the parts differ from what was copied: something else wrote to them, or a node lost data. Delete them to start afresh"
            );
        }
        if !lost_parts.is_empty() {
            let key = &self.plan.key;
            let noun = self.plan.kind.noun();
            fail!(
                "every {noun} is missing from {}, so do not delete {key}. Copy those {noun}s from it \
                 again or, if applications deleted them on purpose, remove them from it too",
                examples(&lost_parts).join(", ")
            );
        }
        if is_original_needed {
            // Only the journal lets a later run go on, or verify again.
            return Ok(());
        }
        self.journal.remove().context("cannot remove the journal")
    }

    /// Finds out which changes of an earlier run's last batch have arrived.
    async fn look_up_unconfirmed(&mut self) -> Result {
        let unconfirmed = std::mem::take(&mut self.baseline.unconfirmed);
        let mut by_part: BTreeMap<usize, Vec<Bytes>> = BTreeMap::new();
        for name in unconfirmed.keys() {
            by_part.entry(self.plan.rule.index_of(name)).or_default().push(name.clone());
        }
        for (index, names) in by_part {
            let found = self.writer(index).read(&mut self.targets, &names).await?;
            for name in &names {
                let found = found.get(name).copied();
                if found == unconfirmed[name] {
                    self.baseline.set(name, found);
                }
                self.journal.record(name, self.baseline.get(name)).context(JOURNAL_ERROR)?;
            }
        }
        self.journal.confirm(&self.baseline).context(JOURNAL_ERROR)
    }

    /// Copies the original's changes round after round, until the change is asked to stop.
    async fn follow(&mut self) -> Result {
        self.catch_up(false).await?;
        self.baseline.is_shared = true;
        self.journal.confirm(&self.baseline).context(JOURNAL_ERROR)?;
        self.source.retries_forever = true;
        self.targets.retries_forever = true;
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

    /// Copies every change that the original had when this began. Only the first round shows its
    /// progress and can be stopped.
    async fn catch_up(&mut self, is_first: bool) -> Result {
        // How many elements have been listed, if this round lists the whole key.
        let mut listed = None;
        loop {
            let page = self.original.next(&mut self.source).await?;
            let ScanPage { starts_listing, ends_round, elements, removed, key_exists, deadline } =
                page;
            if !key_exists {
                // Whoever clears the original away too early must not lose the parts as well.
                fail!("{} no longer exists, which is not carried over", self.plan.key);
            }
            if starts_listing {
                self.send().await?;
                self.baseline.start_listing();
                listed = Some(0);
            }
            listed = listed.map(|listed| listed + elements.len());
            self.set_deadline(deadline).await?;
            for Element { name, content } in elements {
                self.add_to_batch(name, Some(content)).await?;
            }
            let unlisted = if ends_round && listed.is_some() {
                self.baseline.unseen(None)
            } else {
                Vec::new()
            };
            for name in removed.into_iter().chain(unlisted) {
                self.add_to_batch(name, None).await?;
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

    /// Adds an element's new content, or with `None` its removal, to the batch, unless the baseline
    /// has that already.
    async fn add_to_batch(&mut self, name: Bytes, content: Option<Content>) -> Result {
        let digest = content.as_ref().map(|content| self.plan.kind.digest(content));
        let old = self.baseline.set(&name, digest);
        if old == digest {
            return Ok(());
        }
        if old == Some(CONFLICT) && content.is_some() {
            return self.record_conflicts([Bytes::copy_from_slice(&name)]);
        }
        self.journal.record(&name, digest).context(JOURNAL_ERROR)?;
        self.batch.elements += 1;
        if old == Some(CONFLICT) {
            // The user has settled the conflict by removing the element here, so the part's stands.
            return Ok(());
        }
        self.batch.bytes += name.len() + content.as_ref().map_or(0, |content| content.value.len());
        let changes = self.batch.changes.entry(self.plan.rule.index_of(&name)).or_default();
        // These are copied, since a slice would keep its whole page in memory.
        let name = Bytes::copy_from_slice(&name);
        let content = content.map(|it| Content { value: Bytes::copy_from_slice(&it.value), ..it });
        changes.push(ElementChange { name, old, content });
        if self.batch.elements >= BATCH_ELEMENTS || self.batch.bytes >= BATCH_BYTES {
            self.send().await?;
        }
        Ok(())
    }

    /// Writes the batch to the parts, and confirms it in the journal.
    async fn send(&mut self) -> Result {
        if self.batch.elements == 0 {
            return Ok(());
        }
        self.journal.flush().context(JOURNAL_ERROR)?;
        for (index, changes) in std::mem::take(&mut self.batch).changes {
            self.write(index, &changes).await?;
        }
        self.journal.confirm(&self.baseline).context(JOURNAL_ERROR)
    }

    /// Writes to a part in as many steps as its node's free memory calls for.
    async fn write(&mut self, index: usize, mut rest: &[ElementChange]) -> Result {
        let writer = self.writer(index);
        while !rest.is_empty() {
            let count = if self.plan.may_evict {
                rest.len()
            } else {
                maxmemory::count_fitting(&mut self.targets, &writer.part, rest).await?
            };
            let changes = &rest[..count];
            if self.is_fresh {
                writer.overwrite(&mut self.targets, changes).await?;
            } else {
                let conflicts = writer.write_if_untouched(&mut self.targets, changes).await?;
                self.record_conflicts(conflicts)?;
            }
            rest = &rest[count..];
        }
        Ok(())
    }

    fn writer(&self, index: usize) -> PartWriter {
        let part = self.plan.rule.name(index);
        let Baseline { deadline, is_shared, .. } = self.baseline;
        PartWriter { part, kind: self.plan.kind, deadline, is_shared }
    }

    /// Records elements that were written in both places. The journal keeps them, so that repeating
    /// the command does not pass over them.
    fn record_conflicts(&mut self, names: impl IntoIterator<Item = Bytes>) -> Result {
        for name in names {
            self.baseline.set(&name, Some(CONFLICT));
            self.journal.record(&name, Some(CONFLICT)).context(JOURNAL_ERROR)?;
            self.conflicts.insert(name);
        }
        Ok(())
    }

    fn check_conflicts(&self) -> Result {
        if self.conflicts.is_empty() {
            return Ok(());
        }
        let count = self.conflicts.len();
        let noun = self.plan.kind.noun();
        fail!(
            "{count} {noun}{} written in both {} and a part, such as {}. Neither value was \
             overwritten: switch all writers to the parts, put the right value in the part, and \
             remove the {noun} from the original",
            if count == 1 { " was" } else { "s were" },
            self.plan.key,
            examples(&self.conflicts).join(", ")
        )
    }

    /// Copies the original's deadline to the parts, if it has changed.
    async fn set_deadline(&mut self, deadline: Option<u64>) -> Result {
        if deadline == self.baseline.deadline {
            return Ok(());
        }
        let is_earlier =
            deadline.is_some_and(|new| self.baseline.deadline.is_none_or(|old| new < old));
        if is_earlier && self.baseline.is_shared {
            // Whoever retires the original with EXPIRE must not lose the parts as well.
            if !self.has_ignored_deadline {
                self.has_ignored_deadline = true;
                let text =
                    "the original now expires sooner, which is not carried over to the parts";
                self.control.emit(ChangeEvent::Note(text.into()));
            }
            return Ok(());
        }
        if self.baseline.deadline.is_none() {
            let text = "the original has a TTL, so the parts expire with it";
            self.control.emit(ChangeEvent::Note(text.into()));
        }
        if let Some(deadline) = deadline {
            self.journal.record_deadline(deadline).context(JOURNAL_ERROR)?;
        }
        self.change_deadlines(deadline).await?;
        self.send().await?;
        self.journal.confirm(&self.baseline).context(JOURNAL_ERROR)
    }

    async fn change_deadlines(&mut self, deadline: Option<u64>) -> Result {
        for index in 0..self.plan.rule.count {
            self.writer(index).change_deadline(&mut self.targets, deadline).await?;
        }
        self.baseline.deadline = deadline;
        Ok(())
    }

    /// Reads every part back, and returns how they differ from the baseline.
    async fn verify(&mut self, may_stop: bool) -> Result<Differences> {
        self.control.step("Verifying");
        let elements = self.baseline.len();
        let mut all = Differences::default();
        for (index, part) in self.plan.rule.names().enumerate() {
            let found = self.compare(part.clone(), Some(index), may_stop).await?;
            if found.missing > 0 && found.missing + found.expired == self.baseline.len_of(index) {
                all.lost_parts.insert(part);
            }
            all.missing += found.missing;
            all.elements.extend(found.elements);
            self.advance(elements * (index + 1) / self.plan.rule.count, elements as u64);
        }
        Ok(all)
    }

    /// Finds how a part, or with `None` the original, differs from the baseline.
    async fn compare(
        &mut self,
        key: Bytes,
        part: Option<usize>,
        may_stop: bool,
    ) -> Result<Differences> {
        let mut reader = KeyReader::scanning(key, self.plan.kind);
        let mut differing = BTreeSet::new();
        loop {
            let page = reader.next(&mut self.targets).await?;
            if page.starts_listing {
                self.baseline.start_listing();
                differing.clear();
            }
            for Element { name, content } in page.elements {
                let is_in_wrong_part =
                    part.is_some_and(|part| part != self.plan.rule.index_of(&name));
                if is_in_wrong_part
                    || !self.baseline.mark_seen(&name, self.plan.kind.digest(&content))
                {
                    differing.insert(Bytes::copy_from_slice(&name));
                }
            }
            if page.ends_round {
                let (expired, unseen): (Vec<_>, Vec<_>) =
                    self.baseline.unseen(part).into_iter().partition(|name| {
                        self.baseline.get(name).is_some_and(Digest::may_have_expired)
                    });
                let missing = unseen.len();
                differing.extend(unseen);
                return Ok(Differences {
                    elements: differing,
                    missing,
                    expired: expired.len(),
                    ..Differences::default()
                });
            }
            if may_stop {
                self.control.check_stop()?;
            }
        }
    }

    fn advance(&self, done: usize, total: u64) {
        self.control.emit(ChangeEvent::Progress {
            done: done as u64,
            total,
            unit: ProgressUnit::Elements,
        });
    }
}

fn examples(names: &BTreeSet<Bytes>) -> Vec<String> {
    names.iter().take(EXAMPLES).map(|name| String::from_utf8_lossy(name).into()).collect()
}
