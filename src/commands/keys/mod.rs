//! Commands on keys of any type.

pub mod chunked_restore;
pub mod databases;
mod dump;
mod expire;
mod migrate;
pub mod object;
pub mod scan;
mod sort;
mod sort_patterns;

#[cfg(any(test, feature = "workbench"))]
pub use self::migrate::migrate_with;
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Group, Result};
use crate::store::EventClass;
use crate::value::Entry;

pub fn commands() -> Vec<Command> {
    let counting = |name, handler, flags, key_flags| {
        Command::on_slot(name, -2, handler)
            .flags(flags)
            .keys(1, -1, 1, key_flags)
            .tips("request_policy:multi_shard response_policy:agg_sum")
    };
    let in_this_file = [
        counting("del", del, Flags::WRITE, "RM delete").doc("key...", "Deletes keys."),
        counting("unlink", del, Flags::WRITE | Flags::FAST, "RM delete")
            .doc("key...", "Deletes keys, as DEL does."),
        counting("exists", exists, Flags::READONLY | Flags::FAST, "RO")
            .doc("key...", "Counts the keys that exist."),
        counting("touch", touch, Flags::READONLY | Flags::FAST, "RO")
            .doc("key...", "Marks keys as just used."),
        Command::on_slot("type", 2, type_of)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, "RO")
            .doc("key", "Returns the type of a key's value."),
        Command::on_slot("rename", 3, rename)
            .flags(Flags::WRITE)
            .key(1, "RW access delete")
            .key(2, "OW update")
            .doc("key newkey", "Renames a key, replacing any with the new name."),
        Command::on_slot("renamenx", 3, renamenx)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, "RW access delete")
            .key(2, "OW insert")
            .doc("key newkey", "Renames a key unless the new name is taken."),
        object::command(),
        migrate::command(),
    ];
    Group::Generic.of(in_this_file
        .into_iter()
        .chain(databases::commands())
        .chain(expire::commands())
        .chain(dump::commands())
        .chain(scan::commands())
        .chain(sort::commands()))
}

/// DEL key...
/// UNLINK key...
///
/// The two are alike, since the store hands any large value to lazyfree.
fn del(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(args.from(1).iter().filter(|key| ctx.db.delete(key)).count());
    Ok(())
}

/// EXISTS key...
fn exists(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(args.from(1).iter().filter_map(|key| ctx.db.read_no_touch(key)).count());
    Ok(())
}

/// TOUCH key...
fn touch(ctx: &mut Ctx, args: Args) -> Result {
    // TOUCH counts as use even for a client that has set CLIENT NO-TOUCH.
    ctx.db.touches_keys = true;
    ctx.reply.integer(args.from(1).iter().filter_map(|key| ctx.db.read(key)).count());
    Ok(())
}

/// TYPE key
fn type_of(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.status(ctx.db.read_no_touch(&args[1]).map_or("none", Entry::type_name));
    Ok(())
}

/// RENAME key newkey
fn rename(ctx: &mut Ctx, args: Args) -> Result {
    rename_key(ctx, args, true)?;
    ctx.reply.ok();
    Ok(())
}

/// RENAMENX key newkey
fn renamenx(ctx: &mut Ctx, args: Args) -> Result {
    let renamed = rename_key(ctx, args, false)?;
    ctx.reply.flag(renamed);
    Ok(())
}

/// Renames a key, and returns whether it did. It overwrites another key only with `replace`.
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
