//! What reading and claiming leave in the feed: their effect on the group, without time or choice.

use super::SLOW_ENTRIES;
use crate::resp::{Arg, ELEMENTS_PER_COMMAND, cmd};
use crate::store::SlotGuard;
use crate::util::worker::block_in_place_if;
use crate::value::stream::{Group, Log, Stream, StreamId};

/// How far a group has read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Progress(StreamId, Option<u64>);

impl Progress {
    pub fn of(group: &Group) -> Progress {
        Progress(group.last_delivered_id, group.entries_read)
    }
}

/// A consumer has come by, which may be new and may have moved its group on.
pub fn visit(db: &mut SlotGuard, names: [&[u8]; 3], is_new: bool, moved_to: Option<Progress>) {
    let [key, group, consumer] = names;
    db.propagate_each(|_, record| {
        if is_new {
            record(&cmd!["XGROUP", "CREATECONSUMER", key, group, consumer]);
        }
        if let Some(Progress(id, read)) = moved_to {
            let read = read.and_then(|read| i64::try_from(read).ok()).unwrap_or(-1);
            record(&cmd!["XGROUP", "SETID", key, group, id, "ENTRIESREAD", read]);
        }
    });
}

/// A consumer now holds the entries that `ids` lists.
pub fn claims(
    db: &mut SlotGuard,
    names: [&[u8]; 3],
    count: usize,
    ids: impl FnOnce(&Log) -> Vec<StreamId>,
) {
    let [key, group, consumer] = names;
    db.propagate_each(|db, record| {
        let stream: &Stream = db.peek_at(key).ok().flatten().expect("just changed");
        let pending = stream.group(group).expect("just changed").pending();
        block_in_place_if(count > SLOW_ENTRIES, || {
            let delivery = |id| pending.get(&id).map(|it| (id, (it.delivered_at, it.deliveries)));
            let held: Vec<_> = ids(stream.log()).into_iter().filter_map(delivery).collect();
            let alike = held.chunk_by(|one, next| one.1 == next.1);
            for batch in alike.flat_map(|run| run.chunks(ELEMENTS_PER_COMMAND)) {
                let (time, deliveries) = batch[0].1;
                let deliveries = deliveries.min(i64::MAX as u64);
                let mut command = Vec::from(cmd!["XCLAIM", key, group, consumer, "0"]);
                command.extend(batch.iter().map(|&(id, _)| Arg::from(id)));
                command.extend(cmd!["TIME", time.0, "RETRYCOUNT", deliveries, "FORCE", "JUSTID"]);
                record(&command);
            }
        });
    });
}

/// Entries are pending no longer.
pub fn releases(db: &mut SlotGuard, [key, group, _]: [&[u8]; 3], ids: &[StreamId]) {
    db.propagate_each(|_, record| {
        for batch in ids.chunks(ELEMENTS_PER_COMMAND) {
            let ids = batch.iter().copied().map(Arg::from);
            record(&cmd!["XACK", key, group].into_iter().chain(ids).collect::<Vec<_>>());
        }
    });
}

impl From<StreamId> for Arg<'_> {
    fn from(id: StreamId) -> Self {
        Arg::Owned(id.text().as_ref().into())
    }
}
