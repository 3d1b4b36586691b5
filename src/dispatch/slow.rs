//! Decides which work is slow enough to delay other clients, and so belongs on the slow path
//! (`slow_path.rs`).

use crate::clients::is_enough;
use crate::resp::{Args, Error, Result, SlowWork};

/// The most elements that a command may visit without counting as slow.
pub const QUICK_ELEMENTS: usize = 5000;
/// The most bytes that a command may copy, hash or compare without counting as slow.
pub(super) const QUICK_BYTES: usize = 1 << 20;

/// Where a handler runs.
///
/// Every request starts on the fast path, with its worker and its slot waiting for it. A handler
/// that finds much to do calls `slow_read` or `slow_write` before it changes anything, and returns
/// their error. It is then called again on the slow path, where they succeed.
#[derive(Clone, Copy)]
pub enum Path {
    Fast,
    /// `reserved_bytes` is the scratch memory that the command has been granted.
    Slow {
        reserved_bytes: usize,
    },
}

impl Path {
    /// Asks for the slow path, to read with about `scratch_bytes` of memory.
    pub fn slow_read(self, scratch_bytes: usize) -> Result {
        self.require(SlowWork { writes: false, scratch_bytes })
    }

    /// Asks for the slow path, to write with about `scratch_bytes` of memory.
    pub fn slow_write(self, scratch_bytes: usize) -> Result {
        self.require(SlowWork { writes: true, scratch_bytes })
    }

    /// Asks for the slow path, to do `work`.
    pub fn require(self, work: SlowWork) -> Result {
        match self {
            Path::Slow { reserved_bytes } if is_enough(reserved_bytes, work.scratch_bytes) => {
                Ok(())
            }
            _ => Err(Error::Slow(work)),
        }
    }
}

/// Returns whether work on so many elements and bytes is slow.
pub fn is_slow(elements: usize, bytes: usize) -> bool {
    elements > QUICK_ELEMENTS || bytes > QUICK_BYTES
}

/// Returns whether merely going through a request's arguments is slow.
#[inline]
pub fn is_large_request(args: Args) -> bool {
    is_slow(args.len(), args.large_bytes())
}
