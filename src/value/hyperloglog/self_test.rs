//! The checks of PFSELFTEST.

use super::{Corrupt, HyperLogLog, REGISTERS, dense};

/// Runs the checks, and describes the first that fails.
pub fn self_test(max_sparse_bytes: usize) -> Result<(), String> {
    registers_keep_their_ranks()?;
    estimates_are_close(max_sparse_bytes)
}

fn registers_keep_their_ranks() -> Result<(), String> {
    let mut registers = [0; dense::BYTES];
    for _ in 0..20 {
        let ranks: Vec<_> = (0..REGISTERS).map(|_| fastrand::u8(..64)).collect();
        for (index, &rank) in ranks.iter().enumerate() {
            dense::set(&mut registers, index, rank);
        }
        if let Some(index) = (0..REGISTERS).find(|&at| dense::get(&registers, at) != ranks[at]) {
            return Err(format!("register {index} lost its rank"));
        }
    }
    Ok(())
}

/// Checks the estimates of both encodings. The elements are the same each time, so that no run
/// fails by chance.
fn estimates_are_close(max_sparse_bytes: usize) -> Result<(), String> {
    let corrupt = |Corrupt| "a sparse value became corrupt".to_owned();
    let standard_error = 1.04 / (REGISTERS as f64).sqrt();
    let mut usual = HyperLogLog::default();
    let mut dense = HyperLogLog::default();
    dense.make_dense().map_err(corrupt)?;
    for count in (0..=6).map(|exponent| 10usize.pow(exponent)) {
        for element in (count / 10..count).map(usize::to_le_bytes) {
            for log in [&mut usual, &mut dense] {
                log.add(&element, max_sparse_bytes).map_err(corrupt)?;
            }
        }
        let estimate = dense.count().map_err(corrupt)?;
        if usual.is_dense() && 3 * count + HyperLogLog::default().0.len() <= max_sparse_bytes {
            return Err(format!("{count} elements did not stay sparse"));
        }
        if usual.count().map_err(corrupt)? != estimate {
            return Err(format!("sparse and dense disagree on {count} elements"));
        }
        if (estimate as f64 - count as f64).abs() > (4.0 * standard_error * count as f64).ceil() {
            return Err(format!("{count} elements were estimated as {estimate}"));
        }
    }
    Ok(())
}
