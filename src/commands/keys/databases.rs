//! The commands that choose a database, or take a key to another: SELECT, MOVE, COPY and SWAPDB.

use crate::config::Settings;
use crate::dispatch::{Command, Ctx, NodeCtx};
use crate::resp::{Args, Categories, Error, Flags, Parse, Result, cmd};
use crate::slot::Database;
use crate::store::{EventClass, SlotGuard};
use crate::value::Entry;

const SAME_OBJECTS: &str = "source and destination objects are the same";

pub fn commands() -> [Command; 2] {
    [
        Command::on_slot("copy", -3, copy)
            .flags(Flags::WRITE | Flags::DENYOOM | Flags::IN_PLACE)
            .key(1, "RO access")
            .key(2, "OW update")
            .doc(
                "source destination [DB database] [REPLACE]",
                "Copies a key's value and deadline.",
            ),
        Command::on_slot("move", 3, move_key)
            .flags(Flags::WRITE | Flags::FAST | Flags::IN_PLACE)
            .key(1, "RW access update")
            .doc("key database", "Moves a key to another database."),
    ]
}

pub fn select_command() -> Command {
    Command::on_node("select", 2, select)
        .flags(Flags::LOADING | Flags::STALE | Flags::FAST | Flags::ONE_SLOT | Flags::SELECTS_DB)
        .doc("database", "Chooses the database of the connection's later commands.")
}

pub fn swapdb_command() -> Command {
    Command::on_node("swapdb", 3, swapdb)
        .flags(Flags::WRITE | Flags::FAST)
        .categories(Categories::KEYSPACE | Categories::DANGEROUS)
        .doc("database1 database2", "Is refused, since the nodes could not swap at one instant.")
}

/// SELECT database
fn select(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.session.modes.database = database_at(args, 1, &ctx.session.settings)?;
    ctx.session.modes.knows_databases = true;
    ctx.reply.ok();
    Ok(())
}

/// SWAPDB database1 database2
///
/// Only the append-only file of a standalone server may have it.
fn swapdb(ctx: &mut NodeCtx, args: Args) -> Result {
    if !ctx.locks.is_replaying() {
        return Err(Error::new("SWAPDB is not allowed in cluster mode"));
    }
    let one = database_at(args, 1, &ctx.session.settings)?;
    let other = database_at(args, 2, &ctx.session.settings)?;
    ctx.lock_all_slots()?;
    ctx.locks.swap_databases(one, other);
    ctx.propagate(&cmd!["SWAPDB", one, other]);
    ctx.reply.ok();
    Ok(())
}

/// MOVE key database
fn move_key(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let target = database_at(args, 2, ctx.settings)?;
    if target == ctx.db.database {
        return Err(Error::new(SAME_OBJECTS));
    }
    check_slot_is_closed(ctx.db)?;
    match ctx.db.peek(key).cloned() {
        Some(entry) if ctx.db.in_database(target, |db| db.peek(key).is_none()) => {
            ctx.db.delete_as(key, EventClass::GENERIC.event("move_from"));
            insert_in(ctx.db, target, entry, "move_to");
            ctx.reply.flag(true);
        }
        _ => ctx.reply.flag(false),
    }
    Ok(())
}

/// COPY source destination [DB database] [REPLACE]
fn copy(ctx: &mut Ctx, args: Args) -> Result {
    let mut replace = false;
    let mut target = ctx.db.database;
    let mut position = 3;
    while position < args.len() {
        if args.is(position, "REPLACE") {
            replace = true;
        } else if args.is(position, "DB") {
            position += 1;
            target = database_at(args, position, ctx.settings)?;
        } else {
            return Err(Error::Syntax);
        }
        position += 1;
    }
    let (from, to) = (&args[1], &args[2]);
    if target != ctx.db.database {
        check_slot_is_closed(ctx.db)?;
    } else if from == to {
        return Err(Error::new(SAME_OBJECTS));
    }
    match ctx.db.read(from).cloned() {
        Some(source) if replace || ctx.db.in_database(target, |db| db.peek(to).is_none()) => {
            let copy = source.copy_as(to, source.deadline());
            insert_in(ctx.db, target, copy, "copy_to");
            ctx.reply.flag(true);
        }
        _ => ctx.reply.flag(false),
    }
    Ok(())
}

/// Stores an entry in any database. The feed has the command in the selected one, so the write is
/// counted here, or it would reach a replica that lacks `target`.
fn insert_in(db: &mut SlotGuard, target: Database, entry: Entry, event: &'static str) {
    db.store().formats.record_database(target);
    db.in_database(target, |db| db.insert(entry, EventClass::GENERIC.event(event)));
}

/// Fails while the slot moves key by key, since another database's key may be on the other node.
fn check_slot_is_closed(db: &SlotGuard) -> Result {
    if !db.is_replaying() && db.store().route(db.slot()).is_open() {
        return Err(Error::TryAgain);
    }
    Ok(())
}

/// Parses the argument at `position` as the number of one of this node's databases.
fn database_at(args: Args, position: usize, settings: &Settings) -> Result<Database> {
    let Ok(number) = i32::try_from(args.integer(position)?) else {
        return Err(Error::new(
            "value is out of range, value must between -2147483648 and 2147483647",
        ));
    };
    Database::among(settings.cluster_databases, number)
        .ok_or(Error::new("DB index is out of range"))
}
