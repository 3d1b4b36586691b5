//! The hash commands.

mod deadlines;
mod request;

use std::iter::once;
use std::sync::Arc;

use self::request::Fields;
use super::common::elements::{Elements, sample, write_all};
use super::common::large_replies::write_in_steps;
use super::common::scan::scan_collection;
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Error, Flags, Group, Parse, Reply, Result, cmd};
use crate::store::{Event, EventClass, SlotGuard};
use crate::util::number::LongDouble;
use crate::util::time::UnixMillis;
use crate::value::{Hash, Item};

const HSET: Event = EventClass::HASH.event("hset");
const HDEL: Event = EventClass::HASH.event("hdel");

pub fn commands() -> Vec<Command> {
    let reading = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler).flags(Flags::READONLY).key(1, key_flags)
    };
    let writing = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler)
            .flags(Flags::WRITE | Flags::DENYOOM | Flags::FAST | Flags::PREFETCH_MEMBER)
            .key(1, key_flags)
    };
    let fast = Flags::FAST | Flags::PREFETCH_MEMBER;
    let unordered = "nondeterministic_output_order";
    let varying = "nondeterministic_output";
    let plain = [
        writing("hset", -4, hset, "RW update")
            .doc("key <field value>...", "Sets fields and counts the new ones."),
        writing("hmset", -4, hmset, "RW update").doc("key <field value>...", "Sets fields."),
        writing("hsetnx", 4, hsetnx, "RW insert")
            .doc("key field value", "Sets a field unless it exists."),
        writing("hincrby", 4, hincrby, "RW access update")
            .doc("key field increment", "Adds to a field's integer."),
        writing("hincrbyfloat", 4, hincrbyfloat, "RW access update")
            .doc("key field increment", "Adds to a field's decimal number."),
        Command::on_slot("hdel", -3, hdel)
            .flags(Flags::WRITE | fast)
            .key(1, "RW delete")
            .doc("key field...", "Deletes fields."),
        reading("hget", 3, hget, "RO access")
            .flags(fast)
            .doc("key field", "Returns a field's value."),
        reading("hmget", -3, hmget, "RO access")
            .flags(fast)
            .doc("key field...", "Returns several fields' values."),
        reading("hexists", 3, hexists, "RO")
            .flags(fast)
            .doc("key field", "Tells whether a field exists."),
        reading("hstrlen", 3, hstrlen, "RO")
            .flags(fast)
            .doc("key field", "Returns the length of a field's value."),
        reading("hlen", 2, hlen, "RO").flags(fast).doc("key", "Counts the fields."),
        reading("hgetall", 2, hgetall, "RO access")
            .tips(unordered)
            .doc("key", "Returns all fields and values."),
        reading("hkeys", 2, hkeys, "RO access").tips(unordered).doc("key", "Returns all fields."),
        reading("hvals", 2, hvals, "RO access").tips(unordered).doc("key", "Returns all values."),
        reading("hrandfield", -2, hrandfield, "RO access")
            .tips(varying)
            .doc("key [count [WITHVALUES]]", "Returns fields at random."),
        reading("hscan", -3, hscan, "RO access").tips(varying).doc(
            "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Lists fields and values, some at a time.",
        ),
    ];
    Group::Hash.of(plain.into_iter().chain(deadlines::commands()))
}

/// HSET key <field value>...
fn hset(ctx: &mut Ctx, args: Args) -> Result {
    let added = set_fields(ctx, args)?;
    ctx.reply.integer(added);
    Ok(())
}

/// HMSET key <field value>...
fn hmset(ctx: &mut Ctx, args: Args) -> Result {
    set_fields(ctx, args)?;
    ctx.reply.ok();
    Ok(())
}

/// Sets the fields that follow the key, and returns how many of them are new.
fn set_fields(ctx: &mut Ctx, args: Args) -> Result<usize> {
    if args.len() % 2 == 1 {
        return Err(Error::Arity);
    }
    Ok(ctx.db.edit_hash(&args[1], args.from(2).iter().step_by(2), |hash, changed| {
        let mut added = 0;
        for at in (2..args.len()).step_by(2) {
            if hash.set(&args[at], &args[at + 1], ctx.settings.hash_limits()) {
                added += 1;
            }
            changed.push(&args[at]);
        }
        (added, Some(HSET))
    })?)
}

/// HSETNX key field value
fn hsetnx(ctx: &mut Ctx, args: Args) -> Result {
    let added = ctx.db.edit_hash(&args[1], once(&args[2]), |hash, changed| {
        changed.push(&args[2]);
        let added = hash.get(&args[2]).is_none()
            && hash.set(&args[2], &args[3], ctx.settings.hash_limits());
        (added, HSET.when(added))
    })?;
    ctx.reply.flag(added);
    Ok(())
}

/// HINCRBY key field increment
fn hincrby(ctx: &mut Ctx, args: Args) -> Result {
    let delta = args.integer(3)?;
    let (sum, _) = change_field(ctx, args, "hincrby", |old| {
        let old = old.integer().ok_or(Error::new("hash value is not an integer"))?;
        old.checked_add(delta).ok_or(Error::Overflow)
    })?;
    ctx.reply.integer(sum);
    Ok(())
}

/// HINCRBYFLOAT key field increment
fn hincrbyfloat(ctx: &mut Ctx, args: Args) -> Result {
    let delta = LongDouble::parse(&args[3]).ok_or(Error::NotFloat)?;
    if !delta.is_finite() {
        return Err(Error::new("value is NaN or Infinity"));
    }
    let (sum, has_deadline) = change_field(ctx, args, "hincrbyfloat", |old| {
        let old = LongDouble::parse(&old.bytes()).ok_or(Error::new("hash value is not a float"))?;
        old.finite_sum(delta).ok_or(Error::new("increment would produce NaN or Infinity"))
    })?;
    let sum = sum.to_string();
    // A replica might round the sum differently, so the result is propagated.
    let (key, name) = (&args[1], &args[2]);
    ctx.db.propagate(|| cmd!["HSET", key, name, sum.as_str()]);
    if has_deadline {
        deadlines::propagate_kept_deadlines(ctx.db, key, once(name));
    }
    ctx.reply.bulk(sum);
    Ok(())
}

/// Replaces the number in a field by what `change` makes of it. Returns the new number, and whether
/// the field has a deadline, which it keeps. A missing field counts as 0.
fn change_field<N: ToString>(
    ctx: &mut Ctx,
    args: Args,
    event: &'static str,
    change: impl FnOnce(Item) -> Result<N>,
) -> Result<(N, bool)> {
    ctx.db.edit_hash(&args[1], once(&args[2]), |hash, changed| {
        changed.push(&args[2]);
        let (old, deadline) = hash.get_with_deadline(&args[2]).unwrap_or((Item::Int(0), None));
        let new = change(old);
        if let Ok(new) = &new {
            let text = new.to_string();
            hash.set_keeping_deadline(&args[2], text.as_bytes(), ctx.settings.hash_limits());
        }
        let event = EventClass::HASH.event(event).when(new.is_ok());
        (new.map(|new| (new, deadline.is_some())), event)
    })?
}

/// HDEL key field...
fn hdel(ctx: &mut Ctx, args: Args) -> Result {
    let removed = delete_fields(ctx.db, &args[1], Fields::all_of(args.from(2)))?;
    ctx.reply.integer(removed);
    Ok(())
}

/// Deletes fields, and returns how many existed.
fn delete_fields(db: &mut SlotGuard, key: &[u8], fields: Fields) -> Result<usize> {
    Ok(db.edit_hash(key, fields.names(), |hash, changed| {
        let mut removed = 0;
        for name in fields.names().filter(|name| hash.remove(name)) {
            changed.push(name);
            removed += 1;
        }
        (removed, HDEL.when(removed > 0))
    })?)
}

/// HGET key field
fn hget(ctx: &mut Ctx, args: Args) -> Result {
    let hash = ctx.db.read_hash(&args[1])?;
    write_values(ctx.reply, hash.as_deref(), Fields::all_of(args.from(2)), Vec::new());
    Ok(())
}

/// HMGET key field...
fn hmget(ctx: &mut Ctx, args: Args) -> Result {
    let hash = ctx.db.read_hash(&args[1])?;
    ctx.reply.array(args.len() - 2);
    write_values(ctx.reply, hash.as_deref(), Fields::all_of(args.from(2)), Vec::new());
    Ok(())
}

/// Writes the value of each field, or null if it is missing or its index is in `gone`, which is
/// sorted. A large reply is streamed from a frozen view.
fn write_values(reply: &mut Reply, hash: Option<&Hash>, fields: Fields, gone: Vec<usize>) {
    fn write(reply: &mut Reply, hash: Option<&Hash>, names: Args, gone: &[usize], at: usize) {
        let value = match hash {
            Some(hash) if gone.binary_search(&at).is_err() => hash.get(&names[at]),
            _ => None,
        };
        reply.bulk_or_null(value.map(Item::bytes));
    }
    let len = fields.count;
    let write_all =
        |reply: &mut Reply| (0..len).for_each(|at| write(reply, hash, fields.rest(), &gone, at));
    if let Err(bytes) = reply.attempt(write_all) {
        let view = Arc::new((hash.cloned(), fields.rest().to_owned(), gone));
        write_in_steps(reply, &view, bytes, 0, move |reply, view, next, count| {
            let (hash, names, gone) = &**view;
            for at in (*next..len).take(count) {
                write(reply, hash.as_ref(), names.args(), gone, at);
            }
            *next += count;
            *next < len
        });
    }
}

/// HEXISTS key field
fn hexists(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.flag(ctx.db.read_hash(&args[1])?.is_some_and(|hash| hash.get(&args[2]).is_some()));
    Ok(())
}

/// HSTRLEN key field
fn hstrlen(ctx: &mut Ctx, args: Args) -> Result {
    let hash = ctx.db.read_hash(&args[1])?;
    let value = hash.as_ref().and_then(|hash| hash.get(&args[2]));
    ctx.reply.integer(value.map_or(0, |value| value.bytes().len()));
    Ok(())
}

/// HLEN key
fn hlen(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(ctx.db.read_hash(&args[1])?.map_or(0, |hash| hash.len()));
    Ok(())
}

/// HGETALL key
fn hgetall(ctx: &mut Ctx, args: Args) -> Result {
    list_fields(ctx, args, Reply::map, |reply, (field, value)| {
        reply.bulk(field.bytes());
        reply.bulk(value.bytes());
    })
}

/// HKEYS key
fn hkeys(ctx: &mut Ctx, args: Args) -> Result {
    list_fields(ctx, args, Reply::array, |reply, (field, _)| reply.bulk(field.bytes()))
}

/// HVALS key
fn hvals(ctx: &mut Ctx, args: Args) -> Result {
    list_fields(ctx, args, Reply::array, |reply, (_, value)| reply.bulk(value.bytes()))
}

/// Starts a map or an array with `header`, and calls `write` for each field and its value.
fn list_fields(
    ctx: &mut Ctx,
    args: Args,
    header: fn(&mut Reply, usize),
    write: impl Fn(&mut Reply, (Item, Item)) + Send + 'static,
) -> Result {
    let hash = Hash::read(ctx.db, ctx.path, &args[1])?;
    header(ctx.reply, hash.as_deref().map_or(0, Hash::len));
    if let Some(hash) = hash.as_deref() {
        write_all(ctx.reply, hash, write);
    }
    Ok(())
}

/// HRANDFIELD key [count [WITHVALUES]]
fn hrandfield(ctx: &mut Ctx, args: Args) -> Result {
    sample::<Hash>(ctx, args, Some("WITHVALUES"))
}

/// HSCAN key cursor [MATCH pattern] [COUNT count] [NOVALUES]
fn hscan(ctx: &mut Ctx, args: Args) -> Result {
    // Nothing has expired by time zero.
    let now = if ctx.db.repeats_writes() { UnixMillis(0) } else { ctx.db.now() };
    scan_collection(ctx, args, |hash: &Hash, cursor, count, visit| {
        let live = hash.live_at(now);
        live.scan(cursor, count, |(field, value)| visit(&field.bytes(), Some(&value.bytes())))
    })
}
