//! A stream as XADD, XSETID, XGROUP and XCLAIM. They cannot tell when a consumer was seen or active.
//!
//! XCLAIM makes an entry pending only if the stream has it. So the pending entries whose messages
//! are gone come first, each with a stand-in, and the stream is then emptied and rewound. That is
//! done by trimming, since XDEL would leave a greatest deleted ID that nothing can set back to zero.

use std::iter::{from_fn, once};

use super::{Pieces, word};
use crate::resp::{Arg, ELEMENTS_PER_COMMAND, cmd};
use crate::value::stream::{Group, Log, Pending, Stream, StreamId};

type Command<'a> = Vec<Arg<'a>>;

/// `None` for a stream that commands cannot build.
pub fn write<'a>(key: &'a [u8], stream: &'a Stream) -> Option<Pieces<'a>> {
    if !can_be_spelled(stream) {
        return None;
    }
    let log = stream.log();
    let groups =
        move || stream.groups().iter().map(move |(name, group)| ([key, &**name], &**group));
    let entries = log.range(StreamId::ALL).map(move |entry| {
        cmd!["XADD", key, entry.id].into_iter().chain(entry.words().map(word)).collect()
    });
    let Log { last_id, entries_added: added, max_deleted_id: deleted, .. } = *log;
    let past = cmd!["XSETID", key, last_id, "ENTRIESADDED", added, "MAXDELETEDID", deleted];
    let mut commands = groups()
        .flat_map(move |(names, group)| creation(names, group).chain(orphans(names, group, log)))
        .chain(entries)
        .chain(once(past.into()))
        .chain(groups().flat_map(move |(names, group)| progress(names, group, log)));
    Some(Box::new(move |tape| {
        commands.next().inspect(|command| tape.push_command(command)).is_some()
    }))
}

/// RESTORE and a peer's stream of writes let in more than commands accept.
fn can_be_spelled(stream: &Stream) -> bool {
    let (log, fits) = (stream.log(), |number: u64| i64::try_from(number).is_ok());
    let can_claim = |(id, it): &(StreamId, Pending)| {
        *id != StreamId::ZERO && fits(it.delivered_at.0) && fits(it.deliveries)
    };
    let mut groups = stream.groups().iter().map(|(_, group)| group);
    log.len() + stream.groups().len() > 0
        && log.max_deleted_id <= log.last_id
        && (log.len() as u64..=i64::MAX as u64).contains(&log.entries_added)
        && groups.all(|it| it.entries_read.is_none_or(fits) && it.pending().iter().all(can_claim))
        && log.range(StreamId::ALL).all(|entry| entry.word_count() > 0)
}

fn creation<'a>([key, name]: [&'a [u8]; 2], group: &'a Group) -> impl Iterator<Item = Command<'a>> {
    let consumers = group
        .consumers()
        .iter()
        .map(move |(consumer, _)| cmd!["XGROUP", "CREATECONSUMER", key, name, &**consumer].into());
    once(cmd!["XGROUP", "CREATE", key, name, "0", "MKSTREAM"].into()).chain(consumers)
}

/// The pending entries whose messages are gone.
fn orphans<'a>(
    names @ [key, _]: [&'a [u8]; 2],
    group: &'a Group,
    log: &'a Log,
) -> impl Iterator<Item = Command<'a>> {
    let claims = pending(group, log, false).flat_map(move |(id, pending)| {
        [cmd!["XADD", key, "MAXLEN", "1", id, "", ""].into(), claim(names, &[id], pending)]
    });
    claims.chain([cmd!["XTRIM", key, "MAXLEN", "0"].into(), cmd!["XSETID", key, "0"].into()])
}

/// Comes after the stream's own counts, to which a peer may limit the group's.
fn progress<'a>(
    names @ [key, name]: [&'a [u8]; 2],
    group: &'a Group,
    log: &'a Log,
) -> impl Iterator<Item = Command<'a>> {
    let read = group.entries_read.map_or(-1, |read| read as i64);
    let place = cmd!["XGROUP", "SETID", key, name, group.last_delivered_id, "ENTRIESREAD", read];
    let mut rest = pending(group, log, true).peekable();
    once(place.into()).chain(from_fn(move || {
        let (id, first) = rest.next()?;
        let alike = from_fn(|| rest.next_if(|(_, it)| *it == first)).map(|(id, _)| id);
        let ids: Vec<_> = once(id).chain(alike).take(ELEMENTS_PER_COMMAND).collect();
        Some(claim(names, &ids, first))
    }))
}

fn pending<'a>(
    group: &'a Group,
    log: &'a Log,
    with_messages: bool,
) -> impl Iterator<Item = (StreamId, &'a Pending)> {
    let mut following = log.range(StreamId::ALL);
    group.pending_in(None, StreamId::ALL).filter(move |&(id, _)| {
        // Pending entries mostly come in runs, which spares the search.
        let has_message = following.next().is_some_and(|entry| entry.id == id) || {
            following = log.range(id..=StreamId::MAX);
            following.next().is_some_and(|entry| entry.id == id)
        };
        has_message == with_messages
    })
}

fn claim<'a>([key, group]: [&'a [u8]; 2], ids: &[StreamId], pending: &'a Pending) -> Command<'a> {
    let Pending { consumer, delivered_at, deliveries } = pending;
    let mut command = Vec::from(cmd!["XCLAIM", key, group, &**consumer, "0"]);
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
    fn a_stream_that_commands_cannot_build_gets_no_pieces() {
        fn hold(stream: &mut Stream, id: u128, deliveries: u64) {
            let mut group = Group::default();
            group.add_consumer(b"c", UnixMillis(1));
            group.assign(id.into(), group.consumer_key(b"c"), UnixMillis(1), deliveries);
            stream.add_group(b"g", group);
        }
        let has_pieces = |change: fn(&mut Stream)| {
            let mut stream = Stream::default();
            stream.log_mut().append(1.into(), [&b"f"[..], b"v"].into_iter(), &Settings::default());
            change(&mut stream);
            write(b"k", &stream).is_some()
        };
        assert!(has_pieces(|it| hold(it, 1, 1)));
        assert!(!has_pieces(|it| hold(it, 0, 1)));
        assert!(!has_pieces(|it| hold(it, 1, u64::MAX)));
        assert!(!has_pieces(|it| it.log_mut().max_deleted_id = 2.into()));
        assert!(!has_pieces(|it| it.log_mut().entries_added = 0));
        assert!(!has_pieces(|it| _ = it.log_mut().delete(1.into())));
    }
}
