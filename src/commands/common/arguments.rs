//! Parses the arguments that commands of several families take.

use std::ops::Range;

use crate::resp::{Args, Error, Parse, Result};
use crate::util::time::UnixMillis;

/// The error text for a pop whose count is negative or not an integer.
pub const NOT_POSITIVE: &str = "value is out of range, must be positive";

/// Returns the indexes from `start` to `stop` that exist among `len` elements. Both ends are
/// inclusive, and a negative one counts from the back.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let clamp = |index: i64| index.clamp(0, len as i64) as usize;
    let start = clamp(resolve(start));
    let end = clamp(resolve(stop).saturating_add(1));
    start..end.max(start)
}

/// The arguments of LMPOP, ZMPOP and their blocking forms: `numkeys key... end [COUNT count]`.
pub struct MultiPop<T> {
    /// The positions of the keys.
    pub keys: Range<usize>,
    /// The end to pop from: LEFT or RIGHT of a list, or MIN or MAX of a sorted set.
    pub end: T,
    pub count: usize,
}

impl<T: Copy> MultiPop<T> {
    /// Parses the arguments from `numkeys_at` on. `ends` gives the keyword for each end.
    pub fn parse(args: Args, numkeys_at: usize, ends: &[(&str, T)]) -> Result<MultiPop<T>> {
        let numkeys = args.count(numkeys_at, 1, "numkeys should be greater than 0")?;
        let end_at = numkeys_at + 1 + numkeys;
        let end = args.choice(end_at, ends)?;
        let options = args.from(end_at + 1);
        let has_count = options.is(0, "COUNT");
        let count =
            if has_count { options.count(1, 1, "count should be greater than 0")? } else { 1 };
        let expected_len = if has_count { 2 } else { 0 };
        if options.len() != expected_len {
            return Err(Error::Syntax);
        }
        Ok(MultiPop { keys: numkeys_at + 1..end_at, end, count })
    }
}

/// One of the four ways to give an expire time, named after SET's options.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ExpireFormat {
    Ex,
    Px,
    ExAt,
    PxAt,
}

impl ExpireFormat {
    pub const OPTIONS: &[(&str, ExpireFormat)] = &[
        ("EX", ExpireFormat::Ex),
        ("PX", ExpireFormat::Px),
        ("EXAT", ExpireFormat::ExAt),
        ("PXAT", ExpireFormat::PxAt),
    ];

    /// Converts a time in this format to a deadline. A time before 1970 becomes 1970.
    pub fn deadline(self, amount: i64, now: UnixMillis) -> Result<UnixMillis> {
        let (unit, origin) = self.unit_and_origin(now);
        let millis =
            amount.checked_mul(unit as i64).and_then(|millis| millis.checked_add(origin as i64));
        millis.map(|millis| UnixMillis(millis.max(0) as u64)).ok_or(Error::ExpireTime)
    }

    /// Converts a deadline to this format, rounded to the nearest unit.
    pub fn amount(self, deadline: UnixMillis, now: UnixMillis) -> u64 {
        let (unit, origin) = self.unit_and_origin(now);
        (deadline.0.saturating_sub(origin) + unit / 2) / unit
    }

    /// Converts a deadline to this format, rounded up, as Redis does for the fields of a hash.
    pub fn amount_rounded_up(self, deadline: UnixMillis, now: UnixMillis) -> u64 {
        let (unit, origin) = self.unit_and_origin(now);
        deadline.0.saturating_sub(origin).div_ceil(unit)
    }

    /// Returns the length of the unit and the Unix time that it counts from, both in milliseconds.
    fn unit_and_origin(self, now: UnixMillis) -> (u64, u64) {
        match self {
            ExpireFormat::Ex => (1000, now.0),
            ExpireFormat::Px => (1, now.0),
            ExpireFormat::ExAt => (1000, 0),
            ExpireFormat::PxAt => (1, 0),
        }
    }
}
