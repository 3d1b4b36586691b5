//! Decides which work is slow enough to delay a worker's other connections, and so is done under
//! `block_in_place`.

use crate::resp::Args;

/// The most elements that a command may visit without counting as slow.
pub const QUICK_ELEMENTS: usize = 5000;
/// The most bytes that a command may copy, hash or compare without counting as slow.
const QUICK_BYTES: usize = 1 << 20;

/// Returns whether work on so many elements and bytes is slow.
pub fn is_slow(elements: usize, bytes: usize) -> bool {
    elements > QUICK_ELEMENTS || bytes > QUICK_BYTES
}

/// Returns whether merely going through a request's arguments is slow.
#[inline]
pub fn is_large_request(args: Args) -> bool {
    is_slow(args.len(), args.large_bytes())
}
