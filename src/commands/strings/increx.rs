//! INCREX, which adds to a number within bounds and sets its deadline in one step.

use super::set::{positive_deadline, set_and_propagate};
use super::string_of;
use crate::commands::common::ExpireFormat;
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result, cmd};
use crate::store::{Event, EventClass, Expiry};
use crate::util::number::{LongDouble, parse_integer};
use crate::util::paged_bytes::PagedBytes;

pub fn command() -> Command {
    Command::on_slot("increx", -2, increx)
        .flags(Flags::WRITE | Flags::DENYOOM | Flags::FAST)
        .key(1, "RW access update")
        .doc(
            "key [BYFLOAT float | BYINT integer] [SATURATE] [LBOUND bound] [UBOUND bound] \
             [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] \
             [ENX]",
            "Adds to a number within bounds, and may change its deadline.",
        )
}

/// INCREX key [BYFLOAT float | BYINT integer] [SATURATE] [LBOUND bound] [UBOUND bound]
///   [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] [ENX]
fn increx(ctx: &mut Ctx, args: Args) -> Result {
    let (increment, options) = Options::parse(args)?;
    match increment {
        Increment::Integer(increment) => add(ctx, args, increment, options),
        Increment::Float(increment) => add(ctx, args, increment, options),
    }
}

fn add<N: Number>(ctx: &mut Ctx, args: Args, increment: N, options: Options) -> Result {
    let key = &args[1];
    let bound = |at: Option<usize>, name, default| match at {
        Some(at) => N::parse_argument(&args[at], name),
        None => Ok(default),
    };
    let lower = bound(options.lower_at, "LBOUND", N::least())?;
    let upper = bound(options.upper_at, "UBOUND", N::greatest())?;
    if lower > upper {
        return Err(Error::new("LBOUND can't be greater than UBOUND"));
    }
    let expiry = match options.expire {
        Some((format, at)) => Expiry::At(positive_deadline(ctx, format, args.integer(at)?)?),
        None if options.keeps_deadline => {
            return Err(Error::new("ENX flag requires an expiration"));
        }
        None if options.persists => Expiry::Never,
        None => Expiry::Keep,
    };
    let entry = ctx.db.peek(key);
    let has_deadline = entry.is_some_and(|entry| entry.deadline().is_some());
    let old = N::parse_value(string_of(entry)?.unwrap_or(PagedBytes::Flat(b"0")))?;

    let sum = old.plus(increment);
    let new = if (lower..=upper).contains(&sum) {
        sum
    } else if !options.saturates {
        write_result(ctx.reply, old, old.change_to(old)?);
        return Ok(());
    } else if sum < lower {
        lower
    } else {
        upper
    };
    write_result(ctx.reply, new, old.change_to(new)?);

    let text = new.to_string();
    let text = PagedBytes::Flat(text.as_bytes());
    match expiry {
        Expiry::At(_) if options.keeps_deadline && has_deadline => {
            set_and_propagate(ctx.db, key, text, Expiry::Keep, N::EVENT)
        }
        Expiry::At(deadline) if ctx.db.is_past(deadline) => {
            ctx.db.delete(key);
            ctx.db.propagate(|| cmd!["UNLINK", key]);
        }
        Expiry::Never if has_deadline => {
            // This takes two steps, so that subscribers hear of both.
            set_and_propagate(ctx.db, key, text, Expiry::Keep, N::EVENT);
            ctx.db.set_deadline(key, None);
        }
        _ => set_and_propagate(ctx.db, key, text, expiry, N::EVENT),
    }
    Ok(())
}

fn write_result<N: Number>(reply: &mut Reply, value: N, applied_increment: N) {
    reply.array(2);
    value.write(reply);
    applied_increment.write(reply);
}

enum Increment {
    Integer(i128),
    Float(LongDouble),
}

/// The options besides the increment. Numbers are kept as positions, since how they are parsed
/// depends on the increment's type.
#[derive(Default)]
struct Options {
    lower_at: Option<usize>,
    upper_at: Option<usize>,
    saturates: bool,
    /// The format and the position of the expire time.
    expire: Option<(ExpireFormat, usize)>,
    persists: bool,
    /// Whether ENX is given, so that a key which has a deadline keeps it.
    keeps_deadline: bool,
}

impl Options {
    /// Parses the arguments after the key. No option may be repeated.
    fn parse(args: Args) -> Result<(Increment, Options)> {
        let mut increment = None;
        let mut options = Options::default();
        let mut at = 2;
        while at < args.len() {
            let has_time = options.expire.is_some() || options.persists;
            if args.is(at, "SATURATE") && !options.saturates {
                options.saturates = true;
            } else if args.is(at, "PERSIST") && !has_time && !options.keeps_deadline {
                options.persists = true;
            } else if args.is(at, "ENX") && !options.persists && !options.keeps_deadline {
                options.keeps_deadline = true;
            } else {
                let value = args.required(at + 1)?;
                if args.is(at, "BYINT") && increment.is_none() {
                    increment = Some(Increment::Integer(i128::parse_argument(value, "Increment")?));
                } else if args.is(at, "BYFLOAT") && increment.is_none() {
                    let float = LongDouble::parse_argument(value, "Increment")?;
                    if !float.is_finite() {
                        return Err(Error::new("BYFLOAT increment cannot be Infinity"));
                    }
                    increment = Some(Increment::Float(float));
                } else if args.is(at, "LBOUND") && options.lower_at.is_none() {
                    options.lower_at = Some(at + 1);
                } else if args.is(at, "UBOUND") && options.upper_at.is_none() {
                    options.upper_at = Some(at + 1);
                } else if !has_time {
                    options.expire = Some((args.choice(at, ExpireFormat::OPTIONS)?, at + 1));
                } else {
                    return Err(Error::Syntax);
                }
                at += 1;
            }
            at += 1;
        }
        Ok((increment.unwrap_or(Increment::Integer(1)), options))
    }
}

/// The type of number that INCREX computes with.
trait Number: Copy + PartialOrd + ToString {
    const EVENT: Event;
    /// Returns the default lower bound.
    fn least() -> Self;
    /// Returns the default upper bound.
    fn greatest() -> Self;
    /// Parses the argument that an error calls `name`.
    fn parse_argument(text: &[u8], name: &str) -> Result<Self>;
    fn parse_value(string: PagedBytes) -> Result<Self>;
    /// Returns the sum, which lies outside the default bounds if it overflows.
    fn plus(self, other: Self) -> Self;
    /// Returns the increment that leads to `new`, or fails if a reply cannot hold it.
    fn change_to(self, new: Self) -> Result<Self>;
    fn write(self, reply: &mut Reply);
}

/// Integers have 64 bits, and are added in 128.
impl Number for i128 {
    const EVENT: Event = EventClass::STRING.event("incrby");

    fn least() -> i128 {
        i64::MIN.into()
    }

    fn greatest() -> i128 {
        i64::MAX.into()
    }

    fn parse_argument(text: &[u8], name: &str) -> Result<i128> {
        let invalid = || Error::new(format!("{name} is not an integer or out of range"));
        parse_integer(text).map(i128::from).ok_or_else(invalid)
    }

    fn parse_value(string: PagedBytes) -> Result<i128> {
        string.flat().and_then(parse_integer).map(i128::from).ok_or(Error::NotInteger)
    }

    fn plus(self, other: i128) -> i128 {
        self + other
    }

    fn change_to(self, new: i128) -> Result<i128> {
        let change = i64::try_from(new - self);
        change.map(i128::from).map_err(|_| Error::new("applied increment would overflow"))
    }

    fn write(self, reply: &mut Reply) {
        reply.integer(self);
    }
}

impl Number for LongDouble {
    const EVENT: Event = EventClass::STRING.event("incrbyfloat");

    fn least() -> LongDouble {
        -LongDouble::largest()
    }

    fn greatest() -> LongDouble {
        LongDouble::largest()
    }

    fn parse_argument(text: &[u8], name: &str) -> Result<LongDouble> {
        LongDouble::parse(text).ok_or_else(|| Error::new(format!("{name} is not a valid float")))
    }

    fn parse_value(string: PagedBytes) -> Result<LongDouble> {
        let value = string.flat().and_then(LongDouble::parse).ok_or(Error::NotFloat)?;
        if value.is_finite() { Ok(value) } else { Err(Error::new("value cannot be Infinity")) }
    }

    fn plus(self, other: LongDouble) -> LongDouble {
        self + other
    }

    fn change_to(self, new: LongDouble) -> Result<LongDouble> {
        new.finite_sum(-self).ok_or(Error::new("applied increment would be Infinity"))
    }

    fn write(self, reply: &mut Reply) {
        reply.decimal(&self.to_string());
    }
}
