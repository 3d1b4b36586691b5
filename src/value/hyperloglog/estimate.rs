//! Otmar Ertl's improved raw estimator (arXiv:1702.01284), which Redis uses too. It needs only how
//! many registers have each rank, and corrects for those that are empty or at their maximum.

use std::f64::consts::LN_2;

use super::{MAX_RANK, REGISTERS, Ranks};

/// Estimates how many distinct elements gave these ranks.
pub fn estimate(ranks: &Ranks) -> i64 {
    let mut histogram = [0u32; 256];
    for &rank in &ranks.0 {
        histogram[usize::from(rank)] += 1;
    }
    let registers = REGISTERS as f64;
    let share = |rank: usize| f64::from(histogram[rank]) / registers;
    let saturated = registers * tau(1.0 - share(MAX_RANK));
    let ranked = histogram[1..MAX_RANK]
        .iter()
        .rfold(saturated, |sum, &count| (sum + f64::from(count)) / 2.0);
    let sum = ranked + registers * sigma(share(0));
    (0.5 / LN_2 * registers * registers / sum).round() as i64
}

/// Computes the correction for empty registers: x + Σ x^(2^k) 2^(k-1), for k from 1.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let steps = std::iter::successors(Some((x * x, 1.0)), |(power, weight)| {
        Some((power * power, weight * 2.0))
    });
    converge(x, steps.map(|(power, weight)| power * weight))
}

/// Computes the correction for saturated registers: (1 - x - Σ (1 - x^(2^-k))² 2^-k) / 3, for k
/// from 1.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let steps = std::iter::successors(Some((x.sqrt(), 0.5)), |(root, weight)| {
        Some((root.sqrt(), weight / 2.0))
    });
    converge(1.0 - x, steps.map(|(root, weight)| -(1.0 - root).powi(2) * weight)) / 3.0
}

/// Adds terms until one is too small to matter.
fn converge(mut sum: f64, terms: impl Iterator<Item = f64>) -> f64 {
    for term in terms {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}
