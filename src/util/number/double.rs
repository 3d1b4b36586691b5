//! Scores and other 64-bit floats.

use std::fmt::Write;

use arrayvec::ArrayString;

use super::grisu;
use super::long_double::LongDouble;

/// Takes what C's `strtod` takes whole, except NaN and what is too large or small to hold.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    // So few digits are exact.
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

/// Whether Redis 8 and Valkey 9 read a float as 7.2 does. They refuse its other spellings.
pub fn is_decimal(text: &[u8]) -> bool {
    str::from_utf8(text).is_ok_and(|text| text.parse::<f64>().is_ok())
}

/// Shows a float in the ways that Redis does. Each reads back as the same float.
#[derive(Clone, Copy)]
pub struct Double(pub f64);

type Shown = ArrayString<32>;

impl Double {
    /// The integer that it equals, unless that is huge.
    #[inline]
    pub fn integer(self) -> Option<i64> {
        let whole = self.0 as i64;
        (whole as f64 == self.0 && whole.unsigned_abs() <= 1 << 62).then_some(whole)
    }

    /// As in replies.
    #[inline]
    pub fn text(self) -> Shown {
        match self.integer().filter(|&whole| whole != 0) {
            Some(whole) => Shown::from(itoa::Buffer::new().format(whole)).expect("20 bytes"),
            None => self.float_text(),
        }
    }

    /// As in a value's digest, where a round integer too may get an exponent.
    pub fn float_text(self) -> Shown {
        self.show(|shown, magnitude| {
            let (digits, last) = grisu::decimal(magnitude);
            let mut buffer = itoa::Buffer::new();
            let digits = buffer.format(digits);
            let first = last + digits.len() as i32 - 1;
            if (-6..=7).contains(&last) || (last < 0 && first.abs() < 4) {
                push_plain(shown, digits, first);
            } else {
                push_plain(shown, digits, 0);
                write!(shown, "e{first:+}").expect("there is room");
            }
        })
    }

    /// As C's `%.17g`.
    pub fn precise_text(self) -> Shown {
        self.show(|shown, magnitude| {
            let mut scientific = Shown::new();
            write!(scientific, "{magnitude:.16e}").expect("there is room");
            scientific.remove(1);
            let (digits, first) = scientific.split_once('e').expect("just written");
            let (digits, first) = (digits.trim_end_matches('0'), first.parse().expect("likewise"));
            if (-4..17).contains(&first) {
                push_plain(shown, digits, first);
            } else {
                push_plain(shown, digits, 0);
                write!(shown, "e{first:+03}").expect("there is room");
            }
        })
    }

    fn show(self, push_magnitude: impl FnOnce(&mut Shown, f64)) -> Shown {
        let mut shown = Shown::new();
        if self.0.is_sign_negative() && !self.0.is_nan() {
            shown.push('-');
        }
        match self.0.abs() {
            0.0 => shown.push('0'),
            f64::INFINITY => shown.push_str("inf"),
            magnitude if magnitude.is_nan() => shown.push_str("nan"),
            magnitude => push_magnitude(&mut shown, magnitude),
        }
        shown
    }
}

/// Writes digits without an exponent. The first is worth 10^`first`.
fn push_plain(shown: &mut Shown, digits: &str, first: i32) {
    let (whole, fraction) = digits.split_at(digits.len().min((first + 1).max(0) as usize));
    shown.push_str(whole);
    (whole.len() as i32..=first.max(0)).for_each(|_| shown.push('0'));
    if !fraction.is_empty() {
        shown.push('.');
        (first + 1..0).for_each(|_| shown.push('0'));
        shown.push_str(fraction);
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
