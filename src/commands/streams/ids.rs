//! Parses the IDs of stream entries, in each form that a request may give them.

use crate::resp::{Args, Error, Result};
use crate::value::stream::{IdRange, StreamId};

/// Parses `millis-sequence`, or `millis` alone for the first ID in that millisecond.
pub fn exact(text: &[u8]) -> Result<StreamId> {
    with_default(text, 0)
}

/// Parses every argument as an ID. All are checked first, so that a bad one fails the command
/// before it changes anything.
pub fn all_exact(args: Args<'_>) -> Result<impl Iterator<Item = StreamId>> {
    args.iter().try_for_each(|text| exact(text).map(drop))?;
    Ok(args.iter().flat_map(exact))
}

/// Parses the first `count` arguments as IDs.
pub fn first_exact(args: Args<'_>, count: usize) -> Result<Vec<StreamId>> {
    args.iter().take(count).map(exact).collect()
}

/// Parses an ID, or `-` or `+` for the least or the greatest one.
pub fn exact_or_extreme(text: &[u8], default_sequence: u64) -> Result<StreamId> {
    match text {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => with_default(text, default_sequence),
    }
}

/// Parses the two ends of a range. An end that starts with `(` is exclusive.
pub fn range(start: &[u8], end: &[u8]) -> Result<IdRange> {
    let start = match start.strip_prefix(b"(") {
        Some(id) => exact(id)?.next().ok_or(Error::new("invalid start ID for the interval"))?,
        None => exact_or_extreme(start, 0)?,
    };
    let end = match end.strip_prefix(b"(") {
        Some(id) => with_default(id, u64::MAX)?
            .previous()
            .ok_or(Error::new("invalid end ID for the interval"))?,
        None => exact_or_extreme(end, u64::MAX)?,
    };
    Ok(start..=end)
}

/// Parses `millis-sequence`, or `millis` alone with `default_sequence`.
fn with_default(text: &[u8], default_sequence: u64) -> Result<StreamId> {
    let number = |digits: &str| digits.trim_ascii_start().parse().ok();
    let parse = |text: &str| match text.split_once('-') {
        Some((millis, sequence)) => number(millis).zip(number(sequence)),
        None => number(text).zip(Some(default_sequence)),
    };
    // Redis parses an ID in a buffer of 128 bytes, and refuses one that does not fit.
    let parts = if text.len() < 128 { str::from_utf8(text).ok().and_then(parse) } else { None };
    let (millis, sequence) =
        parts.ok_or(Error::new("Invalid stream ID specified as stream command argument"))?;
    Ok(StreamId { millis, sequence })
}
