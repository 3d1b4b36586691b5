//! SET and its variants, and GETEX, which shares its options.

use super::{get, string_of};
use crate::commands::common::TimeForm;
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Parse, Result, cmd};
use crate::store::{Event, EventClass, Expiry, SlotGuard};
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;

pub(super) const SET: Event = EventClass::STRING.event("set");

pub fn commands() -> [Command; 8] {
    let (write, fast) = (Flags::WRITE | Flags::DENYOOM, Flags::FAST);
    [
        Command::on_slot("set", -3, set).flags(write).key(1, "RW access update variable_flags").doc(
            "key value [NX | XX] [GET] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]",
            "Gives a key a string, whatever it held.",
        ),
        Command::on_slot("setnx", 3, msetnx)
            .flags(write | fast)
            .key(1, "OW insert")
            .doc("key value", "Sets a key unless it exists."),
        Command::on_slot("setex", 4, |ctx, args| setex(ctx, args, TimeForm::Ex))
            .flags(write)
            .key(1, "OW update")
            .doc("key seconds value", "Sets a key that expires in so many seconds."),
        Command::on_slot("psetex", 4, |ctx, args| setex(ctx, args, TimeForm::Px))
            .flags(write)
            .key(1, "OW update")
            .doc("key milliseconds value", "Sets a key that expires in so many milliseconds."),
        Command::on_slot("getset", 3, getset)
            .flags(write | fast)
            .key(1, "RW access update")
            .doc("key value", "Sets a key and returns its old string."),
        Command::on_slot("getex", -2, getex).flags(Flags::WRITE | fast).key(1, "RW access update").doc(
            "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]",
            "Returns a key's string and changes its deadline.",
        ),
        Command::on_slot("mset", -3, mset)
            .flags(write)
            .keys(1, -1, 2, "OW update")
            .tips("request_policy:multi_shard response_policy:all_succeeded")
            .doc("<key value>...", "Sets several keys as one step."),
        Command::on_slot("msetnx", -3, msetnx)
            .flags(write)
            .keys(1, -1, 2, "OW insert")
            .doc("<key value>...", "Sets several keys, unless any of them exists."),
    ]
}

#[derive(Default)]
struct Options {
    /// NX or XX.
    must_exist: Option<bool>,
    get: bool,
    time: Option<TimeOption>,
    /// The position of the amount of time.
    amount_at: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum TimeOption {
    Form(TimeForm),
    /// KEEPTTL or PERSIST.
    Bare,
}

impl Options {
    /// An option may be repeated, but not contradicted.
    fn parse(args: Args, mut position: usize, bare_word: &str) -> Result<Options> {
        fn agree<T: PartialEq + Copy>(held: &mut Option<T>, given: T) -> Result {
            if held.replace(given).is_some_and(|old| old != given) {
                Err(Error::Syntax)
            } else {
                Ok(())
            }
        }
        let mut options = Options::default();
        while position < args.len() {
            if let Ok(form) = args.choice(position, TimeForm::OPTIONS) {
                position += 1;
                args.required(position)?;
                agree(&mut options.time, TimeOption::Form(form))?;
                options.amount_at = position;
            } else if args.is(position, bare_word) {
                agree(&mut options.time, TimeOption::Bare)?;
            } else if args.is(position, "GET") {
                options.get = true;
            } else {
                agree(
                    &mut options.must_exist,
                    args.choice(position, &[("NX", false), ("XX", true)])?,
                )?;
            }
            position += 1;
        }
        Ok(options)
    }
}

pub(super) fn positive_deadline(ctx: &Ctx, form: TimeForm, amount: i64) -> Result<UnixMillis> {
    if amount > 0 { form.deadline(amount, ctx.db.now()) } else { Err(Error::ExpireTime) }
}

fn set(ctx: &mut Ctx, args: Args) -> Result {
    let (key, options) = (&args[1], Options::parse(args, 3, "KEEPTTL")?);
    let expiry = match options.time {
        None => Expiry::Never,
        Some(TimeOption::Bare) => Expiry::Keep,
        Some(TimeOption::Form(form)) => {
            Expiry::At(positive_deadline(ctx, form, args.integer(options.amount_at)?)?)
        }
    };
    let allowed =
        options.must_exist.is_none_or(|must_exist| must_exist == ctx.db.peek(key).is_some());
    match (options.get, allowed) {
        (true, _) => get(ctx, args)?,
        (false, true) => ctx.reply.ok(),
        (false, false) => ctx.reply.null(),
    }
    if allowed {
        store(ctx.db, key, args.paged(2), expiry, SET);
    }
    Ok(())
}

/// Sets a key, and records that without conditions or relative times.
#[inline]
pub fn store(db: &mut SlotGuard, key: &[u8], text: PagedBytes, expiry: Expiry, event: Event) {
    db.set_string(key, text, expiry, event);
    match expiry {
        Expiry::Never => db.propagate(|| cmd!["SET", key, text]),
        Expiry::Keep => db.propagate(|| cmd!["SET", key, text, "KEEPTTL"]),
        Expiry::At(deadline) => db.propagate(|| cmd!["SET", key, text, "PXAT", deadline.0]),
    }
}

fn setex(ctx: &mut Ctx, args: Args, form: TimeForm) -> Result {
    let deadline = positive_deadline(ctx, form, args.integer(2)?)?;
    store(ctx.db, &args[1], args.paged(3), Expiry::At(deadline), SET);
    ctx.reply.ok();
    Ok(())
}

fn getset(ctx: &mut Ctx, args: Args) -> Result {
    get(ctx, args)?;
    store(ctx.db, &args[1], args.paged(2), Expiry::Never, SET);
    Ok(())
}

fn getex(ctx: &mut Ctx, args: Args) -> Result {
    let (key, options) = (&args[1], Options::parse(args, 2, "PERSIST")?);
    if options.get || options.must_exist.is_some() {
        return Err(Error::Syntax);
    }
    let entry = ctx.db.read(key);
    ctx.reply.bulk_paged_or_null(string_of(entry)?);
    match (entry, options.time) {
        (Some(_), Some(TimeOption::Form(form))) => {
            let deadline = positive_deadline(ctx, form, args.integer(options.amount_at)?)?;
            ctx.db.set_deadline(key, Some(deadline));
        }
        (Some(entry), Some(TimeOption::Bare)) if entry.deadline().is_some() => {
            ctx.db.set_deadline(key, None)
        }
        _ => {}
    }
    Ok(())
}

fn mset(ctx: &mut Ctx, args: Args) -> Result {
    for key in pair_positions(args)? {
        ctx.db.set_string(&args[key], args.paged(key + 1), Expiry::Never, SET);
    }
    ctx.reply.ok();
    Ok(())
}

fn msetnx(ctx: &mut Ctx, args: Args) -> Result {
    let all_new = pair_positions(args)?.all(|key| ctx.db.peek(&args[key]).is_none());
    for key in pair_positions(args)?.filter(|_| all_new) {
        ctx.db.set_string(&args[key], args.paged(key + 1), Expiry::Never, SET);
    }
    ctx.reply.flag(all_new);
    Ok(())
}

fn pair_positions(args: Args) -> Result<impl Iterator<Item = usize> + use<>> {
    if args.len() % 2 == 1 { Ok((1..args.len()).step_by(2)) } else { Err(Error::Arity) }
}
