//! EXPIRE, TTL and their variants.

use crate::commands::common::ExpireFormat;
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Error, Flags, Parse, Result, shown};
use crate::util::time::UnixMillis;

pub fn commands() -> [Command; 9] {
    let setter = |name, arity, handler: SlotHandler| {
        Command::on_slot(name, arity, handler).flags(Flags::WRITE | Flags::FAST).key(1, "RW update")
    };
    let getter = |name, handler: SlotHandler| {
        Command::on_slot(name, 2, handler).flags(Flags::READONLY | Flags::FAST).key(1, "RO access")
    };
    [
        setter("expire", -3, |ctx, args| expire(ctx, args, ExpireFormat::Ex))
            .doc("key seconds [NX | XX | GT | LT]", "Makes a key expire in so many seconds."),
        setter("pexpire", -3, |ctx, args| expire(ctx, args, ExpireFormat::Px)).doc(
            "key milliseconds [NX | XX | GT | LT]",
            "Makes a key expire in so many milliseconds.",
        ),
        setter("expireat", -3, |ctx, args| expire(ctx, args, ExpireFormat::ExAt))
            .doc("key unix-seconds [NX | XX | GT | LT]", "Sets a key's deadline, in seconds."),
        setter("pexpireat", -3, |ctx, args| expire(ctx, args, ExpireFormat::PxAt)).doc(
            "key unix-milliseconds [NX | XX | GT | LT]",
            "Sets a key's deadline, in milliseconds.",
        ),
        setter("persist", 2, persist).doc("key", "Removes a key's deadline."),
        getter("ttl", |ctx, args| ttl(ctx, args, ExpireFormat::Ex))
            .tips("nondeterministic_output")
            .doc("key", "Returns the seconds until a key expires."),
        getter("pttl", |ctx, args| ttl(ctx, args, ExpireFormat::Px))
            .tips("nondeterministic_output")
            .doc("key", "Returns the milliseconds until a key expires."),
        getter("expiretime", |ctx, args| ttl(ctx, args, ExpireFormat::ExAt))
            .doc("key", "Returns a key's deadline, in seconds."),
        getter("pexpiretime", |ctx, args| ttl(ctx, args, ExpireFormat::PxAt))
            .doc("key", "Returns a key's deadline, in milliseconds."),
    ]
}

/// EXPIRE key seconds [NX | XX | GT | LT]
/// PEXPIRE key milliseconds [NX | XX | GT | LT]
/// EXPIREAT key unix-seconds [NX | XX | GT | LT]
/// PEXPIREAT key unix-milliseconds [NX | XX | GT | LT]
fn expire(ctx: &mut Ctx, args: Args, format: ExpireFormat) -> Result {
    const CONDITIONS: [&str; 4] = ["NX", "XX", "GT", "LT"];
    if let Some(unknown) =
        (3..args.len()).find(|&at| !CONDITIONS.iter().any(|keyword| args.is(at, keyword)))
    {
        return Err(Error::new(format!("Unsupported option {}", shown(&args[unknown]))));
    }
    let [nx, xx, gt, lt] = CONDITIONS.map(|keyword| (3..args.len()).any(|at| args.is(at, keyword)));
    if nx && (xx || gt || lt) {
        return Err(Error::new("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(Error::new("GT and LT options at the same time are not compatible"));
    }
    let new = format.deadline(args.integer(2)?, ctx.db.now())?;
    let allowed = ctx.db.peek(&args[1]).is_some_and(|entry| {
        let old = entry.deadline().unwrap_or(UnixMillis::NEVER);
        let has_deadline = old != UnixMillis::NEVER;
        let is_refused = (nx && has_deadline)
            || (xx && !has_deadline)
            || (gt && new <= old)
            || (lt && new >= old);
        !is_refused
    });
    if allowed {
        ctx.db.set_deadline(&args[1], Some(new));
    } else if ctx.db.is_past(new) && ctx.db.peek(&args[1]).is_none() {
        // A time in the past means a delete, which voids any refill token for the missing key.
        ctx.db.delete(&args[1]);
    }
    ctx.reply.flag(allowed);
    Ok(())
}

/// PERSIST key
fn persist(ctx: &mut Ctx, args: Args) -> Result {
    let had_deadline = ctx.db.peek(&args[1]).is_some_and(|entry| entry.deadline().is_some());
    if had_deadline {
        ctx.db.set_deadline(&args[1], None);
    }
    ctx.reply.flag(had_deadline);
    Ok(())
}

/// TTL key
/// PTTL key
/// EXPIRETIME key
/// PEXPIRETIME key
fn ttl(ctx: &mut Ctx, args: Args, format: ExpireFormat) -> Result {
    match ctx.db.read_no_touch(&args[1]).map(|entry| entry.deadline()) {
        None => ctx.reply.integer(-2),
        Some(None) => ctx.reply.integer(-1),
        Some(Some(deadline)) => ctx.reply.integer(format.amount(deadline, ctx.db.now())),
    }
    Ok(())
}
