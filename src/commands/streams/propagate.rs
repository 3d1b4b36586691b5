//! Propagates reads and claims as their effects on the group, so that replaying them depends on no
//! clock and makes no choice.

use super::ConsumerNames;
use crate::resp::{Arg, ELEMENTS_PER_COMMAND, cmd};
use crate::store::SlotGuard;
use crate::value::stream::{Group, Log, Stream, StreamId};

/// The point up to which a group has read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    last_delivered_id: StreamId,
    entries_read: Option<u64>,
}

impl Progress {
    pub fn of(group: &Group) -> Progress {
        Progress { last_delivered_id: group.last_delivered_id, entries_read: group.entries_read }
    }
}

/// Propagates XGROUP CREATECONSUMER if the consumer is new, and XGROUP SETID if its group advanced.
pub fn consumer_and_progress(
    db: &mut SlotGuard,
    names: ConsumerNames,
    is_new: bool,
    new_progress: Option<Progress>,
) {
    let ConsumerNames { key, group, consumer } = names;
    db.propagate_each(|_, emit| {
        if is_new {
            emit(&cmd!["XGROUP", "CREATECONSUMER", key, group, consumer]);
        }
        if let Some(Progress { last_delivered_id: id, entries_read }) = new_progress {
            let read = entries_read.and_then(|read| i64::try_from(read).ok()).unwrap_or(-1);
            emit(&cmd!["XGROUP", "SETID", key, group, id, "ENTRIESREAD", read]);
        }
    });
}

/// Propagates XCLAIM for the entries that a consumer now owns. `ids` lists them, and is called only
/// if there is something to propagate.
pub fn claims(db: &mut SlotGuard, names: ConsumerNames, ids: impl FnOnce(&Log) -> Vec<StreamId>) {
    let ConsumerNames { key, group, consumer } = names;
    db.propagate_each(|db, emit| {
        let stream: &Stream = db.peek_as(key).ok().flatten().expect("just changed");
        let pending = stream.group(group).expect("just changed").pending();
        let delivery =
            |id| pending.get(&id).map(|entry| (id, (entry.delivered_at, entry.deliveries)));
        let claimed: Vec<_> = ids(stream.log()).into_iter().filter_map(delivery).collect();
        // Neighbours with the same delivery time and count share a command.
        let runs = claimed.chunk_by(|one, next| one.1 == next.1);
        for batch in runs.flat_map(|run| run.chunks(ELEMENTS_PER_COMMAND)) {
            let (time, deliveries) = batch[0].1;
            let deliveries = deliveries.min(i64::MAX as u64);
            let mut command = Vec::from(cmd!["XCLAIM", key, group, consumer, "0"]);
            command.extend(batch.iter().map(|&(id, _)| Arg::from(id)));
            command.extend(cmd!["TIME", time.0, "RETRYCOUNT", deliveries, "FORCE", "JUSTID"]);
            emit(&command);
        }
    });
}

/// Propagates commands that are made of `start` and then some of `ids`, as XACK and XDEL are.
pub fn in_batches(db: &mut SlotGuard, start: &[Arg], ids: &[StreamId]) {
    db.propagate_each(|_, emit| {
        for batch in ids.chunks(ELEMENTS_PER_COMMAND) {
            let ids = batch.iter().copied().map(Arg::from);
            emit(&start.iter().cloned().chain(ids).collect::<Vec<_>>());
        }
    });
}

impl From<StreamId> for Arg<'_> {
    fn from(id: StreamId) -> Self {
        Arg::Owned(id.text().as_ref().into())
    }
}
