//! How much work would be felt by a worker's other connections, and so is done with `block_in_place`.

use crate::resp::Args;

/// Looking at more elements than this would be felt by the worker's other connections.
pub const QUICK_ELEMENTS: usize = 5000;
/// Copying, hashing or comparing more than this would be felt by the worker's other connections.
const QUICK_BYTES: usize = 1 << 20;

pub fn is_slow(elements: usize, bytes: usize) -> bool {
    elements > QUICK_ELEMENTS || bytes > QUICK_BYTES
}

/// Whether just going through a request's arguments is slow.
#[inline]
pub fn is_long(args: Args) -> bool {
    is_slow(args.len(), args.large_bytes())
}
