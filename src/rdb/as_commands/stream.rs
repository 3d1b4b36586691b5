//! Writes a stream as XADD, XSETID, XGROUP and XCLAIM. These cannot carry the times at which a
//! consumer was seen or active.
//!
//! XCLAIM makes an entry pending only if the stream has it. So the pending entries whose messages
//! are gone come first, each with a placeholder, and the stream is then emptied and its last ID
//! reset. It is emptied by trimming, since XDEL would leave a greatest deleted ID that nothing can
//! set back to zero.

use std::iter::{from_fn, once};

use super::{CommandWriter, stream_extras, to_arg};
use crate::resp::{Arg, ELEMENTS_PER_COMMAND, cmd};
use crate::value::stream::{Group, Log, Pending, Stream, StreamId};

type Command<'a> = Vec<Arg<'a>>;

/// Returns a writer for the stream's commands, or `None` if commands cannot build it.
pub fn write<'a>(key: &'a [u8], stream: &'a Stream) -> Option<CommandWriter<'a>> {
    if !can_be_built(stream) {
        return None;
    }
    let log = stream.log();
    let groups = move || stream.groups().iter().map(|(name, group)| (&**name, &**group));
    let entries = log.range(StreamId::ALL).map(move |entry| {
        cmd!["XADD", key, entry.id]
            .into_iter()
            .chain(entry.fields_and_values().map(to_arg))
            .collect()
    });
    let Log { last_id, entries_added: added, max_deleted_id: deleted, .. } = *log;
    let set_counters = cmd!["XSETID", key, last_id, "ENTRIESADDED", added, "MAXDELETEDID", deleted];
    let mut commands = groups()
        .flat_map(move |(name, group)| {
            create_group(key, name, group).chain(claim_orphans(key, name, group, log))
        })
        .chain(entries)
        .chain(once(set_counters.into()))
        .chain(groups().flat_map(move |(name, group)| restore_progress(key, name, group, log)))
        .chain(groups().flat_map(move |(name, group)| {
            let nacked = group.nacked().map(|(id, pending)| (id, pending.deliveries));
            stream_extras::nack(key, name, nacked)
        }))
        .chain(stream.idempotency().into_iter().flat_map(|it| stream_extras::idempotency(key, it)));
    Some(Box::new(move |buffer| {
        let Some(command) = commands.next() else { return false };
        buffer.push_command(&command);
        true
    }))
}

/// Returns whether commands can build the stream. RESTORE and replication allow states that the
/// commands refuse.
fn can_be_built(stream: &Stream) -> bool {
    let log = stream.log();
    let fits = |number: u64| i64::try_from(number).is_ok();
    let can_claim = |(id, pending): &(StreamId, Pending)| {
        *id != StreamId::ZERO && fits(pending.delivered_at.0) && fits(pending.deliveries)
    };
    let mut groups = stream.groups().iter().map(|(_, group)| group);
    log.len() + stream.groups().len() > 0
        && log.max_deleted_id <= log.last_id
        && (log.len() as u64..=i64::MAX as u64).contains(&log.entries_added)
        && groups.all(|group| {
            group.entries_read.is_none_or(fits) && group.pending().iter().all(can_claim)
        })
        && log.range(StreamId::ALL).all(|entry| entry.item_count() > 0)
}

/// Returns the commands that create a group and its consumers.
fn create_group<'a>(
    key: &'a [u8],
    name: &'a [u8],
    group: &'a Group,
) -> impl Iterator<Item = Command<'a>> {
    let consumers = group
        .consumers()
        .iter()
        .map(move |(consumer, _)| cmd!["XGROUP", "CREATECONSUMER", key, name, &**consumer].into());
    once(cmd!["XGROUP", "CREATE", key, name, "0", "MKSTREAM"].into()).chain(consumers)
}

/// Returns the commands that claim the pending entries whose messages are gone, and then reset the
/// stream.
fn claim_orphans<'a>(
    key: &'a [u8],
    name: &'a [u8],
    group: &'a Group,
    log: &'a Log,
) -> impl Iterator<Item = Command<'a>> {
    let claims = pending(group, log, false).flat_map(move |(id, pending)| {
        // The nacked entries are put in their order at the end.
        let make_pending = if pending.is_nacked() {
            stream_extras::nack(key, name, once((id, pending.deliveries))).next()
        } else {
            Some(claim(key, name, &[id], pending))
        };
        once(cmd!["XADD", key, "MAXLEN", "1", id, "", ""].into()).chain(make_pending)
    });
    claims.chain([cmd!["XTRIM", key, "MAXLEN", "0"].into(), cmd!["XSETID", key, "0"].into()])
}

/// Returns the commands that set a group's last delivered ID and claim its other pending entries.
/// They must follow the stream's XSETID, since a peer may limit the group's counter to the
/// stream's.
fn restore_progress<'a>(
    key: &'a [u8],
    name: &'a [u8],
    group: &'a Group,
    log: &'a Log,
) -> impl Iterator<Item = Command<'a>> {
    let read = group.entries_read.map_or(-1, |read| read as i64);
    let set_id = cmd!["XGROUP", "SETID", key, name, group.last_delivered_id, "ENTRIESREAD", read];
    let mut rest = pending(group, log, true).filter(|(_, it)| !it.is_nacked()).peekable();
    once(set_id.into()).chain(from_fn(move || {
        let (id, first) = rest.next()?;
        let same_delivery =
            from_fn(|| rest.next_if(|(_, pending)| *pending == first)).map(|(id, _)| id);
        let ids: Vec<_> = once(id).chain(same_delivery).take(ELEMENTS_PER_COMMAND).collect();
        Some(claim(key, name, &ids, first))
    }))
}

/// Returns the group's pending entries whose messages exist, or those whose messages are gone.
fn pending<'a>(
    group: &'a Group,
    log: &'a Log,
    with_messages: bool,
) -> impl Iterator<Item = (StreamId, &'a Pending)> {
    let mut following = log.range(StreamId::ALL);
    group.pending_in(None, StreamId::ALL).filter(move |&(id, _)| {
        // Pending entries are mostly consecutive, so try the next message before searching.
        let mut has_message = following.next().is_some_and(|entry| entry.id == id);
        if !has_message {
            following = log.range(id..=StreamId::MAX);
            has_message = following.next().is_some_and(|entry| entry.id == id);
        }
        has_message == with_messages
    })
}

fn claim<'a>(
    key: &'a [u8],
    group: &'a [u8],
    ids: &[StreamId],
    pending: &'a Pending,
) -> Command<'a> {
    let Pending { delivered_at, deliveries, .. } = pending;
    let mut command = Vec::from(cmd!["XCLAIM", key, group, pending.consumer(), "0"]);
    command.extend(ids.iter().copied().map(Arg::from));
    command.extend(cmd!["TIME", delivered_at.0, "RETRYCOUNT", *deliveries, "FORCE", "JUSTID"]);
    command
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;
    use crate::util::time::UnixMillis;

    #[test]
    fn a_stream_that_commands_cannot_build_gets_no_writer() {
        fn hold(stream: &mut Stream, id: u128, deliveries: u64) {
            let mut group = Group::default();
            group.add_consumer(b"c", UnixMillis(1));
            group.assign(id.into(), group.consumer_key(b"c"), UnixMillis(1), deliveries);
            stream.add_group(b"g", group);
        }
        let has_writer = |change: fn(&mut Stream)| {
            let mut stream = Stream::default();
            stream.log_mut().append(
                1.into(),
                [&b"f"[..], b"v"].into_iter(),
                Settings::default().stream_limits(),
            );
            change(&mut stream);
            write(b"k", &stream).is_some()
        };
        assert!(has_writer(|stream| hold(stream, 1, 1)));
        assert!(!has_writer(|stream| hold(stream, 0, 1)));
        assert!(!has_writer(|stream| hold(stream, 1, u64::MAX)));
        assert!(!has_writer(|stream| stream.log_mut().max_deleted_id = 2.into()));
        assert!(!has_writer(|stream| stream.log_mut().entries_added = 0));
        assert!(!has_writer(|stream| _ = stream.log_mut().delete(1.into())));
    }
}
