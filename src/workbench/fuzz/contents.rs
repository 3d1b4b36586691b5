//! Compares keys by what they hold, whatever their encodings.

use std::sync::LazyLock;

use super::node::settings;
use crate::config::Settings;
use crate::rdb::{self, DecompressionLimit};
use crate::value::stream::{Stream, StreamId};
use crate::value::{Entry, Hash, List, Set, SortedSet};

pub static SETTINGS: LazyLock<Settings> = LazyLock::new(settings);

/// Asserts that the key survives DUMP and RESTORE. One that does not would keep the node from
/// loading its own snapshot.
pub fn assert_restorable(entry: &Entry) {
    let copy = rdb::restore(
        rdb::dump(entry).as_paged(),
        entry.key(),
        SETTINGS.encoding_limits(),
        DecompressionLimit::UNLIMITED,
    );
    let mut copy = copy.unwrap_or_else(|damage| panic!("{}: {damage}", entry.key().escape_ascii()));
    copy.set_deadline(entry.deadline());
    assert_same(std::slice::from_ref(entry), &[copy]);
}

pub fn assert_same(originals: &[Entry], copies: &[Entry]) {
    for (original, copy) in originals.iter().zip(copies).filter(|(one, other)| !one.ptr_eq(other)) {
        let key = original.key().escape_ascii();
        assert!(original.key() == copy.key(), "{key} or {} is missing", copy.key().escape_ascii());
        assert_eq!(original.type_name(), copy.type_name(), "{key}");
        assert_eq!(original.deadline(), copy.deadline(), "{key}");
        let parts = contents(original);
        let copied = contents(copy);
        if let Some((one, other)) = parts.iter().zip(&copied).find(|(one, other)| one != other) {
            panic!("{key}: {} became {}", one.escape_ascii(), other.escape_ascii());
        }
        assert_eq!(parts.len(), copied.len(), "{key}");
    }
    assert_eq!(originals.len(), copies.len(), "the number of keys");
}

fn contents(entry: &Entry) -> Vec<Vec<u8>> {
    let sorted = |mut parts: Vec<Vec<u8>>| {
        parts.sort();
        parts
    };
    if let Some(hash) = entry.collection::<Hash>() {
        let fields = hash.iter_with_deadlines().map(|((name, value), deadline)| {
            [&*name.bytes(), &*value.bytes(), format!("{deadline:?}").as_bytes()].join(&b'=')
        });
        sorted(fields.collect())
    } else if let Some(set) = entry.collection::<Set>() {
        sorted(set.iter().map(|it| it.bytes().to_vec()).collect())
    } else if let Some(list) = entry.collection::<List>() {
        list.iter().map(|it| it.bytes().to_vec()).collect()
    } else if let Some(set) = entry.collection::<SortedSet>() {
        // As in Redis, a packed set may drop the sign of -0.
        set.iter().map(|(name, it)| [&*name.bytes(), &(it + 0.0).to_be_bytes()].concat()).collect()
    } else if let Some(stream) = entry.collection() {
        stream_contents(stream)
    } else {
        entry.string().iter().map(|text| text.contiguous().into()).collect()
    }
}

/// Returns what a stream holds. It leaves out the times at which consumers were seen, which are
/// each node's own, and counts too large for any command to give.
fn stream_contents(stream: &Stream) -> Vec<Vec<u8>> {
    const MOST: u64 = i64::MAX as u64;
    let log = stream.log();
    let counters = (log.len(), log.last_id, log.max_deleted_id, log.entries_added);
    let mut parts = vec![format!("{counters:?}").into()];
    for entry in log.range(StreamId::ALL) {
        parts.push(u128::from(entry.id).to_be_bytes().into());
        parts.extend(entry.fields_and_values().map(|word| word.bytes().to_vec()));
    }
    for (name, group) in stream.groups().iter() {
        let progress = (group.last_delivered_id, group.entries_read.filter(|&it| it <= MOST));
        parts.extend([name.to_vec(), format!("{progress:?}").into()]);
        parts.extend(group.consumers().iter().map(|(name, _)| name.to_vec()));
        for (id, pending) in group.pending().iter() {
            let delivery = (id, pending.delivered_at, pending.deliveries.min(MOST));
            parts.extend([format!("{delivery:?}").into(), pending.consumer().to_vec()]);
        }
        parts.extend(group.nacked().map(|(id, _)| format!("{id:?}").into()));
    }
    parts
}
