//! The permit that a connection needs to read a large request, and the rest of its transaction if
//! it is in one. It bounds the memory of the requests that are arriving or waiting to run.

use std::time::Duration;

use tokio::time::Instant;

use crate::clients::Permit;

/// The size from which a request needs a permit to be read.
const LARGE_INPUT_BYTES: usize = 256 * 1024;
/// How long a client has to send the first `LARGE_INPUT_BYTES`, before its permit goes to the next
/// in line.
const STALL_TIMEOUT: Duration = Duration::from_millis(50);
/// How long a request may take to arrive before it no longer needs a permit. So slow a sender adds
/// little, and must not keep the others waiting.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Whether a connection has a permit for the request that is arriving.
pub enum InputPermit {
    None,
    Held {
        permit: Permit,
        granted_at: Instant,
        read_bytes: usize,
    },
    /// The client has hardly begun to send. It must queue again once it goes on.
    Stalled,
    /// The request is read without one.
    Waived,
}

impl InputPermit {
    pub fn new(permit: Permit) -> InputPermit {
        InputPermit::Held { permit, granted_at: Instant::now(), read_bytes: 0 }
    }

    /// Returns whether a request that is expected to have `bytes` must queue for a permit. It does
    /// so again if it proves much larger than it seemed, but not in a transaction, which would
    /// keep all its earlier requests meanwhile.
    #[inline]
    pub fn is_needed_for(&self, bytes: usize, in_transaction: bool) -> bool {
        match self {
            InputPermit::None => bytes >= LARGE_INPUT_BYTES,
            InputPermit::Held { permit, .. } => !in_transaction && !permit.covers(bytes),
            InputPermit::Stalled | InputPermit::Waived => false,
        }
    }

    /// Notes that `count` more bytes have arrived.
    #[inline]
    pub fn note_read(&mut self, count: usize) {
        match self {
            InputPermit::Held { read_bytes, .. } => *read_bytes += count,
            InputPermit::Stalled => *self = InputPermit::None,
            InputPermit::None | InputPermit::Waived => {}
        }
    }

    /// Returns for how much longer the connection may keep its permit while it waits for input, and
    /// gives the permit up if that time is over.
    pub fn time_left(&mut self) -> Option<Duration> {
        let InputPermit::Held { granted_at, read_bytes, .. } = *self else { return None };
        let has_begun = read_bytes >= LARGE_INPUT_BYTES;
        let timeout = if has_begun { ARRIVAL_TIMEOUT } else { STALL_TIMEOUT };
        let time_left = timeout.checked_sub(granted_at.elapsed());
        if time_left.is_none() {
            *self = if has_begun { InputPermit::Waived } else { InputPermit::Stalled };
        }
        time_left
    }
}
