//! Writes a key as commands that Redis 7.0 can apply, or Redis 8 and Valkey 9 if it has fields with
//! deadlines. No command is large, unless a single element is.

mod hash;
mod stream;
mod stream_extras;

pub use self::hash::field_deadlines;
pub use self::stream_extras::{
    IDEMPOTENCY_COUNTS, nack, record_origin, set_idempotency_counts, set_idempotency_limits,
};
use crate::rdb;
use crate::resp::{Arg, RespBuf, cmd};
use crate::util::number::Double;
use crate::util::paged_bytes::{PagedBuf, PagedBytes};
use crate::value::Value;
use crate::value::{Entry, Item, Payload};

/// The size of the commands that build a large collection. One that takes no more memory than this
/// is written as a single RESTORE.
const COMMAND_BYTES: usize = 64 * 1024;
/// The size of the APPENDs that build a large string.
const APPEND_BYTES: usize = 1 << 20;

/// Writes a large key's commands, one for each call. It returns false once none is left.
pub type CommandWriter<'a> = Box<dyn FnMut(&mut RespBuf) -> bool + 'a>;

/// Writes a small key to `buffer` as one command. For a large key it writes nothing, and returns a
/// writer for its commands.
pub fn write<'a>(entry: &'a Entry, buffer: &mut RespBuf) -> Option<CommandWriter<'a>> {
    let key = entry.key();
    // To RESTORE, zero would mean no deadline.
    let deadline = entry.deadline().map(|at| at.0.max(1));
    let commands = match entry.string() {
        Some(value) if value.len() > APPEND_BYTES => large_string(key, value),
        Some(value) => {
            match deadline {
                Some(at) => buffer.push_command(&cmd!["SET", key, value, "PXAT", at]),
                None => buffer.push_command(&cmd!["SET", key, value]),
            }
            return None;
        }
        None => {
            let Some(commands) = large_collection(entry) else {
                let payload = rdb::dump(entry);
                let at = deadline.unwrap_or(0);
                buffer.push_command(&cmd!["RESTORE", key, at, payload.as_paged(), "ABSTTL"]);
                return None;
            };
            commands
        }
    };
    Some(followed_by_expiry(commands, key, deadline))
}

/// Adds a PEXPIREAT after the last of `commands`, if there is a deadline.
fn followed_by_expiry<'a>(
    mut commands: CommandWriter<'a>,
    key: &'a [u8],
    mut deadline: Option<u64>,
) -> CommandWriter<'a> {
    Box::new(move |buffer| {
        if commands(buffer) {
            return true;
        }
        let Some(at) = deadline.take() else { return false };
        buffer.push_command(&cmd!["PEXPIREAT", key, at]);
        true
    })
}

fn large_string<'a>(key: &'a [u8], value: PagedBytes<'a>) -> CommandWriter<'a> {
    let mut pages = value.pieces();
    Box::new(move |buffer| {
        let mut part = PagedBuf::default();
        while part.as_paged().len() < APPEND_BYTES
            && let Some(page) = pages.next()
        {
            part.append(page);
        }
        if part.as_paged().is_empty() {
            return false;
        }
        buffer.push_command(&cmd!["APPEND", key, part.as_paged()]);
        true
    })
}

/// Returns `None` if the collection is small, or is a stream that commands cannot build. A hash
/// with deadlines never counts as small, since Redis and Valkey share no payload for it.
fn large_collection(entry: &Entry) -> Option<CommandWriter<'_>> {
    let Payload::Object(value) = entry.payload() else { return None };
    if entry.memory_bytes() <= COMMAND_BYTES && !entry.has_field_deadlines() {
        return None;
    }
    let key = entry.key();
    Some(match value {
        Value::Hash(hash) => hash::write(key, hash),
        Value::List(list) => batches("RPUSH", key, list.iter().map(|item| [to_arg(item)])),
        Value::Set(set) => batches("SADD", key, set.iter().map(|item| [to_arg(item)])),
        Value::SortedSet(set) => {
            let scored = |(name, score)| [Arg::Score(Double(score)), to_arg(name)];
            batches("ZADD", key, set.iter().map(scored))
        }
        Value::Stream(stream) => stream::write(key, stream)?,
        Value::LargeString(_) => return None,
    })
}

/// Writes `elements`, of `N` arguments each, in commands of about [`COMMAND_BYTES`].
fn batches<'a, const N: usize>(
    name: &'static str,
    key: &'a [u8],
    mut elements: impl Iterator<Item = [Arg<'a>; N]> + 'a,
) -> CommandWriter<'a> {
    Box::new(move |buffer| {
        let mut command = Vec::from(cmd![name, key]);
        let mut bytes = 0;
        while bytes < COMMAND_BYTES
            && let Some(element) = elements.next()
        {
            bytes += element.iter().map(Arg::encoded_bytes).sum::<usize>();
            command.extend(element);
        }
        if bytes > 0 {
            buffer.push_command(&command);
        }
        bytes > 0
    })
}

fn to_arg(item: Item<'_>) -> Arg<'_> {
    match item {
        Item::Bytes(bytes) => bytes.into(),
        Item::Int(number) => Arg::Number(number.into()),
    }
}
