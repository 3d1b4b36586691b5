//! The subcommands of DEBUG that redis-cli and tests need.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::cluster::MoveStage;
use crate::commands::keys::object::encoding_name;
use crate::dispatch::{Command, NodeCtx};
use crate::rdb;
use crate::resp::{Args, Error, Flags, Parse, Result};
use crate::slot::Slot;
use crate::util::worker::block_in_place;
use crate::value::Digest;

pub fn command() -> Command {
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    Command::on_node("debug", -2, debug).flags(flags | Flags::PROTECTED).doc(
        "<DIGEST-VALUE key... | ERROR text | HOLD-MOVES [stage] | LOADAOF | OBJECT key | RELOAD [NOSAVE] | SET-ACTIVE-EXPIRE flag | SLEEP seconds>",
        "Describes values or gives their checksums, replies with an error, holds moves of slots, reloads the files, switches expiry, or stops every slot.",
    )
}

/// DEBUG subcommand [argument...]
fn debug(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.is(1, "DIGEST-VALUE") {
        digest_values(ctx, args.from(2));
        return Ok(());
    }
    if args.is(1, "ERROR") && args.len() == 3 {
        ctx.reply.error(&args[2]);
        return Ok(());
    }
    if args.is(1, "OBJECT") && args.len() == 3 {
        return describe_value(ctx, &args[2]);
    }
    if args.is(1, "SET-ACTIVE-EXPIRE") && args.len() == 3 {
        ctx.node.store.active_expiry.store(args.integer(2)? != 0, Relaxed);
    } else if args.is(1, "HOLD-MOVES") && args.len() <= 3 {
        let stage = match args.get(2) {
            Some(name) => Some(MoveStage::parse_waiting(name).ok_or(Error::Syntax)?),
            None => None,
        };
        ctx.node.cluster.change(|cluster| cluster.hold_slot_moves(stage));
    } else if args.is(1, "SLEEP") && args.len() == 3 {
        let seconds = str::from_utf8(&args[2]).ok().and_then(|text| text.parse().ok());
        let pause = seconds
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
            .ok_or(Error::NotFloat)?;
        ctx.lock_all_slots()?;
        block_in_place(|| std::thread::sleep(pause));
    } else if args.is(1, "RELOAD") || args.is(1, "LOADAOF") {
        crate::commands::persistence::reload(ctx, args)?;
    } else if args.is(1, "HELP") && args.len() == 2 {
        ctx.reply.array(2);
        ctx.reply.status(&format!("DEBUG {}", ctx.command.syntax));
        ctx.reply.status(ctx.command.summary);
        return Ok(());
    } else {
        return Err(Error::SubcommandSyntax);
    }
    ctx.reply.ok();
    Ok(())
}

/// DEBUG OBJECT key
///
/// Clients parse every field, so the address is there, though a value has none that lasts.
fn describe_value(ctx: &mut NodeCtx, key: &[u8]) -> Result {
    const LRU_CLOCK_SECONDS: u64 = 1 << 24;
    let entry = ctx.locks.with(Slot::of_key(key), |db| db.peek(key).cloned());
    let entry = entry.ok_or(Error::NoSuchKey)?;
    let now = ctx.locks.now();
    ctx.reply.status(&format!(
        "Value at:0x0 refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        encoding_name(&entry),
        block_in_place(|| rdb::value_bytes(&entry)),
        entry.usage().last_use(now).seconds() % LRU_CLOCK_SECONDS,
        entry.usage().idle_time(now).as_secs(),
    ));
    Ok(())
}

/// DEBUG DIGEST-VALUE key...
fn digest_values(ctx: &mut NodeCtx, keys: Args) {
    ctx.reply.array(keys.len());
    for key in keys.iter() {
        let entry = ctx.locks.with(Slot::of_key(key), |db| db.peek(key).cloned());
        let Digest(bytes) =
            entry.map_or_else(Digest::default, |entry| block_in_place(|| Digest::of(&entry)));
        ctx.reply.status(&bytes.map(|byte| format!("{byte:02x}")).concat());
    }
}
