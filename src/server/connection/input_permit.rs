//! The permit that a connection needs to read a large request, and the rest of its transaction if
//! it is in one. It bounds the memory of the requests that are arriving or waiting to run.

use std::time::Duration;

use tokio::time::Instant;

use crate::clients::Permit;

/// The size from which a request needs a permit to be read.
const LARGE_INPUT_BYTES: usize = 256 * 1024;
/// How long a client may send nothing before it gives its permit to the next in line.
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
        last_read_at: Instant,
    },
    /// The client has stopped sending. It must queue again once it goes on.
    Stalled,
    /// The request is read without one.
    Waived,
}

impl InputPermit {
    pub fn new(permit: Permit) -> InputPermit {
        let now = Instant::now();
        InputPermit::Held { permit, granted_at: now, last_read_at: now }
    }

    /// Returns whether a request that is expected to have `bytes` must queue for a permit. It does
    /// so again if it proves much larger than it seemed.
    #[inline]
    pub fn is_needed_for(&self, bytes: usize) -> bool {
        match self {
            InputPermit::None => bytes >= LARGE_INPUT_BYTES,
            InputPermit::Held { permit, .. } => !permit.covers(bytes),
            InputPermit::Stalled | InputPermit::Waived => false,
        }
    }

    /// Notes that more of the request has arrived.
    #[inline]
    pub fn note_read(&mut self) {
        match self {
            InputPermit::Held { last_read_at, .. } => *last_read_at = Instant::now(),
            InputPermit::Stalled => *self = InputPermit::None,
            InputPermit::None | InputPermit::Waived => {}
        }
    }

    /// Returns for how much longer the connection may keep its permit while it waits for input, and
    /// gives the permit up if that time is over.
    pub fn time_left(&mut self) -> Option<Duration> {
        let InputPermit::Held { granted_at, last_read_at, .. } = *self else { return None };
        if granted_at.elapsed() > ARRIVAL_TIMEOUT {
            *self = InputPermit::Waived;
            return None;
        }
        let time_left = STALL_TIMEOUT.checked_sub(last_read_at.elapsed());
        if time_left.is_none() {
            *self = InputPermit::Stalled;
        }
        time_left
    }
}
