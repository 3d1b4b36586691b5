//! SET and its variants, and GETEX, which shares its options.

use super::conditions::Comparison;
use super::{get, string_of};
use crate::commands::common::ExpireFormat;
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Parse, Result, cmd};
use crate::store::{Event, Expiry, SlotGuard};
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;

pub(super) const SET: Event = Event::SET;

pub fn commands() -> [Command; 9] {
    let write = Flags::WRITE | Flags::DENYOOM;
    let write_one = write | Flags::IN_PLACE;
    let fast = Flags::FAST;
    [
        Command::on_slot("set", -3, set).flags(write_one).key(1, "RW access update variable_flags").doc(
            "key value [NX | XX | IFEQ value | IFNE value | IFDEQ digest | IFDNE digest] [GET] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]",
            "Gives a key a string, whatever it held.",
        ),
        Command::on_slot("setnx", 3, msetnx)
            .flags(write_one | fast)
            .key(1, "OW insert")
            .doc("key value", "Sets a key unless it exists."),
        Command::on_slot("setex", 4, |ctx, args| setex(ctx, args, ExpireFormat::Ex))
            .flags(write_one)
            .key(1, "OW update")
            .doc("key seconds value", "Sets a key that expires in so many seconds."),
        Command::on_slot("psetex", 4, |ctx, args| setex(ctx, args, ExpireFormat::Px))
            .flags(write_one)
            .key(1, "OW update")
            .doc("key milliseconds value", "Sets a key that expires in so many milliseconds."),
        Command::on_slot("getset", 3, getset)
            .flags(write_one | fast)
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
        Command::on_slot("msetex", -4, msetex)
            .flags(write)
            .counted_keys_with_step(1, 2, "OW update")
            .tips("request_policy:multi_shard response_policy:all_succeeded")
            .doc(
                "numkeys <key value>... [NX | XX] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]",
                "Sets several keys as one step, with one deadline.",
            ),
    ]
}

/// The options of SET, MSETEX or GETEX.
#[derive(Default)]
struct SetOptions {
    condition: Option<Condition>,
    /// The position of the argument that a comparison is made with.
    operand_at: usize,
    get: bool,
    time: Option<TimeOption>,
    /// The position of the number after EX, PX, EXAT or PXAT.
    amount_at: usize,
}

/// An option that a key must meet in order to be set.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    /// The key must exist (XX) or must not (NX).
    Exists(bool),
    Compares(Comparison),
}

/// An option that says what becomes of the key's deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TimeOption {
    Expire(ExpireFormat),
    /// KEEPTTL in SET, or PERSIST in GETEX.
    KeepOrPersist,
}

impl SetOptions {
    /// Parses the options from `position` on. An option may be repeated, but not contradicted.
    /// `keep_or_persist` is the one of KEEPTTL and PERSIST that the command takes.
    fn parse(args: Args, mut position: usize, keep_or_persist: &str) -> Result<SetOptions> {
        fn set_unless_conflicting<T: PartialEq + Copy>(option: &mut Option<T>, given: T) -> Result {
            if option.replace(given).is_some_and(|old| old != given) {
                Err(Error::Syntax)
            } else {
                Ok(())
            }
        }
        let mut options = SetOptions::default();
        while position < args.len() {
            if let Ok(format) = args.choice(position, ExpireFormat::OPTIONS) {
                position += 1;
                args.required(position)?;
                set_unless_conflicting(&mut options.time, TimeOption::Expire(format))?;
                options.amount_at = position;
            } else if args.is(position, keep_or_persist) {
                set_unless_conflicting(&mut options.time, TimeOption::KeepOrPersist)?;
            } else if args.is(position, "GET") {
                options.get = true;
            } else if let Ok(must_exist) = args.choice(position, &[("NX", false), ("XX", true)]) {
                set_unless_conflicting(&mut options.condition, Condition::Exists(must_exist))?;
            } else {
                let comparison = args.choice(position, Comparison::OPTIONS)?;
                position += 1;
                if position == args.len() {
                    return Err(Error::Syntax);
                }
                set_unless_conflicting(&mut options.condition, Condition::Compares(comparison))?;
                options.operand_at = position;
            }
            position += 1;
        }
        Ok(options)
    }

    /// Returns what becomes of the deadline of a key that is set.
    #[inline]
    fn expiry(&self, ctx: &Ctx, args: Args) -> Result<Expiry> {
        Ok(match self.time {
            None => Expiry::Never,
            Some(TimeOption::KeepOrPersist) => Expiry::Keep,
            Some(TimeOption::Expire(format)) => {
                Expiry::At(positive_deadline(ctx, format, args.integer(self.amount_at)?)?)
            }
        })
    }
}

/// Converts an expire time to a deadline. Unlike EXPIRE, SET and its variants refuse 0 or less.
pub(super) fn positive_deadline(
    ctx: &Ctx,
    format: ExpireFormat,
    amount: i64,
) -> Result<UnixMillis> {
    if amount > 0 { format.deadline(amount, ctx.db.now()) } else { Err(Error::ExpireTime) }
}

/// SET key value [NX | XX | IFEQ value | IFNE value | IFDEQ digest | IFDNE digest] [GET]
///   [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]
fn set(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let options = SetOptions::parse(args, 3, "KEEPTTL")?;
    let expiry = options.expiry(ctx, args)?;
    let allowed = match options.condition {
        None => true,
        Some(Condition::Exists(must_exist)) => must_exist == ctx.db.peek(key).is_some(),
        Some(Condition::Compares(comparison)) => {
            let string = string_of(ctx.db.peek(key))?;
            comparison.holds(ctx.path, string, args.paged(options.operand_at))?
        }
    };
    if options.get {
        get(ctx, args)?;
    } else if allowed {
        ctx.reply.ok();
    } else {
        ctx.reply.null();
    }
    if allowed {
        set_and_propagate(ctx.db, key, args.paged(2), expiry, SET);
    }
    Ok(())
}

/// Sets a key, and propagates that as a SET without conditions or relative times.
#[inline]
pub fn set_and_propagate(
    db: &mut SlotGuard,
    key: &[u8],
    string: PagedBytes,
    expiry: Expiry,
    event: Event,
) {
    db.set_string(key, string, expiry, event);
    match expiry {
        Expiry::Never => db.propagate(|| cmd!["SET", key, string]),
        Expiry::Keep => db.propagate(|| cmd!["SET", key, string, "KEEPTTL"]),
        Expiry::At(deadline) => db.propagate(|| cmd!["SET", key, string, "PXAT", deadline.0]),
    }
}

/// SETEX key seconds value
/// PSETEX key milliseconds value
fn setex(ctx: &mut Ctx, args: Args, format: ExpireFormat) -> Result {
    let deadline = positive_deadline(ctx, format, args.integer(2)?)?;
    set_and_propagate(ctx.db, &args[1], args.paged(3), Expiry::At(deadline), SET);
    ctx.reply.ok();
    Ok(())
}

/// GETSET key value
fn getset(ctx: &mut Ctx, args: Args) -> Result {
    get(ctx, args)?;
    set_and_propagate(ctx.db, &args[1], args.paged(2), Expiry::Never, SET);
    Ok(())
}

/// GETEX key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]
fn getex(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let options = SetOptions::parse(args, 2, "PERSIST")?;
    if options.get || options.condition.is_some() {
        return Err(Error::Syntax);
    }
    let entry = ctx.db.read(key);
    ctx.reply.bulk_paged_or_null(string_of(entry)?);
    match (entry, options.time) {
        (Some(_), Some(TimeOption::Expire(format))) => {
            let deadline = positive_deadline(ctx, format, args.integer(options.amount_at)?)?;
            ctx.db.set_deadline(key, Some(deadline));
        }
        (Some(entry), Some(TimeOption::KeepOrPersist)) if entry.deadline().is_some() => {
            ctx.db.set_deadline(key, None)
        }
        _ => {}
    }
    Ok(())
}

/// MSET <key value>...
fn mset(ctx: &mut Ctx, args: Args) -> Result {
    for key in pair_positions(args)? {
        ctx.db.set_string(&args[key], args.paged(key + 1), Expiry::Never, SET);
    }
    ctx.reply.ok();
    Ok(())
}

/// MSETNX <key value>...
/// SETNX key value
fn msetnx(ctx: &mut Ctx, args: Args) -> Result {
    let all_new = pair_positions(args)?.all(|key| ctx.db.peek(&args[key]).is_none());
    if all_new {
        for key in pair_positions(args)? {
            ctx.db.set_string(&args[key], args.paged(key + 1), Expiry::Never, SET);
        }
    }
    ctx.reply.flag(all_new);
    Ok(())
}

/// MSETEX numkeys <key value>... [NX | XX]
///   [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]
fn msetex(ctx: &mut Ctx, args: Args) -> Result {
    const BAD_COUNT: &str = "invalid numkeys value";
    let count = args.count(1, 1, BAD_COUNT)?;
    if count > i32::MAX as usize {
        return Err(Error::new(BAD_COUNT));
    }
    let options_at = 2 + 2 * count;
    if options_at > args.len() {
        return Err(Error::new("wrong number of key-value pairs"));
    }
    let keys = (2..options_at).step_by(2);
    let options = SetOptions::parse(args, options_at, "KEEPTTL")?;
    let allowed = match options.condition {
        _ if options.get => return Err(Error::Syntax),
        Some(Condition::Compares(_)) => return Err(Error::Syntax),
        Some(Condition::Exists(must_exist)) => {
            keys.clone().all(|key| must_exist == ctx.db.peek(&args[key]).is_some())
        }
        None => true,
    };
    let expiry = options.expiry(ctx, args)?;
    if allowed {
        for key in keys {
            set_and_propagate(ctx.db, &args[key], args.paged(key + 1), expiry, SET);
        }
    }
    ctx.reply.flag(allowed);
    Ok(())
}

/// Returns the position of each key in `<key value>...`, or fails if the last one has no value.
fn pair_positions(args: Args) -> Result<impl Iterator<Item = usize> + use<>> {
    if args.len() % 2 == 1 { Ok((1..args.len()).step_by(2)) } else { Err(Error::Arity) }
}
