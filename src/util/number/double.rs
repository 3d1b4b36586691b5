//! Scores and other 64-bit floats.

use std::fmt::Write;

use arrayvec::ArrayString;

use super::grisu;
use super::long_double::LongDouble;

/// Parses what C's `strtod` accepts in full, except NaN and numbers that overflow or underflow.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    // Up to 15 digits fit a double exactly.
    if (1..=15).contains(&text.len()) && text.iter().all(u8::is_ascii_digit) {
        return Some(text.iter().fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0')) as f64);
    }
    let Ok(number) = str::from_utf8(text).ok()?.parse::<f64>() else {
        // It may be hexadecimal.
        return LongDouble::parse(text)?.to_double();
    };
    let mut mantissa = text.iter().take_while(|byte| !b"eE".contains(byte));
    let is_out_of_range =
        (number == 0.0 || number.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!is_out_of_range && !number.is_nan()).then_some(number)
}

/// Returns whether `text` is a decimal float. Redis 7.2 also reads other forms, such as
/// hexadecimal, which Redis 8 and Valkey 9 refuse.
pub fn is_decimal(text: &[u8]) -> bool {
    str::from_utf8(text).is_ok_and(|text| text.parse::<f64>().is_ok())
}

/// A float with Redis's ways of formatting it. Each text parses back to the same float.
#[derive(Clone, Copy)]
pub struct Double(pub f64);

type DoubleText = ArrayString<32>;

impl Double {
    /// Returns the integer that the float equals, unless that is huge.
    #[inline]
    pub fn integer(self) -> Option<i64> {
        let whole = self.0 as i64;
        (whole as f64 == self.0 && whole.unsigned_abs() <= 1 << 62).then_some(whole)
    }

    /// Formats the float as replies show it.
    #[inline]
    pub fn text(self) -> DoubleText {
        match self.integer().filter(|&whole| whole != 0) {
            Some(whole) => DoubleText::from(itoa::Buffer::new().format(whole)).expect("20 bytes"),
            None => self.float_text(),
        }
    }

    /// Formats the float as a value's digest does, where even a round integer may get an exponent.
    pub fn float_text(self) -> DoubleText {
        self.format_with(|text, magnitude| {
            let (digits, last_exponent) = grisu::decimal(magnitude);
            let mut buffer = itoa::Buffer::new();
            let digits = buffer.format(digits);
            let first_exponent = last_exponent + digits.len() as i32 - 1;
            if (-6..=7).contains(&last_exponent) || (last_exponent < 0 && first_exponent.abs() < 4)
            {
                push_plain(text, digits, first_exponent);
            } else {
                push_plain(text, digits, 0);
                write!(text, "e{first_exponent:+}").expect("there is room");
            }
        })
    }

    /// Formats the float as C's `%.17g` does.
    pub fn precise_text(self) -> DoubleText {
        self.format_with(|text, magnitude| {
            let mut scientific = DoubleText::new();
            write!(scientific, "{magnitude:.16e}").expect("there is room");
            scientific.remove(1);
            let (digits, first_exponent) = scientific.split_once('e').expect("just written");
            let digits = digits.trim_end_matches('0');
            let first_exponent = first_exponent.parse().expect("just written");
            if (-4..17).contains(&first_exponent) {
                push_plain(text, digits, first_exponent);
            } else {
                push_plain(text, digits, 0);
                write!(text, "e{first_exponent:+03}").expect("there is room");
            }
        })
    }

    /// Formats the sign and the special values, and leaves any other magnitude to `push_magnitude`.
    fn format_with(self, push_magnitude: impl FnOnce(&mut DoubleText, f64)) -> DoubleText {
        let mut text = DoubleText::new();
        if self.0.is_sign_negative() && !self.0.is_nan() {
            text.push('-');
        }
        match self.0.abs() {
            0.0 => text.push('0'),
            f64::INFINITY => text.push_str("inf"),
            magnitude if magnitude.is_nan() => text.push_str("nan"),
            magnitude => push_magnitude(&mut text, magnitude),
        }
        text
    }
}

/// Writes digits without an exponent. The first digit is worth 10^`first_exponent`.
fn push_plain(text: &mut DoubleText, digits: &str, first_exponent: i32) {
    let (whole, fraction) = digits.split_at(digits.len().min((first_exponent + 1).max(0) as usize));
    text.push_str(whole);
    for _ in whole.len() as i32..=first_exponent.max(0) {
        text.push('0');
    }
    if !fraction.is_empty() {
        text.push('.');
        for _ in first_exponent + 1..0 {
            text.push('0');
        }
        text.push_str(fraction);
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
            ("0.0e-999", "0"),
            ("1e23", "99999999999999990000000"),
        ] {
            assert_eq!(&*Double(parse_double(text.as_bytes()).unwrap()).text(), shown);
        }
        for text in ["", "nan", " 1", "1x", "1e400", "1e-400"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let bits = (0..20_000).map(|_| random.u64(..) >> random.u8(..3) << random.u8(..54));
        for number in bits.map(f64::from_bits).filter(|number| !number.is_nan()) {
            let double = Double(number);
            for text in [double.text(), double.float_text(), double.precise_text()] {
                assert_eq!(parse_double(text.as_bytes()), Some(number), "{text}");
            }
        }
    }
}
