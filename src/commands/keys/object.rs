//! The OBJECT subcommands, which tell how a key is stored and used.

use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Error, Flags, Result};
use crate::util::number::parse_integer;
use crate::value::{Entry, Hash, KeyUsage, List, Payload, Set, SortedSet, Value};

pub fn command() -> Command {
    let subcommand = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, 3, handler)
            .flags(Flags::READONLY)
            .key(2, "RO")
            .tips("nondeterministic_output")
            .doc("key", summary)
    };
    let subcommands = [
        subcommand(
            "object|encoding",
            encoding,
            "Returns the name of Redis's nearest encoding for a value.",
        ),
        subcommand(
            "object|freq",
            freq,
            "Returns how often a key is used, under an LFU eviction policy.",
        ),
        subcommand("object|idletime", idletime, "Returns the seconds since a key was last used."),
        subcommand("object|refcount", refcount, "Returns 1 for a key that exists."),
    ];
    Command::container("object", subcommands).doc("", "Tells how a key is stored.")
}

/// OBJECT ENCODING key
fn encoding(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.bulk_or_null(ctx.db.read_no_touch(&args[2]).map(encoding_name));
    Ok(())
}

/// Returns the name of the Redis encoding that is nearest to the way a value is stored.
pub fn encoding_name(entry: &Entry) -> &'static str {
    match entry.payload() {
        Payload::Bytes(bytes) if parse_integer(bytes).is_some() => "int",
        Payload::Bytes(bytes) if bytes.len() <= 44 => "embstr",
        Payload::Bytes(_) | Payload::Object(Value::LargeString(_)) => "raw",
        Payload::Object(Value::Stream(_)) => "stream",
        Payload::Object(Value::Hash(Hash::Packed(_))) if entry.has_element_deadlines() => {
            "listpackex"
        }
        Payload::Object(Value::Hash(Hash::Packed(_))) => "listpack",
        Payload::Object(Value::Hash(Hash::Table(_))) => "hashtable",
        Payload::Object(Value::List(List::Packed(_))) => "listpack",
        Payload::Object(Value::List(List::Chunked(_))) => "quicklist",
        Payload::Object(Value::Set(Set::Integers(_))) => "intset",
        Payload::Object(Value::Set(Set::Packed(_))) => "listpack",
        Payload::Object(Value::Set(Set::Table(_))) => "hashtable",
        Payload::Object(Value::SortedSet(SortedSet::Packed(_))) => "listpack",
        Payload::Object(Value::SortedSet(SortedSet::Indexed(_))) => "skiplist",
    }
}

/// OBJECT FREQ key
fn freq(ctx: &mut Ctx, args: Args) -> Result {
    match usage(ctx, args, true)? {
        Some(usage) => {
            ctx.reply.integer(usage.lfu_count(ctx.db.now(), ctx.settings.lfu_decay_time))
        }
        None => ctx.reply.null(),
    }
    Ok(())
}

/// OBJECT IDLETIME key
fn idletime(ctx: &mut Ctx, args: Args) -> Result {
    match usage(ctx, args, false)? {
        Some(usage) => ctx.reply.integer(usage.idle_time(ctx.db.now()).as_secs()),
        None => ctx.reply.null(),
    }
    Ok(())
}

/// Returns a key's LFU or LRU data, or `None` if it is missing. As in Redis, it fails unless the
/// `maxmemory-policy` tracks the kind that is asked for.
fn usage(ctx: &Ctx, args: Args, by_frequency: bool) -> Result<Option<KeyUsage>> {
    let usage = ctx.db.read_no_touch(&args[2]).map(Entry::usage);
    if usage.is_none() || ctx.settings.maxmemory_policy.is_by_frequency() == by_frequency {
        return Ok(usage);
    }
    let fault = if by_frequency { "not selected, access frequency" } else { "selected, idle time" };
    Err(Error::new(format!(
        "An LFU maxmemory policy is {fault} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust."
    )))
}

/// OBJECT REFCOUNT key
fn refcount(ctx: &mut Ctx, args: Args) -> Result {
    match ctx.db.read_no_touch(&args[2]) {
        Some(_) => ctx.reply.integer(1),
        None => ctx.reply.null(),
    }
    Ok(())
}
