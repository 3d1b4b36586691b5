//! Reads a whole snapshot before any of it is copied, to find what the target could not hold.

use std::collections::HashSet;

use indicatif::HumanBytes;

use super::occupancy::MARKER;
use super::progress::Progress;
use super::snapshot::{Item, Snapshot};
use super::{Findings, ImportOptions, ImportReport, live_primaries};
use crate::admin::Result;
use crate::admin::change::ProgressUnit;
use crate::admin::topology::Topology;
use crate::slot::Slot;

/// About what a key takes in its slot's table, besides its entry.
const TABLE_BYTES_PER_KEY: u64 = 12;

/// Fills in the report's figures and obstacles.
pub async fn inspect(
    snapshot: &Snapshot,
    target: &Topology,
    options: ImportOptions,
    progress: &Progress<'_>,
    report: &mut ImportReport,
) -> Result {
    let databases = count_databases(target).await?;
    let total_bytes = snapshot.bytes();
    let mut obstacles = Findings::default();
    let mut skipped = Findings::default();
    let mut libraries = HashSet::new();
    let mut slot_bytes = vec![0; Slot::COUNT];
    let mut keys = 0;
    let mut batches = snapshot.read()?;
    while let Some(batch) = batches.next().await? {
        for item in batch.items {
            match item {
                Item::Key { database, entry } => {
                    keys += 1;
                    let key = entry.key();
                    slot_bytes[Slot::of_key(key).index()] +=
                        entry.memory_bytes() as u64 + TABLE_BYTES_PER_KEY;
                    if database >= databases {
                        obstacles.add_key(
                            database,
                            key,
                            format!("cluster-databases is {databases}"),
                        );
                    } else if database == 0 && key == MARKER.as_bytes() {
                        obstacles.add_key(database, key, "it marks an import that has not ended");
                    }
                }
                Item::Library(source) => _ = libraries.insert(source),
                Item::Refused(refusal) if options.skip_unsupported => skipped.add_refusal(&refusal),
                Item::Refused(refusal) => obstacles.add_refusal(&refusal),
            }
        }
        progress.advance(batch.read_bytes, total_bytes, ProgressUnit::Bytes)?;
    }
    check_memory(target, &slot_bytes, &mut obstacles);
    report.keys = keys;
    report.skipped = skipped;
    report.libraries = libraries.len() as u64;
    report.bytes = slot_bytes.iter().sum();
    report.obstacles = obstacles;
    Ok(())
}

/// Returns how many databases every primary has, as far as they tell.
async fn count_databases(target: &Topology) -> Result<u64> {
    let mut least = u64::MAX;
    for node in live_primaries(target) {
        let mut connection = node.peer.connect(&target.access).await?;
        let count = connection.setting("cluster-databases").await?;
        least = least.min(count.and_then(|count| count.parse().ok()).unwrap_or(u64::MAX));
    }
    Ok(least)
}

/// Adds an obstacle for each primary whose share is over its `maxmemory`. Its policy does not matter,
/// since all that it could evict is what is being imported.
fn check_memory(target: &Topology, slot_bytes: &[u64], obstacles: &mut Findings) {
    for node in live_primaries(target) {
        let Some(limit) = node.memory_limit() else { continue };
        let needed: u64 = node.slots.iter().map(|slot| slot_bytes[slot.index()]).sum();
        // Its present keys will be deleted.
        let overhead =
            limit.used_bytes.saturating_sub(node.number("used_memory_dataset").unwrap_or(0));
        let room = limit.max_bytes.saturating_sub(overhead);
        if needed > room {
            obstacles.add(format!(
                "{} needs {} for its keys, and has room for {} under its maxmemory of {}",
                node.peer,
                HumanBytes(needed),
                HumanBytes(room),
                HumanBytes(limit.max_bytes)
            ));
        }
    }
}
