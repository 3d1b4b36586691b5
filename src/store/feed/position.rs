//! Replids and replication offsets, with which a replica asks to continue where it was.

use std::fmt;

use crate::slot::Database;

/// A replication offset: the number of bytes that the feed has held up to some point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReplOffset(pub u64);

/// A replication id, or replid. Two feeds with the same one hold the same bytes at the same
/// offsets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplId([u8; 40]);

/// A replid and an offset, which together name one state of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplPosition {
    pub replid: ReplId,
    pub offset: ReplOffset,
    /// The database that the stream has selected there, in which a partial sync goes on.
    pub database: Database,
}

impl ReplId {
    pub const NONE: ReplId = ReplId([b'0'; 40]);

    pub fn random() -> ReplId {
        let mut bytes = [0; 40];
        // The fallback is seeded by the clock, which tells nodes apart well enough.
        getrandom::fill(&mut bytes).unwrap_or_else(|_| fastrand::fill(&mut bytes));
        ReplId(bytes.map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]))
    }

    pub fn parse(text: &[u8]) -> Option<ReplId> {
        if !text.iter().all(u8::is_ascii_hexdigit) {
            return None;
        }
        text.try_into().ok().map(ReplId)
    }
}

impl fmt::Display for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Display for ReplOffset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
