//! Names for places in the feed, by which a replica asks to go on where it was.

use std::fmt;

/// How many bytes the feed has held: Redis's replication offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

/// Redis's replication id. Two feeds with the same one hold the same bytes at the same positions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HistoryId([u8; 40]);

/// A state of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bookmark {
    pub history: HistoryId,
    pub position: Position,
}

impl HistoryId {
    pub const NONE: HistoryId = HistoryId([b'0'; 40]);

    pub fn random() -> HistoryId {
        let mut bytes = [0; 40];
        // The fallback is seeded by the clock, which tells nodes apart well enough.
        getrandom::fill(&mut bytes).unwrap_or_else(|_| fastrand::fill(&mut bytes));
        HistoryId(bytes.map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]))
    }

    pub fn parse(text: &[u8]) -> Option<HistoryId> {
        text.try_into().ok().filter(|_| text.iter().all(u8::is_ascii_hexdigit)).map(HistoryId)
    }
}

impl fmt::Display for HistoryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
