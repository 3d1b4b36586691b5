//! What the blocking commands share: their timeouts, and the choice among their keys.

use std::ops::Range;

use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Result};
use crate::util::number::LongDouble;
use crate::util::time::UnixMillis;

/// The deadline for a timeout in seconds, which may have a fraction. Zero means never.
pub fn deadline_in_seconds(ctx: &Ctx, args: Args, position: usize) -> Result<UnixMillis> {
    let seconds = LongDouble::parse(args.required(position)?);
    let millis = seconds
        .ok_or(Error::new("timeout is not a float or out of range"))?
        .thousandths_rounded_up();
    deadline_in_millis(ctx, millis)
}

pub fn deadline_in_millis(ctx: &Ctx, millis: i64) -> Result<UnixMillis> {
    deadline_after(ctx.db.now(), millis)
}

pub fn deadline_after(now: UnixMillis, millis: i64) -> Result<UnixMillis> {
    match millis {
        ..0 => Err(Error::new("timeout is negative")),
        0 => Ok(UnixMillis::NEVER),
        _ => match millis.checked_add(now.0 as i64) {
            Some(deadline) => Ok(UnixMillis(deadline as u64)),
            None => Err(Error::new("timeout is out of range")),
        },
    }
}

/// Starts a pop's reply with the first of `keys` that exists, and returns it.
pub fn choose_key<'a>(
    ctx: &mut Ctx,
    args: Args<'a>,
    keys: Range<usize>,
    reply_len: usize,
) -> Option<&'a [u8]> {
    let key = keys.map(|position| args.bytes(position)).find(|key| ctx.db.peek(key).is_some());
    match key {
        Some(key) => {
            ctx.reply.array(reply_len);
            ctx.reply.bulk(key);
        }
        None => ctx.reply.null_array(),
    }
    key
}
