//! Writes a hash as commands.

use super::{COMMAND_BYTES, CommandWriter, batches, to_arg};
use crate::resp::{Arg, ELEMENTS_PER_COMMAND, RespBuf, cmd};
use crate::value::{Entry, Hash};

/// Writes HSET for the fields without a deadline, and then HSETEX for those that share one.
pub fn write<'a>(key: &'a [u8], hash: &'a Hash) -> CommandWriter<'a> {
    let persistent = hash
        .iter_with_deadlines()
        .filter(|(_, deadline)| deadline.is_none())
        .take(hash.len() - hash.count_deadlines())
        .map(|((name, value), _)| [to_arg(name), to_arg(value)]);
    let mut write_persistent = batches("HSET", key, persistent);
    let mut expiring = hash.by_deadline().peekable();
    Box::new(move |buffer| {
        if write_persistent(buffer) {
            return true;
        }
        let Some(&(_, deadline)) = expiring.peek() else { return false };
        let mut pairs = Vec::new();
        let mut bytes = 0;
        while bytes < COMMAND_BYTES
            && let Some(((name, value), _)) = expiring.next_if(|&(_, next)| next == deadline)
        {
            let pair = [to_arg(name), to_arg(value)];
            bytes += pair.iter().map(Arg::encoded_bytes).sum::<usize>();
            pairs.extend(pair);
        }
        let mut command =
            Vec::from(cmd!["HSETEX", key, "PXAT", deadline.0, "FIELDS", pairs.len() / 2]);
        command.append(&mut pairs);
        buffer.push_command(&command);
        true
    })
}

/// Returns the HPEXPIREAT commands that give the fields of an entry's hash their deadlines. There are
/// none for any other value.
pub fn field_deadlines(entry: &Entry) -> RespBuf {
    let mut commands = RespBuf::default();
    let Some(hash) = entry.collection::<Hash>() else { return commands };
    let mut expiring = hash.by_deadline().peekable();
    while let Some(&(_, deadline)) = expiring.peek() {
        let mut names = Vec::new();
        while names.len() < ELEMENTS_PER_COMMAND
            && let Some(((name, _), _)) = expiring.next_if(|&(_, next)| next == deadline)
        {
            names.push(to_arg(name));
        }
        let mut command =
            Vec::from(cmd!["HPEXPIREAT", entry.key(), deadline.0, "FIELDS", names.len()]);
        command.append(&mut names);
        commands.push_command(&command);
    }
    commands
}
