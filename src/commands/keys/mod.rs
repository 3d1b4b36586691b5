//! Commands on keys of any type.

pub mod chunked_restore;
mod deadlines;
mod dump;
mod listing;
mod migrate;
pub mod object;
mod sort;

#[cfg(any(test, feature = "workbench"))]
pub use self::migrate::migrate_with;
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Group, Parse, Result};
use crate::store::EventClass;
use crate::value::Entry;

pub fn commands() -> Vec<Command> {
    let (read, write, fast) = (Flags::READONLY, Flags::WRITE, Flags::FAST);
    let counting = |name, handler, flags, key_flags| {
        Command::on_slot(name, -2, handler)
            .flags(flags)
            .keys(1, -1, 1, key_flags)
            .tips("request_policy:multi_shard response_policy:agg_sum")
    };
    let own = [
        counting("del", del, write, "RM delete").doc("key...", "Deletes keys."),
        counting("unlink", del, write | fast, "RM delete")
            .doc("key...", "Deletes keys, as DEL does."),
        counting("exists", exists, read | fast, "RO").doc("key...", "Counts the keys that exist."),
        counting("touch", touch, read | fast, "RO").doc("key...", "Marks keys as just used."),
        Command::on_slot("type", 2, type_of)
            .flags(read | fast)
            .key(1, "RO")
            .doc("key", "Returns the type of a key's value."),
        Command::on_slot("rename", 3, rename)
            .flags(write)
            .key(1, "RW access delete")
            .key(2, "OW update")
            .doc("key newkey", "Renames a key, replacing any with the new name."),
        Command::on_slot("renamenx", 3, renamenx)
            .flags(write | fast)
            .key(1, "RW access delete")
            .key(2, "OW insert")
            .doc("key newkey", "Renames a key unless the new name is taken."),
        Command::on_slot("copy", -3, copy)
            .flags(write | Flags::DENYOOM)
            .key(1, "RO access")
            .key(2, "OW update")
            .doc(
                "source destination [DB database] [REPLACE]",
                "Copies a key's value and deadline.",
            ),
        Command::on_slot("move", 3, |_, _| Err(Error::new("MOVE is not allowed in cluster mode")))
            .flags(write | fast)
            .key(1, "RW access update")
            .doc("key database", "Is refused, since a cluster has one database."),
        object::command(),
        migrate::command(),
    ];
    Group::Generic.of(own
        .into_iter()
        .chain(deadlines::commands())
        .chain(dump::commands())
        .chain(listing::commands())
        .chain(sort::commands()))
}

fn del(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(args.from(1).iter().filter(|key| ctx.db.delete(key)).count());
    Ok(())
}

fn exists(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(args.from(1).iter().filter_map(|key| ctx.db.inspect(key)).count());
    Ok(())
}

fn touch(ctx: &mut Ctx, args: Args) -> Result {
    // Even for a client that asked for NO-TOUCH.
    ctx.db.touching = true;
    ctx.reply.integer(args.from(1).iter().filter_map(|key| ctx.db.read(key)).count());
    Ok(())
}

fn type_of(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.status(ctx.db.inspect(&args[1]).map_or("none", Entry::type_name));
    Ok(())
}

fn rename(ctx: &mut Ctx, args: Args) -> Result {
    rename_key(ctx, args, true)?;
    ctx.reply.ok();
    Ok(())
}

fn renamenx(ctx: &mut Ctx, args: Args) -> Result {
    let renamed = rename_key(ctx, args, false)?;
    ctx.reply.flag(renamed);
    Ok(())
}

fn rename_key(ctx: &mut Ctx, args: Args, replace: bool) -> Result<bool> {
    let (from, to) = (&args[1], &args[2]);
    let entry = ctx.db.peek(from).ok_or(Error::NoSuchKey)?;
    if from == to || (!replace && ctx.db.peek(to).is_some()) {
        return Ok(false);
    }
    let renamed = entry.copy_as(to, entry.deadline());
    ctx.db.delete_as(from, EventClass::GENERIC.event("rename_from"));
    ctx.db.insert(renamed, EventClass::GENERIC.event("rename_to"));
    Ok(true)
}

fn copy(ctx: &mut Ctx, args: Args) -> Result {
    let (mut replace, mut position) = (false, 3);
    let mut database = 0;
    while position < args.len() {
        if args.choice(position, &[("REPLACE", true), ("DB", false)])? {
            replace = true;
        } else {
            position += 1;
            database = args.integer(position)?;
        }
        position += 1;
    }
    if database != 0 {
        return Err(Error::new("DB index is out of range"));
    }
    let (from, to) = (&args[1], &args[2]);
    if from == to {
        return Err(Error::new("source and destination objects are the same"));
    }
    let source = ctx.db.read(from).filter(|_| replace || ctx.db.peek(to).is_none());
    let copy = source.map(|entry| entry.copy_as(to, entry.deadline()));
    ctx.reply.flag(copy.is_some());
    copy.into_iter().for_each(|copy| ctx.db.insert(copy, EventClass::GENERIC.event("copy_to")));
    Ok(())
}
