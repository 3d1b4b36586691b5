//! The ways to write an entry's ID in a request.

use crate::resp::{Args, Error, Result};
use crate::value::stream::{IdRange, StreamId};

/// `millis-sequence`, or `millis` for the first ID of that moment.
pub fn exact(text: &[u8]) -> Result<StreamId> {
    with_default(text, 0)
}

/// All the arguments, each of them checked before the first is given.
pub fn all_exact(args: Args<'_>) -> Result<impl Iterator<Item = StreamId>> {
    args.iter().try_for_each(|text| exact(text).map(drop))?;
    Ok(args.iter().flat_map(exact))
}

/// Also `-` and `+`, for the least and the greatest ID.
pub fn exact_or_extreme(text: &[u8], default_sequence: u64) -> Result<StreamId> {
    match text {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => with_default(text, default_sequence),
    }
}

/// An end with `(` in front is left out.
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

fn with_default(text: &[u8], default_sequence: u64) -> Result<StreamId> {
    let number = |digits: &str| digits.trim_ascii_start().parse().ok();
    let parse = |text: &str| match text.split_once('-') {
        Some((millis, sequence)) => number(millis).zip(number(sequence)),
        None => number(text).zip(Some(default_sequence)),
    };
    let halves = Some(text).filter(|text| text.len() < 128);
    let (millis, sequence) = halves
        .and_then(|text| parse(str::from_utf8(text).ok()?))
        .ok_or(Error::new("Invalid stream ID specified as stream command argument"))?;
    Ok(StreamId { millis, sequence })
}
