//! A key as commands that Redis 7.0 can apply, none of which is large unless one element is.

mod stream;

use crate::rdb;
use crate::resp::{Arg, RespBuf, cmd};
use crate::util::number::Double;
use crate::util::paged_bytes::PagedBuf;
use crate::value::Value;
use crate::value::{Entry, Item, Payload};

/// A collection that takes no more is restored whole, and a larger one in pieces of about this size.
const PIECE_BYTES: usize = 64 * 1024;
const STRING_PIECE_BYTES: usize = 1 << 20;

/// Each call writes one more command, and returns false instead when there is none.
pub type Pieces<'a> = Box<dyn FnMut(&mut RespBuf) -> bool + 'a>;

/// Writes all of a small key. For a large one, returns what will write it.
pub fn write<'a>(entry: &'a Entry, tape: &mut RespBuf) -> Option<Pieces<'a>> {
    // Zero would mean no deadline.
    let (key, deadline) = (entry.key(), entry.deadline().map(|at| at.0.max(1)));
    let mut pieces = match (entry.string(), deadline) {
        (Some(text), _) if text.len() > STRING_PIECE_BYTES => string(entry),
        (Some(text), None) => return whole(tape, &cmd!["SET", key, text]),
        (Some(text), Some(at)) => return whole(tape, &cmd!["SET", key, text, "PXAT", at]),
        (None, _) => match collection(entry) {
            Some(pieces) => pieces,
            None => {
                let payload = rdb::dump(entry);
                let at = deadline.unwrap_or(0);
                return whole(tape, &cmd!["RESTORE", key, at, payload.text(), "ABSTTL"]);
            }
        },
    };
    let mut deadline = deadline;
    Some(Box::new(move |tape| {
        pieces(tape)
            || deadline
                .take()
                .inspect(|&at| tape.push_command(&cmd!["PEXPIREAT", key, at]))
                .is_some()
    }))
}

fn whole<'a>(tape: &mut RespBuf, command: &[Arg<'_>]) -> Option<Pieces<'a>> {
    tape.push_command(command);
    None
}

fn string(entry: &Entry) -> Pieces<'_> {
    let pages = entry.string().into_iter().flat_map(|text| text.pieces());
    let mut pages = pages.peekable();
    Box::new(move |tape| {
        let mut piece = PagedBuf::default();
        while let Some(page) = pages.next_if(|_| piece.text().len() < STRING_PIECE_BYTES) {
            piece.append(page);
        }
        let is_any = !piece.text().is_empty();
        if is_any {
            tape.push_command(&cmd!["APPEND", entry.key(), piece.text()]);
        }
        is_any
    })
}

fn collection(entry: &Entry) -> Option<Pieces<'_>> {
    let (key, Payload::Object(value)) = (entry.key(), entry.payload()) else { return None };
    Some(match value {
        _ if entry.memory_bytes() <= PIECE_BYTES => return None,
        Value::Hash(hash) => {
            batches("HSET", key, hash.iter().map(|(name, it)| [word(name), word(it)]))
        }
        Value::List(list) => batches("RPUSH", key, list.iter().map(|item| [word(item)])),
        Value::Set(set) => batches("SADD", key, set.iter().map(|item| [word(item)])),
        Value::SortedSet(set) => {
            let scored = |(name, score)| [Arg::Score(Double(score)), word(name)];
            batches("ZADD", key, set.iter().map(scored))
        }
        Value::Stream(it) => stream::write(key, it)?,
        Value::LargeString(_) => return None,
    })
}

fn batches<'a, const N: usize>(
    name: &'static str,
    key: &'a [u8],
    mut elements: impl Iterator<Item = [Arg<'a>; N]> + 'a,
) -> Pieces<'a> {
    Box::new(move |tape| {
        let (mut command, mut bytes) = (Vec::from(cmd![name, key]), 0);
        while bytes < PIECE_BYTES
            && let Some(element) = elements.next()
        {
            bytes += element.iter().map(Arg::encoded_bytes).sum::<usize>();
            command.extend(element);
        }
        if bytes > 0 {
            tape.push_command(&command);
        }
        bytes > 0
    })
}

fn word(item: Item<'_>) -> Arg<'_> {
    match item {
        Item::Bytes(bytes) => bytes.into(),
        Item::Int(number) => Arg::Number(number.into()),
    }
}
