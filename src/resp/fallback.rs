//! Propagates a command that only Redis 8 has, in a form that every peer can apply.
//!
//! All replicas and the append-only file get the same commands, and an unknown one would fail its
//! whole transaction. So the command is wrapped in a script, which tries it and otherwise runs a
//! fallback. Evenkeel recognises the script, and runs the command without Lua.

use super::args::{Args, OwnedArgs};
use super::encode::{Arg, cmd};
use super::parse::Parse;

/// The script's arguments are the length of the command, the command, and then the fallback.
/// Append-only files have this text, so it must never change.
const SCRIPT: &str = "local n=ARGV[1]+1 local r=redis.pcall(unpack(ARGV,2,n)) \
    if #ARGV>n and type(r)=='table' then redis.call(unpack(ARGV,n+1)) end";
/// The position of the command's length in the request.
const LENGTH_AT: usize = 4;

/// Returns a request that runs `command`, or `fallback` on a server that refuses it. The fallback
/// may be empty. If it is not, the command must reply with an integer. The key is the command's
/// first argument.
pub fn with_fallback<'a>(command: &[Arg<'a>], fallback: &[Arg<'a>]) -> Vec<Arg<'a>> {
    let start = cmd!["EVAL", SCRIPT, "1", command[1].clone(), command.len()];
    [&start, command, fallback].concat()
}

/// Returns the command in a request that [`with_fallback`] has made, or `None` for any other.
pub fn without_fallback(args: Args<'_>) -> Option<OwnedArgs> {
    if !args.is(0, "EVAL") || args.get(1)? != SCRIPT.as_bytes() {
        return None;
    }
    let len = args.count(LENGTH_AT, 1, "").ok()?;
    let rest = args.from(LENGTH_AT + 1);
    if len > rest.len() {
        return None;
    }
    let mut command = OwnedArgs::default();
    (0..len).for_each(|position| command.push(rest.paged(position)));
    Some(command)
}
