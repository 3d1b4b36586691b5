//! Parses the commands that name their fields as `FIELDS numfields field...`.
//!
//! Redis's commands differ in their error texts and in the order of their checks, and both are
//! matched here.

use std::iter::StepBy;
use std::ops::Range;

use crate::commands::common::ExpireFormat;
use crate::resp::{Args, Error, Parse, Result, shown};
use crate::store::SlotGuard;
use crate::util::time::UnixMillis;
use crate::value::Hash;

/// The fields that a request names, each with its value if the command sets it.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    /// The arguments from the first field on. Options may follow the last field.
    rest: Args<'a>,
    pub count: usize,
    /// The number of arguments for each field.
    width: usize,
}

impl<'a> Fields<'a> {
    /// Parses `key FIELDS numfields field...`, the whole of a command that has no options.
    pub fn parse(db: &SlotGuard, args: Args<'a>) -> Result<Fields<'a>> {
        // Valkey takes any word for FIELDS, and propagates it.
        if !args.is(2, "FIELDS") && !db.repeats_writes() {
            return Err(Error::new(
                "Mandatory argument FIELDS is missing or not at the right position",
            ));
        }
        let count = args.count(3, 1, "Number of fields must be a positive integer")?;
        if count != args.len() - 4 {
            return Err(Error::new("The `numfields` parameter must match the number of arguments"));
        }
        Ok(Fields::all_of(args.from(4)))
    }

    /// Takes every argument for the name of a field.
    pub fn all_of(names: Args<'a>) -> Fields<'a> {
        Fields { rest: names, count: names.len(), width: 1 }
    }

    /// Returns the arguments from the first field on.
    pub fn rest(self) -> Args<'a> {
        self.rest
    }

    pub fn names(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.positions().map(move |at| self.rest.bytes(at))
    }

    /// Returns each name with the value that follows it.
    pub fn pairs(self) -> impl Iterator<Item = [&'a [u8]; 2]> {
        self.positions().map(move |at| [self.rest.bytes(at), self.rest.bytes(at + 1)])
    }

    fn positions(self) -> StepBy<Range<usize>> {
        (0..self.count * self.width).step_by(self.width)
    }

    /// Parses the `numfields` at `position` and the fields after it, where options may follow.
    fn parse_among_options(
        args: Args<'a>,
        position: usize,
        width: usize,
        bad_count: &'static str,
    ) -> Result<Fields<'a>> {
        let count = args.count(position, 1, bad_count)?;
        if count > i32::MAX as usize {
            return Err(Error::new(bad_count));
        }
        let rest = args.from(position + 1);
        if count * width > rest.len() {
            return Err(Error::new("wrong number of arguments"));
        }
        Ok(Fields { rest, count, width })
    }
}

/// The arguments of HEXPIRE and its variants.
pub struct ExpireRequest<'a> {
    pub deadline: UnixMillis,
    pub fields: Fields<'a>,
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
}

impl<'a> ExpireRequest<'a> {
    /// Parses `key time [NX | XX | GT | LT] FIELDS numfields field...`.
    pub fn parse(db: &SlotGuard, args: Args<'a>, format: ExpireFormat) -> Result<Self> {
        let deadline = parse_deadline(db, args, 2, format)?;
        let mut conditions = [false; 4];
        let mut fields = None;
        let mut position = 3;
        while position < args.len() {
            if args.is(position, "FIELDS") {
                if fields.is_some() {
                    return Err(Error::new(REPEATED_FIELDS));
                }
                if position + 2 >= args.len() {
                    return Err(Error::new(
                        "FIELDS requires at least numfields and one field argument",
                    ));
                }
                let bad_count = "Parameter `numFields` should be greater than 0";
                let parsed = Fields::parse_among_options(args, position + 1, 1, bad_count)?;
                position += 2 + parsed.count;
                fields = Some(parsed);
            } else {
                let index = args.choice(position, &[("NX", 0), ("XX", 1), ("GT", 2), ("LT", 3)]);
                conditions[index.map_err(|_| unknown_argument(args, position))?] = true;
                position += 1;
            }
        }
        let fields = fields.ok_or(Error::new(NO_FIELDS))?;
        // Valkey takes XX together with GT or LT, and propagates both.
        if conditions.iter().filter(|&&is_given| is_given).count() > 1 && !db.repeats_writes() {
            return Err(Error::new("Multiple condition flags specified"));
        }
        let [nx, xx, gt, lt] = conditions;
        Ok(ExpireRequest { deadline, fields, nx, xx, gt, lt })
    }

    /// Returns whether the conditions hold for a field whose deadline is `old`.
    pub fn allows(&self, old: Option<UnixMillis>) -> bool {
        let is_refused = (self.nx && old.is_some())
            || (self.xx && old.is_none())
            || (self.gt && self.deadline <= old.unwrap_or(UnixMillis::NEVER))
            || (self.lt && self.deadline >= old.unwrap_or(UnixMillis::NEVER));
        !is_refused
    }
}

/// The option of HGETEX or HSETEX that says what becomes of the fields' deadlines.
#[derive(Clone, Copy)]
pub enum TimeOption {
    At(UnixMillis),
    /// KEEPTTL of HSETEX, or PERSIST of HGETEX.
    KeepOrPersist,
}

/// The arguments of HGETEX or HSETEX.
pub struct AccessRequest<'a> {
    pub fields: Fields<'a>,
    pub time: Option<TimeOption>,
    /// Whether all the fields must exist, as with FXX, or none may, as with FNX.
    pub fields_must_exist: Option<bool>,
    /// Whether the key must exist, as with Valkey's XX, or must not, as with its NX.
    pub key_must_exist: Option<bool>,
}

impl<'a> AccessRequest<'a> {
    /// Parses the arguments of HSETEX if `sets`, and else those of HGETEX.
    pub fn parse(db: &SlotGuard, args: Args<'a>, sets: bool) -> Result<Self> {
        let width = if sets { 2 } else { 1 };
        let keep_or_persist = if sets { "KEEPTTL" } else { "PERSIST" };
        let mut fields = None;
        let mut time = None;
        let mut fields_must_exist = None;
        let mut key_must_exist = None;
        let mut position = 2;
        while position < args.len() {
            let format = args.choice(position, ExpireFormat::OPTIONS).ok();
            if args.is(position, "FIELDS") {
                if fields.is_some() {
                    return Err(Error::new(REPEATED_FIELDS));
                }
                if position + 1 == args.len() {
                    return Err(Error::Arity);
                }
                let bad_count = "invalid number of fields";
                let parsed = Fields::parse_among_options(args, position + 1, width, bad_count)?;
                position += 1 + parsed.count * width;
                fields = Some(parsed);
            } else if time.is_some() && (format.is_some() || args.is(position, keep_or_persist)) {
                return Err(Error::new(format!(
                    "Only one of EX, PX, EXAT, PXAT or {keep_or_persist} arguments can be specified"
                )));
            } else if let Some(format) = format {
                position += 1;
                if position == args.len() {
                    return Err(Error::new("missing expire time"));
                }
                time = Some(TimeOption::At(parse_deadline(db, args, position, format)?));
            } else if args.is(position, keep_or_persist) {
                time = Some(TimeOption::KeepOrPersist);
            } else if sets && (args.is(position, "FNX") || args.is(position, "FXX")) {
                if fields_must_exist.replace(args.is(position, "FXX")).is_some() {
                    return Err(Error::new("Only one of FXX or FNX arguments can be specified"));
                }
            } else if sets && (args.is(position, "NX") || args.is(position, "XX")) {
                let must_exist = args.is(position, "XX");
                if key_must_exist.replace(must_exist) == Some(!must_exist) {
                    return Err(Error::Syntax);
                }
            } else {
                return Err(unknown_argument(args, position));
            }
            position += 1;
        }
        let fields = fields.ok_or(Error::new(NO_FIELDS))?;
        Ok(AccessRequest { fields, time, fields_must_exist, key_must_exist })
    }
}

const NO_FIELDS: &str = "missing FIELDS argument";
const REPEATED_FIELDS: &str = "FIELDS keyword specified multiple times";

fn unknown_argument(args: Args, position: usize) -> Error {
    Error::new(format!("unknown argument: {}", shown(&args[position])))
}

/// Parses the time at `position` as a field's deadline.
fn parse_deadline(
    db: &SlotGuard,
    args: Args,
    position: usize,
    format: ExpireFormat,
) -> Result<UnixMillis> {
    let amount = args.integer(position)?;
    if amount < 0 {
        return Err(Error::new("invalid expire time, must be >= 0"));
    }
    let deadline = format.deadline(amount, db.now())?;
    // Valkey takes later deadlines than Redis does, and its writes cannot be refused.
    if deadline > Hash::MAX_DEADLINE && !db.repeats_writes() {
        return Err(Error::ExpireTime);
    }
    Ok(Hash::clamp_deadline(deadline))
}
