//! The commands that carry a stream's nacked entries and its records of idempotent XADDs. Only Redis
//! 8.8 has them, so each is wrapped [with a fallback](with_fallback) for the other peers.

use std::iter::{from_fn, once};

use crate::resp::{Arg, ELEMENTS_PER_COMMAND, cmd, with_fallback};
use crate::value::stream::{Idempotency, IdempotencyLimits, Pending, StreamId};

/// The option of XCFGSET that only Evenkeel has, and takes only when it replays.
pub const IDEMPOTENCY_COUNTS: &str = "IIDS-COUNTS";

type Command<'a> = Vec<Arg<'a>>;

/// Returns the commands that nack entries in this order, each with its count of deliveries. On a
/// peer without XNACK, they go to the consumer with the empty name, and count as long idle.
pub fn nack<'a>(
    key: &'a [u8],
    group: &'a [u8],
    entries: impl Iterator<Item = (StreamId, u64)>,
) -> impl Iterator<Item = Command<'a>> {
    let mut entries = entries.peekable();
    from_fn(move || {
        let (first, deliveries) = entries.next()?;
        let alike = from_fn(|| entries.next_if(|next| next.1 == deliveries)).map(|(id, _)| id);
        let ids: Vec<_> =
            once(first).chain(alike).take(ELEMENTS_PER_COMMAND).map(Arg::from).collect();
        let options = cmd!["RETRYCOUNT", deliveries.min(Pending::MAX_DELIVERIES), "FORCE"];
        let xnack = cmd!["XNACK", key, group, "FAIL", "IDS", ids.len()];
        let xclaim = cmd!["XCLAIM", key, group, "", "0"];
        Some(with_fallback(
            &[&xnack[..], &ids, &options].concat(),
            &[&xclaim[..], &ids, &options, &cmd!["TIME", "0", "JUSTID"]].concat(),
        ))
    })
}

/// Returns the commands that give a stream these limits, records and counts.
pub(super) fn idempotency<'a>(
    key: &'a [u8],
    records: &'a Idempotency,
) -> impl Iterator<Item = Command<'a>> {
    let each_record = records.producers().iter().flat_map(move |(name, producer)| {
        producer.records().map(move |(id, iid)| record_origin(key, name, iid, *id))
    });
    once(set_idempotency_limits(key, records.limits()))
        .chain(each_record)
        .chain(once(set_idempotency_counts(key, records)))
}

pub fn set_idempotency_limits(key: &[u8], limits: IdempotencyLimits) -> Command<'_> {
    let IdempotencyLimits { seconds, max_size } = limits;
    with_fallback(&cmd!["XCFGSET", key, "IDMP-DURATION", seconds, "IDMP-MAXSIZE", max_size], &[])
}

pub fn set_idempotency_counts<'a>(key: &'a [u8], records: &Idempotency) -> Command<'a> {
    let [added, duplicates] = [records.added, records.duplicates].map(|count| count as i64);
    with_fallback(&cmd!["XCFGSET", key, IDEMPOTENCY_COUNTS, added, duplicates], &[])
}

pub fn record_origin<'a>(
    key: &'a [u8],
    producer: &'a [u8],
    iid: &'a [u8],
    id: StreamId,
) -> Command<'a> {
    with_fallback(&cmd!["XIDMPRECORD", key, producer, iid, id], &[])
}
