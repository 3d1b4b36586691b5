//! The families and versions of RDB, and which of them a value needs.
//!
//! Redis and Valkey share RDB up to version 11. Since then Redis has counted on from 12 and Valkey
//! from 80, and each has given its own meanings to the same new type codes and opcodes.

pub use crate::config::Family;
use crate::value::Entry;

/// The first version that is Valkey's own.
const FIRST_VALKEY_VERSION: u16 = 80;

/// A version of RDB that can be written. They are ordered by how much they hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    /// The format of Redis 7.0, which every peer reads.
    Redis10,
    /// The format of Redis 7.4, which adds deadlines on hash fields.
    Redis12,
    /// The format of Valkey 9.0, which holds the same as `Redis12` in other encodings.
    Valkey80,
    /// The format of Redis 8.6, which adds the state of a stream's idempotent producers.
    Redis13,
    /// The format of Redis 8.8, which adds pending entries that XNACK has released.
    Redis14,
}

impl Format {
    /// The format that holds every value.
    pub const NEWEST: Format = Format::Redis14;

    /// Returns the oldest of Redis's formats that holds all of an entry's value. Every write calls
    /// this, so it must take constant time.
    #[inline]
    pub fn needed_by(entry: &Entry) -> Format {
        if entry.has_element_deadlines() {
            return Format::Redis12;
        }
        Format::Redis10
    }

    /// Returns the format of `family` that holds as much as this one of Redis's. That is this one
    /// itself if the family reads it, or has none that holds as much.
    pub fn in_family(self, family: Family) -> Format {
        match (self, family) {
            (Format::Redis12, Family::Valkey) => Format::Valkey80,
            _ => self,
        }
    }

    pub fn family(self) -> Family {
        family_of(self.version())
    }

    pub fn version(self) -> u16 {
        match self {
            Format::Redis10 => 10,
            Format::Redis12 => 12,
            Format::Redis13 => 13,
            Format::Redis14 => 14,
            Format::Valkey80 => FIRST_VALKEY_VERSION,
        }
    }

    /// Returns the nine bytes that start a snapshot.
    pub(super) fn file_header(self) -> String {
        match self.family() {
            Family::Redis => format!("REDIS{:04}", self.version()),
            Family::Valkey => format!("VALKEY{:03}", self.version()),
        }
    }
}

/// Returns the family of a snapshot or a payload with this version. No version is too new to be
/// read, since a record that is not known is refused by itself.
pub(super) fn family_of(version: u16) -> Family {
    if version < FIRST_VALKEY_VERSION { Family::Redis } else { Family::Valkey }
}
