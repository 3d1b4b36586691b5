//! What reading and claiming leave in the feed: their effect on the group, without time or choice.

use super::SLOW_ENTRIES;
use crate::feed::{ELEMENTS_PER_COMMAND, Word, words};
use crate::store::Db;
use crate::value::stream::{Group, Log, Stream, StreamId};
use crate::worker::step_aside_if;

/// How far a group has read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Progress(StreamId, Option<u64>);

impl Progress {
    pub fn of(group: &Group) -> Progress {
        Progress(group.last_delivered_id, group.entries_read)
    }
}

/// A consumer has come by, which may be new and may have moved its group on.
pub fn visit(db: &mut Db, names: [&[u8]; 3], is_new: bool, moved_to: Option<Progress>) {
    let [key, group, consumer] = names;
    db.record_each(|_, record| {
        if is_new {
            record(&words!["XGROUP", "CREATECONSUMER", key, group, consumer]);
        }
        if let Some(Progress(id, read)) = moved_to {
            let read = read.and_then(|read| i64::try_from(read).ok()).unwrap_or(-1);
            record(&words!["XGROUP", "SETID", key, group, id, "ENTRIESREAD", read]);
        }
    });
}

/// A consumer now holds the entries that `ids` lists.
pub fn claims(
    db: &mut Db,
    names: [&[u8]; 3],
    count: usize,
    ids: impl FnOnce(&Log) -> Vec<StreamId>,
) {
    let [key, group, consumer] = names;
    db.record_each(|db, record| {
        let stream: &Stream = db.peek_at(key).ok().flatten().expect("just changed");
        let pending = stream.group(group).expect("just changed").pending();
        step_aside_if(count > SLOW_ENTRIES, || {
            let delivery = |id| pending.get(&id).map(|it| (id, (it.delivered_at, it.deliveries)));
            let held: Vec<_> = ids(stream.log()).into_iter().filter_map(delivery).collect();
            let alike = held.chunk_by(|one, next| one.1 == next.1);
            for batch in alike.flat_map(|run| run.chunks(ELEMENTS_PER_COMMAND)) {
                let (time, deliveries) = batch[0].1;
                let deliveries = deliveries.min(i64::MAX as u64);
                let mut command = Vec::from(words!["XCLAIM", key, group, consumer, "0"]);
                command.extend(batch.iter().map(|&(id, _)| Word::from(id)));
                command.extend(words!["TIME", time.0, "RETRYCOUNT", deliveries, "FORCE", "JUSTID"]);
                record(&command);
            }
        });
    });
}

/// Entries are pending no longer.
pub fn releases(db: &mut Db, [key, group, _]: [&[u8]; 3], ids: &[StreamId]) {
    db.record_each(|_, record| {
        for batch in ids.chunks(ELEMENTS_PER_COMMAND) {
            let ids = batch.iter().copied().map(Word::from);
            record(&words!["XACK", key, group].into_iter().chain(ids).collect::<Vec<_>>());
        }
    });
}

impl From<StreamId> for Word<'_> {
    fn from(id: StreamId) -> Self {
        Word::Owned(id.text().as_ref().into())
    }
}
