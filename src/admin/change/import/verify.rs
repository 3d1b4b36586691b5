//! Compares the target with a snapshot of the source. Each key of the snapshot is read back, and the
//! numbers of keys then show that the target has no others.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::compare::difference;
use super::progress::Progress;
use super::snapshot::{Item, Snapshot};
use super::target::Target;
use super::{Findings, ImportOptions, ImportReport, Step, key_counts, live_primaries};
use crate::admin::change::ProgressUnit;
use crate::admin::connection::RETRY_PAUSE;
use crate::admin::topology::Topology;

/// How long a move may leave keys counted on both nodes, or on neither, once it has ended.
const SETTLING_TIME: Duration = Duration::from_secs(2);

/// The numbers of keys, by database.
type Counts = BTreeMap<u64, u64>;

/// Fills in the report's figures and differences.
pub async fn verify(
    snapshot: &Snapshot,
    target: &mut Target,
    options: ImportOptions,
    progress: &Progress<'_>,
    report: &mut ImportReport,
) -> Step {
    let total_bytes = snapshot.bytes();
    let mut differences = Findings::default();
    let mut skipped = Findings::default();
    let mut libraries = BTreeSet::new();
    // The marker is the first.
    let mut found = Counts::from([(0, 1)]);
    let mut keys = 0;
    let mut batches = snapshot.read()?;
    while let Some(batch) = batches.next().await? {
        let mut originals = Vec::new();
        for item in batch.items {
            match item {
                Item::Key { database, entry } => originals.push((database, entry)),
                Item::Library(source) => _ = libraries.insert(Bytes::from(source)),
                Item::Refused(refusal) if options.skip_unsupported => skipped.add_refusal(&refusal),
                Item::Refused(refusal) => differences.add_refusal(&refusal),
            }
        }
        let names: Vec<_> =
            originals.iter().map(|(database, entry)| (*database, entry.key())).collect();
        let copies = target.read_entries(&names).await?;
        for ((database, original), copy) in originals.iter().zip(&copies) {
            keys += 1;
            *found.entry(*database).or_default() += u64::from(copy.is_some());
            if let Some(reason) = difference(original, copy.as_ref()) {
                differences.add_key(*database, original.key(), reason);
            }
        }
        progress.advance(batch.read_bytes, total_bytes, ProgressUnit::Bytes)?;
    }
    compare_libraries(target, &libraries, &mut differences).await?;
    compare_counts(target, &found, progress, &mut differences).await?;
    report.keys = keys;
    report.skipped = skipped;
    report.libraries = libraries.len() as u64;
    report.differences = Some(differences);
    Ok(())
}

async fn compare_libraries(
    target: &mut Target,
    expected: &BTreeSet<Bytes>,
    differences: &mut Findings,
) -> Step {
    for (node, list) in target.try_call_all(0, &[b"FUNCTION", b"LIST", b"WITHCODE"]).await? {
        let sources = list.items().iter().map(|library| library.get("library_code").bytes());
        if sources.collect::<BTreeSet<_>>() != *expected {
            differences.add(format!("the function libraries of {node} differ"));
        }
    }
    Ok(())
}

/// Adds a difference for each database that has other keys than those that were `found`. It waits
/// for a moment at which no move distorts the count.
async fn compare_counts(
    target: &mut Target,
    found: &Counts,
    progress: &Progress<'_>,
    differences: &mut Findings,
) -> Step {
    let mut last_move = Instant::now();
    loop {
        let topology = Topology::fetch(progress.access(), &target.seed(progress.access())).await?;
        let mut counts = Counts::new();
        for node in live_primaries(&topology) {
            for (database, keys) in key_counts(&node.report()?.info) {
                *counts.entry(database).or_default() += keys;
            }
        }
        let expected = |database: &u64| found.get(database).copied().unwrap_or(0);
        let databases: BTreeSet<_> = counts.keys().chain(found.keys()).copied().collect();
        let count = |database: &u64| counts.get(database).copied().unwrap_or(0);
        let unequal: Vec<_> = databases.iter().filter(|it| count(it) != expected(it)).collect();
        if !topology.running_moves().is_empty() || !topology.open_moves().is_empty() {
            last_move = Instant::now();
        }
        if unequal.is_empty() || last_move.elapsed() > SETTLING_TIME {
            for database in unequal {
                let extra = count(database) as i64 - expected(database) as i64;
                differences
                    .add(format!("database {database} has keys that the source lacks: {extra}"));
            }
            return Ok(());
        }
        progress.check_stop()?;
        target.flush().await?;
        sleep(RETRY_PAUSE).await;
    }
}
