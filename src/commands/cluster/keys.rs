//! The CLUSTER subcommands about keys.

use super::{VARIES, slot_at};
use crate::commands::common::large_replies::KeyList;
use crate::dispatch::{Command, NodeCtx, QUICK_ELEMENTS};
use crate::resp::{Arg, Args, Categories, Error, Flags, Parse, Result, WaitReason};
use crate::slot::Slot;
use crate::store::{Route, SlotGuard};
use crate::util::worker::block_in_place_if;
use crate::value::KeyTable;

/// Roughly the number of keys in each UNLINK that CLUSTER FLUSHSLOT propagates.
const KEYS_PER_UNLINK: usize = 256;

pub fn commands() -> Vec<Command> {
    vec![
        Command::on_node("cluster|keyslot", 3, keyslot).doc("key", "Returns the slot of a key."),
        Command::on_node("cluster|countkeysinslot", 3, countkeysinslot)
            .doc("slot", "Counts this node's keys in a slot."),
        Command::on_node("cluster|getkeysinslot", 4, getkeysinslot)
            .tips(VARIES)
            .doc("slot count", "Lists some of this node's keys in a slot."),
    ]
}

pub fn flushslot_command() -> Command {
    Command::on_node("cluster|flushslot", -3, flushslot)
        .flags(Flags::WRITE | Flags::ADMIN | Flags::NO_ASYNC_LOADING)
        .categories(Categories::KEYSPACE)
        .doc("slot [ASYNC | SYNC]", "Deletes this node's keys in a slot, in all databases.")
}

/// CLUSTER KEYSLOT key
fn keyslot(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.reply.integer(Slot::of_key(args.bytes(2)).index());
    Ok(())
}

/// CLUSTER COUNTKEYSINSLOT slot
fn countkeysinslot(ctx: &mut NodeCtx, args: Args) -> Result {
    let slot = Slot::new(args.integer(2)?).ok_or(Error::new("Invalid slot"))?;
    let count = view_of(ctx, slot)?.len();
    ctx.reply.integer(count);
    Ok(())
}

/// CLUSTER GETKEYSINSLOT slot count
///
/// It lists expired keys too, as Redis does: SETSLOT NODE counts them, and MIGRATE clears them.
fn getkeysinslot(ctx: &mut NodeCtx, args: Args) -> Result {
    let slot = Slot::new(args.integer(2)?);
    let count = usize::try_from(args.integer(3)?);
    let (Some(slot), Ok(count)) = (slot, count) else {
        return Err(Error::new("Invalid slot or number of keys"));
    };
    let view = view_of(ctx, slot)?;
    let count = count.min(view.len());
    let is_slow = count > QUICK_ELEMENTS;
    let _permit = if is_slow { ctx.reserve_scratch(count * KeyList::BYTES_PER_KEY)? } else { None };
    let mut keys = KeyList::default();
    block_in_place_if(is_slow, || view.iter().take(count).for_each(|entry| keys.push(entry.key())));
    keys.write(ctx.reply);
    Ok(())
}

/// Returns a frozen view of the keys that a slot has in the selected database.
///
/// A client that knows only database 0, such as redis-cli, would take those for all, and hand a
/// migrating slot over without the rest. So it is refused while there are any others.
fn view_of(ctx: &mut NodeCtx, slot: Slot) -> Result<KeyTable> {
    let knows_databases = ctx.session.modes.knows_databases;
    ctx.with_slot(slot, |db| {
        if !knows_databases
            && db.tables().has_other_databases()
            && matches!(db.store().route(slot), Route::Migrating { .. })
        {
            return Err(Error::new(format!(
                "Slot {slot} has keys outside database 0. Move it with evenkeel move or valkey-cli, \
                 or SELECT each database and migrate its keys"
            )));
        }
        Ok(db.listed_keys())
    })?
}

/// CLUSTER FLUSHSLOT slot [ASYNC | SYNC]
///
/// Either way, large values are freed in the background.
fn flushslot(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() > 4 {
        return Err(Error::SubcommandSyntax);
    }
    let slot = slot_at(args, 2)?;
    if args.len() == 4 {
        args.choice(3, &[("ASYNC", ()), ("SYNC", ())])?;
    }
    ctx.lock_node()?;
    let cluster = &ctx.node.cluster;
    let is_nested = ctx.nested;
    ctx.with_slot(slot, |db| {
        if !db.is_replaying() {
            cluster.view().check_not_in_slot_move(slot)?;
        }
        if db.has_locked_keys() && !is_nested {
            return Err(Error::Wait(WaitReason::WholeSlot(slot)));
        }
        block_in_place_if(db.tables().len() > QUICK_ELEMENTS, || {
            for database in db.databases_with_keys() {
                db.in_database(database, delete_all_keys);
            }
        });
        db.end_command();
        Ok(())
    })??;
    ctx.reply.ok();
    Ok(())
}

/// Deletes a slot's keys in the selected database, each with its event. That is propagated as
/// UNLINK, which every server can replay.
fn delete_all_keys(db: &mut SlotGuard) {
    let mut next = Some(0);
    while let Some(cursor) = next {
        let mut keys = Vec::new();
        next = db.table().scan(cursor, KEYS_PER_UNLINK, |entry| keys.push(entry.key().to_vec()));
        keys.retain(|key| db.delete(key));
        if !keys.is_empty() {
            let mut unlink = vec![Arg::from("UNLINK")];
            unlink.extend(keys.iter().map(|key| Arg::from(&key[..])));
            db.propagate(|| unlink);
        }
    }
}
