//! The 80-bit floats in which Redis on x86 adds decimals, so that 0.1 + 0.2 gives 0.3 here too.

use std::fmt;
use std::ops::{Add, Neg};

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;

/// C's `long double` on x86, in software. INCRBYFLOAT and HINCRBYFLOAT compute with it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    /// Parses what C's `strtold` accepts in full, except NaN and numbers that overflow or underflow.
    pub fn parse(text: &[u8]) -> Option<LongDouble> {
        if text.len() > MAX_TEXT_BYTES {
            return None;
        }
        let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
        let magnitude = match text.strip_prefix(['+', '-']).unwrap_or(&text) {
            "inf" | "infinity" => X87DoubleExtended::INFINITY,
            digits => {
                let digits = normalized(digits)?;
                let read = X87DoubleExtended::from_str_r(&digits, Round::NearestTiesToEven).ok()?;
                let has_underflowed =
                    read.value.is_zero() && read.status.contains(Status::UNDERFLOW);
                if has_underflowed || !read.value.is_finite() {
                    return None;
                }
                read.value
            }
        };
        Some(LongDouble(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    /// Returns the greatest finite number.
    pub fn largest() -> LongDouble {
        LongDouble(X87DoubleExtended::largest())
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// Converts to a 64-bit float, or returns `None` if that would overflow or underflow.
    pub(super) fn to_double(self) -> Option<f64> {
        let narrow: Double = self.0.convert(&mut false).value;
        (narrow.category() == self.0.category()).then(|| f64::from_bits(narrow.to_bits() as u64))
    }

    /// Returns the number times 1000, rounded up, and saturated to an `i64`.
    pub fn thousandths_rounded_up(self) -> i64 {
        let thousandths = (self.0 * X87DoubleExtended::from_u128(1000).value).value;
        thousandths.to_i128_r(64, Round::TowardPositive, &mut false).value as i64
    }

    /// Returns the sum, or `None` if it is infinite or NaN.
    pub fn finite_sum(self, other: LongDouble) -> Option<LongDouble> {
        Some(self + other).filter(|sum| sum.is_finite())
    }
}

impl Add for LongDouble {
    type Output = LongDouble;

    fn add(self, other: LongDouble) -> LongDouble {
        LongDouble((self.0 + other.0).value)
    }
}

impl Neg for LongDouble {
    type Output = LongDouble;

    fn neg(self) -> LongDouble {
        LongDouble(-self.0)
    }
}

/// Rewrites an unsigned decimal or hexadecimal number with all its parts and a bounded exponent, or
/// returns `None` if it is malformed.
fn normalized(text: &str) -> Option<String> {
    let (prefix, radix, marker) =
        if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let (mantissa, exponent) =
        text[prefix.len()..].split_once(marker).unwrap_or((&text[prefix.len()..], "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let power = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    let all_digits = |digits: &str, radix| {
        !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix))
    };
    if !all_digits(&format!("{whole}{fraction}"), radix) || !all_digits(power, 10) {
        return None;
    }
    let sign = if exponent.starts_with('-') { "-" } else { "" };
    let power = power.parse::<u16>().unwrap_or(u16::MAX);
    Some(format!("{prefix}0{whole}.{fraction}0{marker}{sign}{power}"))
}

/// Formats a finite number, rounded to 17 decimals, without an exponent or trailing zeros.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The magnitude is mantissa × 2^exponent.
        let bits = self.0.to_bits();
        let mantissa = bits as u64;
        let exponent = (bits >> 64 & 0x7fff) as i32 - 16_383 - 63;
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => shifted_digits(mantissa, doublings) + &"0".repeat(DECIMALS),
            Err(_) => {
                let scaled = u128::from(mantissa) * 10u128.pow(DECIMALS as u32);
                let halvings = exponent.unsigned_abs().min(127);
                let rounds_to_even = (1 << (halvings - 1)) - 1 + (scaled >> halvings & 1);
                format!("{:0>1$}", (scaled + rounds_to_even) >> halvings, DECIMALS + 1)
            }
        };
        let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
        let fraction = fraction.trim_end_matches('0');
        let is_zero = whole == "0" && fraction.is_empty();
        let sign = if self.0.is_negative() && !is_zero { "-" } else { "" };
        let point = if fraction.is_empty() { "" } else { "." };
        write!(f, "{sign}{whole}{point}{fraction}")
    }
}

/// Returns the decimal digits of `number` × 2^`times`.
fn shifted_digits(number: u64, mut times: u32) -> String {
    const BASE: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(number) % BASE, u128::from(number) / BASE];
    while times > 0 {
        let step = times.min(60);
        let mut carry = 0;
        for limb in &mut limbs {
            let shifted = (*limb << step) + carry;
            *limb = shifted % BASE;
            carry = shifted / BASE;
        }
        limbs.push(carry);
        times -= step;
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    digits.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        let [a, b] = [a, b].map(|text| LongDouble::parse(text.as_bytes()));
        a?.finite_sum(b?).map(|sum| sum.to_string())
    }

    #[test]
    fn sums_read_as_in_redis() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "5.0e3", "5010.5"),
            ("-1", "+1.", "0"),
            ("-.5", "0x10", "15.5"),
            ("-1e-30", "0e99999999999", "0"),
            ("1e30", "0", "1000000000000000000024696061952"),
            ("1234.1", "0", "1234.09999999999999998"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(expected), "{a} + {b}");
        }
    }

    #[test]
    fn what_is_no_finite_number_is_refused() {
        for text in
            ["", " 1", "1 ", ".", "e5", "1e", "--1", "nan", "0x", "1e5000", "1e-5000", "inf", "1é"]
        {
            assert_eq!(sum(text, "0"), None, "{text:?}");
        }
    }
}
