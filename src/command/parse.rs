//! Reading arguments, with Redis's errors.

use super::error::{Error, Result};
use crate::number::parse_integer;
use crate::resp::Args;
use crate::time::UnixMillis;

/// Each of these gives a syntax error for an argument that is missing.
pub trait Parse<'a> {
    fn required(self, position: usize) -> Result<&'a [u8]>;
    fn integer(self, position: usize) -> Result<i64>;
    /// The meaning of whichever of `words` the argument is, in any letter case.
    fn choice<T: Copy>(self, position: usize, words: &[(&str, T)]) -> Result<T>;
}

impl<'a> Parse<'a> for Args<'a> {
    fn required(self, position: usize) -> Result<&'a [u8]> {
        self.get(position).ok_or(Error::Syntax)
    }

    #[inline]
    fn integer(self, position: usize) -> Result<i64> {
        parse_integer(self.required(position)?).ok_or(Error::NotInteger)
    }

    fn choice<T: Copy>(self, position: usize, words: &[(&str, T)]) -> Result<T> {
        words
            .iter()
            .find(|(word, _)| self.is(position, word))
            .map(|found| found.1)
            .ok_or(Error::Syntax)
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
