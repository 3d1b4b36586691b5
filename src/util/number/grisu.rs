//! The decimal digits of a float, by Loitsch's Grisu2 ("Printing Floating-Point Numbers Quickly and
//! Accurately with Integers", 2010).
//!
//! The digits always read back as the same float, but about once in a thousand they are not the
//! fewest that would. Redis shows these digits, so a formatter that finds the fewest would differ.

use std::sync::LazyLock;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round};

const FRACTION_BITS: u32 = 52;
/// Scaled numbers have at most this many of their 64 bits after the point.
const MAX_BITS_AFTER_POINT: i32 = 60;

/// A cached power of ten: 10^`tens` is about `mantissa` × 2^`twos`.
struct Power {
    tens: i32,
    mantissa: u64,
    twos: i32,
}

static POWERS: LazyLock<Vec<Power>> = LazyLock::new(|| {
    let power = |tens| {
        let read = X87DoubleExtended::from_str_r(&format!("1e{tens}"), Round::NearestTiesToEven);
        let power = read.expect("well formed").value;
        Power { tens, mantissa: power.to_bits() as u64, twos: power.ilogb() - 63 }
    };
    (-348..=340).step_by(8).map(power).collect()
});

/// Returns the digits of a positive, finite number, and the power of ten of the last digit.
pub fn decimal(number: f64) -> (u64, i32) {
    let biased_exponent = number.to_bits() >> FRACTION_BITS;
    let fraction = number.to_bits() % (1 << FRACTION_BITS);
    // The unit is a quarter of the last bit, so that the midpoints to both neighbours are whole.
    let exact = 4 * (fraction | u64::from(biased_exponent > 0) << FRACTION_BITS);
    let low = if fraction == 0 { exact - 1 } else { exact - 2 };
    let high = exact + 2;
    let shift = high.leading_zeros();
    let twos = biased_exponent.max(1) as i32 - 1075 - 2 - shift as i32;

    let bits_after_point = |power: &Power| -(twos + power.twos + 64);
    let power =
        &POWERS[POWERS.partition_point(|power| bits_after_point(power) > MAX_BITS_AFTER_POINT)];
    let [low, exact, high] = [low, exact, high]
        .map(|value| (u128::from(value << shift) * u128::from(power.mantissa) + (1 << 63)) >> 64);
    // Scaling rounds, so only what lies a step inside the midpoints is sure to read back.
    let mut top = high - 1;
    let mut width = high - low - 2;
    let mut excess = top - exact;

    // Find the coarsest decimal place that has a multiple inside the interval.
    let mut unit = 1u128 << bits_after_point(power);
    let mut tens = -power.tens;
    if top % unit <= width {
        while top % (10 * unit) <= width {
            unit *= 10;
            tens += 1;
        }
    } else {
        while top & (unit - 1) >= width {
            top *= 10;
            width *= 10;
            excess *= 10;
            tens -= 1;
        }
    }
    // Of those multiples, take the nearest.
    let mut digits = (top / unit) as u64;
    let mut below_top = top % unit;
    while below_top + unit <= width && 2 * below_top + unit < 2 * excess {
        digits -= 1;
        below_top += unit;
    }
    (digits, tens)
}
