//! Arguments that commands of several families take.

use std::ops::Range;

use crate::resp::{Args, Error, Parse, Result};
use crate::util::time::UnixMillis;

/// The error for the count of a pop.
pub const NOT_POSITIVE: &str = "value is out of range, must be positive";

/// The indexes from `start` to `stop` that exist. Both are included, and from the end if negative.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let [start, end] = [resolve(start), resolve(stop).saturating_add(1)]
        .map(|index| index.clamp(0, len as i64) as usize);
    start..end.max(start)
}

/// The arguments of LMPOP, ZMPOP and their blocking forms: `numkeys key... end [COUNT count]`.
pub struct MultiPop<T> {
    /// The positions of the keys.
    pub keys: Range<usize>,
    pub end: T,
    pub count: usize,
}

impl<T: Copy> MultiPop<T> {
    pub fn parse(args: Args, numkeys_at: usize, ends: &[(&str, T)]) -> Result<MultiPop<T>> {
        let end_at =
            numkeys_at + 1 + args.count(numkeys_at, 1, "numkeys should be greater than 0")?;
        let (end, options) = (args.choice(end_at, ends)?, args.from(end_at + 1));
        let has_count = options.is(0, "COUNT");
        let count =
            if has_count { options.count(1, 1, "count should be greater than 0")? } else { 1 };
        if options.len() != 2 * usize::from(has_count) {
            return Err(Error::Syntax);
        }
        Ok(MultiPop { keys: numkeys_at + 1..end_at, end, count })
    }
}

/// The four ways to give a deadline, named as SET's options.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeForm {
    Ex,
    Px,
    ExAt,
    PxAt,
}

impl TimeForm {
    pub const OPTIONS: &[(&str, TimeForm)] = &[
        ("EX", TimeForm::Ex),
        ("PX", TimeForm::Px),
        ("EXAT", TimeForm::ExAt),
        ("PXAT", TimeForm::PxAt),
    ];

    /// A time before 1970 comes out as 1970.
    pub fn deadline(self, amount: i64, now: UnixMillis) -> Result<UnixMillis> {
        let (unit, origin) = self.unit_and_origin(now);
        let millis =
            amount.checked_mul(unit as i64).and_then(|millis| millis.checked_add(origin as i64));
        millis.map(|millis| UnixMillis(millis.max(0) as u64)).ok_or(Error::ExpireTime)
    }

    /// A deadline in this form, to the nearest unit.
    pub fn amount(self, deadline: UnixMillis, now: UnixMillis) -> u64 {
        let (unit, origin) = self.unit_and_origin(now);
        (deadline.0.saturating_sub(origin) + unit / 2) / unit
    }

    fn unit_and_origin(self, now: UnixMillis) -> (u64, u64) {
        match self {
            TimeForm::Ex => (1000, now.0),
            TimeForm::Px => (1, now.0),
            TimeForm::ExAt => (1000, 0),
            TimeForm::PxAt => (1, 0),
        }
    }
}
