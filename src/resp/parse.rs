//! Reading arguments, with Redis's errors.

use std::ops::RangeInclusive;

use super::args::Args;
use super::error::{Error, Result};
use crate::util::number::{parse_double, parse_integer};

/// Each of these gives a syntax error for an argument that is missing.
pub trait Parse<'a> {
    fn required(self, position: usize) -> Result<&'a [u8]>;
    fn integer(self, position: usize) -> Result<i64>;
    fn integer_within(self, position: usize, range: RangeInclusive<i64>) -> Result<i64>;
    /// An integer of `least` or more. Anything else gets `error`.
    fn count(self, position: usize, least: usize, error: &'static str) -> Result<usize>;
    fn double(self, position: usize) -> Result<f64>;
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

    fn integer_within(self, position: usize, range: RangeInclusive<i64>) -> Result<i64> {
        Some(self.integer(position)?).filter(|number| range.contains(number)).ok_or_else(|| {
            Error::new(format!(
                "value is out of range, value must between {} and {}",
                range.start(),
                range.end()
            ))
        })
    }

    fn count(self, position: usize, least: usize, error: &'static str) -> Result<usize> {
        let count =
            parse_integer(self.required(position)?).and_then(|count| usize::try_from(count).ok());
        count.filter(|&count| count >= least).ok_or(Error::new(error))
    }

    fn double(self, position: usize) -> Result<f64> {
        parse_double(self.required(position)?).ok_or(Error::NotFloat)
    }

    fn choice<T: Copy>(self, position: usize, words: &[(&str, T)]) -> Result<T> {
        words
            .iter()
            .find(|(word, _)| self.is(position, word))
            .map(|found| found.1)
            .ok_or(Error::Syntax)
    }
}
