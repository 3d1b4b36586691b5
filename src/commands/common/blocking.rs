//! The timeouts of blocking commands, and the choice of the key that a pop takes from.

use std::ops::Range;

use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Result};
use crate::util::number::LongDouble;
use crate::util::time::UnixMillis;

/// Parses a timeout in seconds, which may have a fraction, into a deadline. Zero means never.
pub fn deadline_in_seconds(ctx: &Ctx, args: Args, position: usize) -> Result<UnixMillis> {
    let seconds = LongDouble::parse(args.required(position)?);
    let millis = seconds
        .ok_or(Error::new("timeout is not a float or out of range"))?
        .thousandths_rounded_up();
    deadline_in_millis(ctx, millis)
}

/// Returns the deadline for a timeout that starts at the running command's time.
pub fn deadline_in_millis(ctx: &Ctx, millis: i64) -> Result<UnixMillis> {
    deadline_after(ctx.db.now(), millis)
}

/// Returns the deadline for a timeout that starts at `now`. Zero means never.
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

/// Returns the first key at the positions `keys` that exists, and starts a pop's reply with it: an
/// array of `reply_len` elements, whose first is the key. If no key exists, it writes a null array.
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
