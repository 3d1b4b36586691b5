//! Trims a stream for XADD and XTRIM.
//!
//! With KEEPREF, whole nodes are dropped at once. DELREF and ACKED have to look at each entry, so
//! for them `~` only lets LIMIT apply.

use super::SLOW_ENTRIES;
use super::deletion::{References, Removed};
use crate::dispatch::{Path, QUICK_ELEMENTS};
use crate::resp::Result;
use crate::value::stream::{Log, Stream, StreamId, Threshold, Trim};

/// Asks for the slow path if a trim needs it.
pub fn check(path: Path, stream: &Stream, trim: Option<Trim>, references: References) -> Result {
    let Some(trim) = trim else { return Ok(()) };
    let log = stream.log();
    if references == References::Keep {
        return if drops_many_nodes(log, trim.threshold) { path.slow_write(0) } else { Ok(()) };
    }
    let quick_count = QUICK_ELEMENTS / stream.groups().len().max(1);
    if choose(stream, trim, references, quick_count).is_some() {
        return Ok(());
    }
    path.slow_write(0)?;
    let most_chosen = match trim.threshold {
        Threshold::MaxLen(max) => log.len().saturating_sub(max),
        Threshold::MinId(min) => log.count(StreamId::ZERO..=min, usize::MAX),
    };
    path.slow_write(most_chosen.min(trim.approximate.unwrap_or(usize::MAX)) * size_of::<StreamId>())
}

fn drops_many_nodes(log: &Log, threshold: Threshold) -> bool {
    if log.nodes().len() <= SLOW_ENTRIES {
        return false;
    }
    let nodes = match threshold {
        Threshold::MaxLen(max) => {
            let entries_per_node = (log.len() / log.nodes().len()).max(1);
            log.len().saturating_sub(max) / entries_per_node
        }
        Threshold::MinId(min) => {
            log.nodes().range(StreamId::ZERO..=min).take(SLOW_ENTRIES + 1).count()
        }
    };
    nodes > SLOW_ENTRIES
}

/// Trims the stream, and returns what that has removed.
#[inline]
pub fn apply(stream: &mut Stream, trim: Option<Trim>, references: References) -> Removed {
    let mut removed = Removed::default();
    let Some(trim) = trim else { return removed };
    if references == References::Keep {
        removed.trimmed = stream.log_mut().trim(trim);
        return removed;
    }
    let mut ids = choose(stream, trim, references, usize::MAX).unwrap_or_default();
    if references == References::Delete {
        removed.acknowledged = stream.acknowledge_everywhere(&ids);
    }
    // What follows an entry that has to stay is deleted as by XDEL, which a replica can repeat.
    let log = stream.log_mut();
    let oldest = log.range(StreamId::ALL).zip(&ids).take_while(|(entry, id)| entry.id == **id);
    let count = oldest.count();
    let threshold = Threshold::MaxLen(log.len() - count);
    removed.trimmed = log.trim(Trim { threshold, approximate: None });
    removed.deleted = ids.split_off(count);
    for &id in &removed.deleted {
        log.delete(id);
    }
    removed
}

/// Returns the entries that DELREF or ACKED removes, or `None` if it would have to look at more
/// than `max_examined`.
fn choose(
    stream: &Stream,
    trim: Trim,
    references: References,
    max_examined: usize,
) -> Option<Vec<StreamId>> {
    let log = stream.log();
    let (mut last_id, excess) = match trim.threshold {
        Threshold::MaxLen(max) => (StreamId::MAX, log.len().saturating_sub(max)),
        Threshold::MinId(min) => (min.previous().unwrap_or(StreamId::ZERO), usize::MAX),
    };
    if references == References::Acked {
        let read_until = stream.groups().iter().map(|(_, group)| group.last_delivered_id);
        last_id = read_until.fold(last_id, StreamId::min);
    }
    let mut chosen = Vec::new();
    let mut examined = 0;
    for (_, node) in log.nodes().iter() {
        if trim.approximate.is_some_and(|limit| chosen.len() + node.len() > limit) {
            break;
        }
        for entry in node.entries() {
            if chosen.len() == excess || entry.id > last_id {
                return Some(chosen);
            }
            examined += 1;
            if examined > max_examined {
                return None;
            }
            if references == References::Delete || !stream.is_referenced(entry.id) {
                chosen.push(entry.id);
            }
        }
    }
    Some(chosen)
}
