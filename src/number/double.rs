//! Scores and other 64-bit floats.

use std::fmt::{self, Write};

use super::LongDouble;

/// Takes what C's `strtod` takes whole, except NaN and what is too large or small to hold.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    match str::from_utf8(text).ok()?.parse::<f64>() {
        Ok(number) if number.is_normal() => Some(number),
        _ if text == b"0" => Some(0.0),
        // Hexadecimal, or at the edge of the range.
        _ => LongDouble::parse(text)?.to_double(),
    }
}

/// Shows a float as Redis does: in the fewest digits that read back the same.
#[derive(Clone, Copy)]
pub struct Double(pub f64);

impl fmt::Display for Double {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Double(number) = *self;
        if number.is_nan() {
            return f.write_str("nan");
        }
        if number.is_sign_negative() {
            f.write_char('-')?;
        }
        let number = number.abs();
        if number.is_infinite() {
            return f.write_str("inf");
        }
        if number.fract() == 0.0 && number <= (i64::MAX / 2) as f64 {
            return (number as i64).fmt(f);
        }
        let scientific = format!("{number:e}");
        let (mantissa, exponent) = scientific.split_once('e').ok_or(fmt::Error)?;
        let exponent: i32 = exponent.parse().map_err(|_| fmt::Error)?;
        // The power of ten of the last digit.
        let last = exponent - mantissa.len().saturating_sub(2) as i32;
        match last {
            -6..=7 => write!(f, "{number}"),
            ..0 if exponent.abs() < 4 => write!(f, "{number}"),
            _ => write!(f, "{mantissa}e{exponent:+}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_read_and_show_as_in_redis() {
        for (text, shown) in [
            ("1.50", "1.5"),
            ("-0", "-0"),
            ("+inf", "inf"),
            ("0x10", "16"),
            ("1e18", "1000000000000000000"),
            ("1e19", "1e+19"),
            ("0.000001", "0.000001"),
            ("0.0000001", "1e-7"),
            ("0.00123456789", "0.00123456789"),
            ("12345.1234567", "1.23451234567e+4"),
            ("5e-324", "5e-324"),
        ] {
            assert_eq!(Double(parse_double(text.as_bytes()).unwrap()).to_string(), shown);
        }
        for text in ["", "nan", " 1", "1x", "1e400", "1e-400"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }
}
