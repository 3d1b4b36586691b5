//! GETLEASE and SETLEASE, by which one caller refills a missing key while the others wait.

use super::set::{SET, positive_deadline, set_and_propagate};
use super::string_of;
use crate::clients::BlockSpec;
use crate::commands::common::{ExpireFormat, deadline_in_millis};
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Categories, Error, Flags, Parse, Reply, Result};
use crate::store::{Expiry, Route};

/// The longest life of a refill token, a day. It bounds how long an abandoned one takes memory.
const MAX_LEASE_MILLIS: i64 = 86_400_000;

pub fn commands() -> [Command; 2] {
    [
        // GETLEASE is not `readonly`, or clients would send it to replicas, which give no tokens.
// It is not a `write`, or its hits would be paused, refused and counted as writes are.
        Command::on_slot("getlease", 3, getlease)
            .flags(Flags::BLOCKING | Flags::IN_PLACE)
            .categories(Categories::READ)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc(
                "key milliseconds",
                "Returns a key's string, or a token to refill it with, or waits for another's refill.",
            ),
        Command::on_slot("setlease", -4, setlease)
            .flags(Flags::WRITE | Flags::DENYOOM | Flags::IN_PLACE)
            .key(1, "OW insert")
            .doc(
                "key token value [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds]",
                "Refills a key, unless it was written or deleted since GETLEASE gave the token.",
            ),
    ]
}

/// GETLEASE key milliseconds
///
/// The reply is a value and a refill token, of which at most one is not null. While another client
/// has the token, the command blocks.
fn getlease(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let deadline = deadline_in_millis(ctx, args.integer_within(2, 1..=MAX_LEASE_MILLIS)?)?;
    if let Some(value) = string_of(ctx.db.read(key))? {
        ctx.reply.array(2);
        ctx.reply.bulk_paged_or_null(Some(value));
        ctx.reply.null();
    } else if let Some(refill) = ctx.db.refill(key) {
        reply_neither(ctx.reply);
        ctx.block = Some(BlockSpec::on_any(1..2, refill.deadline, reply_neither));
    } else if let Route::Replicated { owner, .. } = ctx.db.store().route(ctx.db.slot()) {
        return Err(Error::Moved(ctx.db.slot(), owner.seen_from(ctx.transport)));
    } else {
        ctx.reply.array(2);
        ctx.reply.null();
        let refill = ctx.db.start_refill(key, deadline);
        ctx.reply.bulk(ctx.db.store().refill_token(refill));
    }
    Ok(())
}

/// Writes the reply that has neither a value nor a token.
fn reply_neither(reply: &mut Reply) {
    reply.array(2);
    reply.null();
    reply.null();
}

/// SETLEASE key token value
///   [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds]
fn setlease(ctx: &mut Ctx, args: Args) -> Result {
    let expiry = match args.len() {
        4 => Expiry::Never,
        6 => {
            let format = args.choice(4, ExpireFormat::OPTIONS)?;
            Expiry::At(positive_deadline(ctx, format, args.integer(5)?)?)
        }
        _ => return Err(Error::Syntax),
    };
    let refill = ctx.db.refill(&args[1]);
    let has_token =
        refill.is_some_and(|refill| ctx.db.store().refill_token(refill).as_bytes() == &args[2]);
    if has_token {
        set_and_propagate(ctx.db, &args[1], args.paged(3), expiry, SET);
        ctx.reply.ok();
    } else {
        ctx.reply.null();
    }
    Ok(())
}
