//! HEXPIRE, HTTL and their variants, and the commands that read or write fields along with their
//! deadlines.
//!
//! A change is propagated as HSET, HDEL, HPEXPIREAT and HPERSIST, which every server with field
//! deadlines applies. Redis 7.4 lacks HSETEX, and as a replica would skip it.

use std::collections::HashSet;

use super::request::{AccessRequest, ExpireRequest, Fields, TimeOption};
use super::{HDEL, HSET, delete_fields, write_values};
use crate::commands::common::ExpireFormat;
use crate::dispatch::{Command, Ctx, SlotHandler, is_slow};
use crate::resp::{Arg, Args, Flags, Result, cmd};
use crate::store::{Event, EventClass, SlotGuard};
use crate::util::time::UnixMillis;
use crate::value::{Entry, Hash};

const HEXPIRE: Event = EventClass::HASH.event("hexpire");
const HPERSIST: Event = EventClass::HASH.event("hpersist");

// These are what the commands reply with for each field.
const MISSING: i64 = -2;
const NO_DEADLINE: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

pub fn commands() -> [Command; 12] {
    let writing = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler).flags(Flags::WRITE | Flags::FAST).key(1, key_flags)
    };
    let setter = |name, handler: SlotHandler| writing(name, -6, handler, "RW update");
    let getter = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, -5, handler)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, "RO access")
            .doc("key FIELDS numfields field...", summary)
    };
    [
        setter("hexpire", |ctx, args| hexpire(ctx, args, ExpireFormat::Ex)).doc(
            "key seconds [NX | XX | GT | LT] FIELDS numfields field...",
            "Makes fields expire in so many seconds.",
        ),
        setter("hpexpire", |ctx, args| hexpire(ctx, args, ExpireFormat::Px)).doc(
            "key milliseconds [NX | XX | GT | LT] FIELDS numfields field...",
            "Makes fields expire in so many milliseconds.",
        ),
        setter("hexpireat", |ctx, args| hexpire(ctx, args, ExpireFormat::ExAt)).doc(
            "key unix-seconds [NX | XX | GT | LT] FIELDS numfields field...",
            "Sets fields' deadlines, in seconds.",
        ),
        setter("hpexpireat", |ctx, args| hexpire(ctx, args, ExpireFormat::PxAt)).doc(
            "key unix-milliseconds [NX | XX | GT | LT] FIELDS numfields field...",
            "Sets fields' deadlines, in milliseconds.",
        ),
        writing("hpersist", -5, hpersist, "RW update")
            .doc("key FIELDS numfields field...", "Removes fields' deadlines."),
        getter(
            "httl",
            |ctx, args| httl(ctx, args, ExpireFormat::Ex),
            "Returns the seconds until fields expire.",
        )
        .tips("nondeterministic_output"),
        getter(
            "hpttl",
            |ctx, args| httl(ctx, args, ExpireFormat::Px),
            "Returns the milliseconds until fields expire.",
        )
        .tips("nondeterministic_output"),
        getter(
            "hexpiretime",
            |ctx, args| httl(ctx, args, ExpireFormat::ExAt),
            "Returns fields' deadlines, in seconds.",
        ),
        getter(
            "hpexpiretime",
            |ctx, args| httl(ctx, args, ExpireFormat::PxAt),
            "Returns fields' deadlines, in milliseconds.",
        ),
        writing("hgetdel", -5, hgetdel, "RW access delete").doc(
            "key FIELDS numfields field...",
            "Returns fields' values, and deletes the fields.",
        ),
        writing("hgetex", -5, hgetex, "RW access update").doc(
            "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | \
             PERSIST] FIELDS numfields field...",
            "Returns fields' values, and changes their deadlines.",
        ),
        writing("hsetex", -6, hsetex, "RW update").flags(Flags::DENYOOM).doc(
            "key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-seconds | \
             PXAT unix-milliseconds | KEEPTTL] FIELDS numfields <field value>...",
            "Sets fields and their deadlines.",
        ),
    ]
}

/// HEXPIRE key seconds [NX | XX | GT | LT] FIELDS numfields field...
/// HPEXPIRE key milliseconds [NX | XX | GT | LT] FIELDS numfields field...
/// HEXPIREAT key unix-seconds [NX | XX | GT | LT] FIELDS numfields field...
/// HPEXPIREAT key unix-milliseconds [NX | XX | GT | LT] FIELDS numfields field...
fn hexpire(ctx: &mut Ctx, args: Args, format: ExpireFormat) -> Result {
    let key = &args[1];
    ctx.db.peek_as::<Hash>(key)?;
    let request = ExpireRequest::parse(ctx.db, args, format)?;
    check_copying_is_quick(ctx, key, request.fields)?;
    ctx.reply.array(request.fields.count);
    let allows = |old| request.allows(old);
    let report = |outcome| ctx.reply.integer(outcome);
    set_deadlines(ctx.db, key, request.fields, request.deadline, allows, report)
}

/// HPERSIST key FIELDS numfields field...
fn hpersist(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    ctx.db.peek_as::<Hash>(key)?;
    let fields = Fields::parse(ctx.db, args)?;
    check_copying_is_quick(ctx, key, fields)?;
    ctx.reply.array(fields.count);
    remove_deadlines(ctx.db, key, fields, |outcome| ctx.reply.integer(outcome))
}

/// HTTL key FIELDS numfields field...
/// HPTTL key FIELDS numfields field...
/// HEXPIRETIME key FIELDS numfields field...
/// HPEXPIRETIME key FIELDS numfields field...
fn httl(ctx: &mut Ctx, args: Args, format: ExpireFormat) -> Result {
    let hash = ctx.db.read_hash(&args[1])?;
    let fields = Fields::parse(ctx.db, args)?;
    ctx.reply.array(fields.count);
    for name in fields.names() {
        match hash.as_ref().and_then(|hash| hash.get_with_deadline(name)) {
            None => ctx.reply.integer(MISSING),
            Some((_, None)) => ctx.reply.integer(NO_DEADLINE),
            Some((_, Some(deadline))) => {
                ctx.reply.integer(format.amount_rounded_up(deadline, ctx.db.now()))
            }
        }
    }
    Ok(())
}

/// HGETDEL key FIELDS numfields field...
fn hgetdel(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let hash = ctx.db.peek_hash(key)?;
    let fields = Fields::parse(ctx.db, args)?;
    ctx.reply.array(fields.count);
    write_values(ctx.reply, hash.as_deref(), fields, repeats(fields));
    drop(hash);
    delete_fields(ctx.db, key, fields)?;
    propagate_deletion(ctx.db, key, fields.names());
    Ok(())
}

/// HGETEX key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]
/// FIELDS numfields field...
fn hgetex(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let hash = ctx.db.peek_hash(key)?;
    let AccessRequest { fields, time, .. } = AccessRequest::parse(ctx.db, args, false)?;
    if time.is_some() {
        check_copying_is_quick(ctx, key, fields)?;
    }
    let deletes = matches!(time, Some(TimeOption::At(deadline)) if ctx.db.is_past(deadline));
    let gone = if deletes { repeats(fields) } else { Vec::new() };
    ctx.reply.array(fields.count);
    write_values(ctx.reply, hash.as_deref(), fields, gone);
    drop(hash);
    match time {
        Some(TimeOption::At(at)) => set_deadlines(ctx.db, key, fields, at, |_| true, drop),
        Some(TimeOption::KeepOrPersist) => remove_deadlines(ctx.db, key, fields, drop),
        // An edit that changes nothing still counts as a use of the key, for eviction.
        None => Ok(ctx.db.edit_hash(key, fields.names(), |_, _| ((), None))?),
    }
}

/// HSETEX key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-seconds |
/// PXAT unix-milliseconds | KEEPTTL] FIELDS numfields <field value>...
fn hsetex(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let AccessRequest { fields, time, fields_must_exist, key_must_exist } =
        AccessRequest::parse(ctx.db, args, true)?;
    if let Some(must_exist) = key_must_exist
        && ctx.db.peek_as::<Hash>(key)?.is_some() != must_exist
    {
        ctx.reply.flag(false);
        return Ok(());
    }
    let deletes = matches!(time, Some(TimeOption::At(deadline)) if ctx.db.is_past(deadline));
    let deadline = match time {
        Some(TimeOption::At(deadline)) if !deletes => Some(deadline),
        _ => None,
    };
    let limits = ctx.settings.hash_limits();
    let mut keeps_deadlines = false;
    let is_set = ctx.db.edit_hash(key, fields.names(), |hash, changed| {
        if let Some(must_exist) = fields_must_exist
            && fields.names().any(|name| hash.get(name).is_some() != must_exist)
        {
            return (false, None);
        }
        keeps_deadlines = matches!(time, Some(TimeOption::KeepOrPersist)) && hash.has_deadlines();
        for [name, value] in fields.pairs() {
            changed.push(name);
            if keeps_deadlines {
                hash.set_keeping_deadline(name, value, limits);
            } else {
                hash.set_with_deadline(name, value, deadline, limits);
            }
        }
        (true, Some(HSET))
    })?;
    ctx.reply.flag(is_set);
    if !is_set {
        return Ok(());
    }
    if deletes {
        delete_fields(ctx.db, key, fields)?;
        propagate_deletion(ctx.db, key, fields.names());
        return Ok(());
    }
    ctx.db.propagate(|| join(cmd!["HSET", key], fields.pairs().flatten()));
    if let Some(deadline) = deadline {
        ctx.db.notify(key, HEXPIRE);
        ctx.db.notify_fields(key, HEXPIRE, fields.names());
        ctx.db.propagate(|| {
            join(cmd!["HPEXPIREAT", key, deadline.0, "FIELDS", fields.count], fields.names())
        });
    } else if keeps_deadlines {
        propagate_kept_deadlines(ctx.db, key, fields.names());
    }
    Ok(())
}

/// Propagates the deadlines that these fields have, after an HSET that removes them on a replica.
pub(super) fn propagate_kept_deadlines<'a>(
    db: &mut SlotGuard,
    key: &[u8],
    names: impl Iterator<Item = &'a [u8]>,
) {
    db.propagate_each(|db, emit| {
        let Some(hash) = db.table().get(key).and_then(Entry::collection::<Hash>) else { return };
        for name in names {
            if let Some(deadline) = hash.deadline(name) {
                emit(&cmd!["HPEXPIREAT", key, deadline.0, "FIELDS", "1", name]);
            }
        }
    });
}

/// Gives `deadline` to each field whose old deadline `allows` accepts, and reports the outcome for
/// each. A deadline that is not in the future deletes those fields.
fn set_deadlines(
    db: &mut SlotGuard,
    key: &[u8],
    fields: Fields,
    deadline: UnixMillis,
    allows: impl Fn(Option<UnixMillis>) -> bool,
    mut report: impl FnMut(i64),
) -> Result {
    let deletes = db.is_past(deadline);
    let mut changed = Vec::new();
    db.edit_hash(key, fields.names(), |hash, announced| {
        for name in fields.names() {
            match hash.get_with_deadline(name) {
                None => report(MISSING),
                Some((_, old)) if !allows(old) => report(REFUSED),
                Some(_) if deletes => {
                    hash.remove(name);
                    changed.push(name);
                    report(DELETED);
                }
                Some(_) => {
                    hash.set_deadline(name, Some(deadline));
                    changed.push(name);
                    report(CHANGED);
                }
            }
        }
        changed.iter().for_each(|name| announced.push(name));
        let event = if deletes { HDEL } else { HEXPIRE };
        ((), event.when(!changed.is_empty()))
    })?;
    if deletes {
        propagate_deletion(db, key, changed);
    } else {
        db.propagate(|| {
            join(cmd!["HPEXPIREAT", key, deadline.0, "FIELDS", changed.len()], changed)
        });
    }
    Ok(())
}

/// Removes the fields' deadlines, and reports the outcome for each.
fn remove_deadlines(
    db: &mut SlotGuard,
    key: &[u8],
    fields: Fields,
    mut report: impl FnMut(i64),
) -> Result {
    let mut changed = Vec::new();
    db.edit_hash(key, fields.names(), |hash, announced| {
        for name in fields.names() {
            match hash.get_with_deadline(name) {
                None => report(MISSING),
                Some((_, None)) => report(NO_DEADLINE),
                Some((_, Some(_))) => {
                    hash.set_deadline(name, None);
                    changed.push(name);
                    report(CHANGED);
                }
            }
        }
        changed.iter().for_each(|name| announced.push(name));
        ((), HPERSIST.when(!changed.is_empty()))
    })?;
    // A Redis replica ignores HPERSIST if the deadline has passed by the time that it gets there,
    // and so would lose the field. It does apply a later deadline, so that goes first.
    db.propagate_each(|_, emit| {
        let latest = Hash::MAX_DEADLINE.0;
        let count = changed.len();
        emit(&join(cmd!["HPEXPIREAT", key, latest, "FIELDS", count], changed.iter().copied()));
        emit(&join(cmd!["HPERSIST", key, "FIELDS", count], changed));
    });
    Ok(())
}

/// Asks for the slow path if the fields are huge. A field shares its allocation with its deadline,
/// so changing that may copy it.
fn check_copying_is_quick(ctx: &Ctx, key: &[u8], fields: Fields) -> Result {
    let Some(hash) = ctx.db.peek_as::<Hash>(key)? else { return Ok(()) };
    if !is_slow(0, hash.heap_bytes()) {
        return Ok(());
    }
    let sizes = fields.names().filter_map(|name| hash.get(name)).map(|value| value.bytes().len());
    if is_slow(0, sizes.clone().sum()) {
        ctx.path.slow_write(sizes.max().unwrap_or(0))?;
    }
    Ok(())
}

/// Returns the indexes, in order, of the names that repeat an earlier one. A command that deletes
/// each field as it goes finds those missing.
fn repeats(fields: Fields) -> Vec<usize> {
    if fields.count == 1 {
        return Vec::new();
    }
    let mut seen = HashSet::new();
    fields.names().enumerate().filter(|(_, name)| !seen.insert(*name)).map(|(at, _)| at).collect()
}

fn propagate_deletion<'a>(
    db: &mut SlotGuard,
    key: &'a [u8],
    names: impl IntoIterator<Item = &'a [u8]>,
) {
    db.propagate(|| join(cmd!["HDEL", key], names));
}

/// Returns the command that has `start` and then `rest`.
fn join<'a, const N: usize>(
    start: [Arg<'a>; N],
    rest: impl IntoIterator<Item = &'a [u8]>,
) -> Vec<Arg<'a>> {
    start.into_iter().chain(rest.into_iter().map(Arg::from)).collect()
}
