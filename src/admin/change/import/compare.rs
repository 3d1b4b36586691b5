//! Says whether a key of the target is equal to the source's.
//!
//! It leaves out what a source does not replicate: the encoding of a HyperLogLog and its cached count,
//! and in a stream's groups the idle consumers, the counters and the times.

use std::time::Duration;

use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::hyperloglog::{HyperLogLog, REGISTERS, Ranks};
use crate::value::stream::{Group, Idempotency, StreamId};
use crate::value::{Digest, Entry, Hash, SortedSet, Stream};

/// How far the servers' clocks may be ahead of ours. Each expires the records of IDMP by its own.
const CLOCK_MARGIN: Duration = Duration::from_secs(10);
/// The length of the idempotent IDs that IDMPAUTO makes.
const AUTOMATIC_IID_BYTES: usize = 16;

/// Returns how the copy of a key differs from the original, if it does.
pub fn difference(original: &Entry, copy: Option<&Entry>) -> Option<&'static str> {
    let Some(copy) = copy else { return Some("it is missing") };
    if !has_same_value(original, copy) {
        return Some("its value differs");
    }
    if original.deadline() != copy.deadline() {
        return Some("its deadline differs");
    }
    if let (Some(a), Some(b)) = (original.collection::<Hash>(), copy.collection::<Hash>())
        && a.by_deadline().any(|((name, _), deadline)| b.deadline(&name.bytes()) != Some(deadline))
    {
        return Some("the deadline of a field differs");
    }
    if let (Some(a), Some(b)) = (original.collection::<Stream>(), copy.collection()) {
        return stream_difference(a, b);
    }
    None
}

fn stream_difference(a: &Stream, b: &Stream) -> Option<&'static str> {
    if !has_same_progress(a, b) {
        return Some("its last ID or its consumer groups differ");
    }
    // A stream that has not used IDMP has no limits of its own here.
    if let (Some(a), Some(b)) = (a.idempotency(), b.idempotency())
        && a.limits() != b.limits()
    {
        return Some(
            "its limits for IDMP differ; give the cluster the source's stream-idmp-* settings",
        );
    }
    let horizon = UnixMillis::now() + CLOCK_MARGIN;
    let [a, b] = [a, b].map(|stream| stream.idempotency().into_iter());
    let records = |it| records_after(it, horizon);
    if !a.flat_map(records).eq(b.flat_map(records)) {
        return Some("its records of idempotent XADDs differ");
    }
    None
}

/// Returns the producer, the entry and the idempotent ID of each record that outlasts `horizon`. An
/// ID that IDMPAUTO may have made is left out, since its hash is not Redis's.
fn records_after(
    records: &Idempotency,
    horizon: UnixMillis,
) -> impl Iterator<Item = (&[u8], StreamId, Option<&[u8]>)> {
    records.producers().iter().flat_map(move |(name, producer)| {
        let lasting = producer.records().filter(move |(id, _)| records.deadline_of(*id) > horizon);
        lasting.map(move |(id, iid)| {
            let given_iid = (iid.len() != AUTOMATIC_IID_BYTES).then_some(&**iid);
            (&**name, *id, given_iid)
        })
    })
}

fn has_same_value(original: &Entry, copy: &Entry) -> bool {
    if let (Some(a), Some(b)) = (original.string(), copy.string()) {
        let is_same = a.len() == b.len() && a.contiguous() == b.contiguous();
        return is_same || registers(a).is_some_and(|ranks| registers(b) == Some(ranks));
    }
    if let (Some(a), Some(b)) = (original.collection::<SortedSet>(), copy.collection::<SortedSet>())
    {
        // The scores are compared as numbers, since servers differ in when a zero keeps its sign.
        let mut pairs = a.iter().zip(b.iter());
        return a.len() == b.len()
            && pairs.all(|(a, b)| a.1 == b.1 && *a.0.bytes() == *b.0.bytes());
    }
    Digest::of_value(original) == Digest::of_value(copy)
}

/// Returns the registers of a string that is a HyperLogLog.
fn registers(string: PagedBytes<'_>) -> Option<[u8; REGISTERS]> {
    let mut ranks = Ranks([0; REGISTERS]);
    HyperLogLog::parse(string)?.merge_into(&mut ranks).ok()?;
    Some(ranks.0)
}

fn has_same_progress(a: &Stream, b: &Stream) -> bool {
    a.log().last_id == b.log().last_id
        && a.groups().len() == b.groups().len()
        && a.groups().iter().all(|(name, a)| b.group(name).is_some_and(|b| is_same_group(a, b)))
}

fn is_same_group(a: &Group, b: &Group) -> bool {
    let mut pairs = a.pending().iter().zip(b.pending().iter());
    a.last_delivered_id == b.last_delivered_id
        && a.pending().len() == b.pending().len()
        && pairs.all(|(a, b)| {
            a.0 == b.0 && a.1.consumer() == b.1.consumer() && a.1.is_nacked() == b.1.is_nacked()
        })
}
