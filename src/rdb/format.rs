//! The families and versions of RDB, and which of them a value needs.
//!
//! Redis and Valkey share RDB up to version 11. Since then Redis has counted on from 12 and Valkey
//! from 80, and each has given its own meanings to the same new type codes and opcodes.

use std::fmt;

use super::stream_extras::stream_with_extras;
pub use crate::config::Family;
use crate::resp::quoted_key;
use crate::slot::Database;
use crate::value::Entry;

/// The first version that is Valkey's own.
const FIRST_VALKEY_VERSION: u16 = 80;

/// A version of RDB that can be written. They are ordered by how much they hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    /// The format of Redis 7.0, which every peer reads.
    #[default]
    Redis10,
    /// The format of Redis 7.4, which adds deadlines on hash fields.
    Redis12,
    /// The format of Valkey 9.0, which holds the same as `Redis12` in other encodings.
    Valkey80,
    /// The format of Redis 8.8, which has a place for a stream's [extras](super::stream_extras). No
    /// value needs it, but Redis gets the extras only in this way.
    Redis14,
}

impl Format {
    /// The format that holds every value.
    pub const NEWEST: Format = Format::Redis14;

    /// Returns the oldest of Redis's formats that holds all of an entry's value. Every write calls
    /// this, so it must take constant time.
    #[inline]
    pub fn needed_by(entry: &Entry) -> Format {
        if entry.has_field_deadlines() {
            return Format::Redis12;
        }
        Format::Redis10
    }

    /// Returns whether only `Redis14` brings all of an entry's value to a Redis server. Every write
    /// calls this too.
    #[inline]
    pub fn gains_from_redis_14(entry: &Entry) -> bool {
        stream_with_extras(entry).is_some()
    }

    /// Returns the format of `family` that holds as much as this one of Redis's. That is this one
    /// itself if the family reads it, or has none that holds as much.
    pub fn in_family(self, family: Family) -> Format {
        match (self, family) {
            (Format::Redis12, Family::Valkey) => Format::Valkey80,
            _ => self,
        }
    }

    /// Returns the format in which a server gets data that needs this one of Redis's, given the
    /// newest that it reads. Returns `None` if it cannot hold the data.
    pub fn for_reader_of(self, newest: Format) -> Option<Format> {
        if self <= newest { Some(self.in_family(newest.family())) } else { None }
    }

    /// Returns the newest format that a server reads, from the `server` section of its INFO.
    pub fn newest_of_server(info: &str) -> Option<Format> {
        let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
        if let Some(version) = field("valkey_version:") {
            return Format::newest_of_release(Family::Valkey, version);
        }
        let newest = Format::newest_of_release(Family::Redis, field("redis_version:")?)?;
        // Evenkeel holds everything from the release on in which it reports Redis 7.4.
        let holds_all = field("evenkeel_version:").is_some() && newest > Format::Redis10;
        Some(if holds_all { Format::NEWEST } else { newest })
    }

    /// Returns the newest format that a release such as `8.8.0` reads.
    pub fn newest_of_release(family: Family, release: &str) -> Option<Format> {
        let mut numbers = release.split('.').map(str::parse::<u32>);
        let release = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        Some(match family {
            Family::Valkey if release >= (9, 0) => Format::Valkey80,
            Family::Redis if release >= (8, 8) => Format::Redis14,
            Family::Redis if release >= (7, 4) => Format::Redis12,
            _ => Format::Redis10,
        })
    }

    /// Says what a value has that needs this format, and which servers hold it.
    fn describe(self) -> &'static str {
        match self {
            Format::Redis10 => "a value that needs Redis 7.0",
            Format::Redis12 | Format::Valkey80 => {
                "deadlines on hash fields, which need Redis 7.4 or Valkey 9.0"
            }
            Format::Redis14 => "a value that needs Redis 8.8",
        }
    }

    pub fn family(self) -> Family {
        family_of(self.version())
    }

    pub fn version(self) -> u16 {
        match self {
            Format::Redis10 => 10,
            Format::Redis12 => 12,
            Format::Redis14 => 14,
            Format::Valkey80 => FIRST_VALKEY_VERSION,
        }
    }

    /// Returns the nine bytes that start a snapshot.
    pub(super) fn file_header(self) -> String {
        file_header(self.version())
    }
}

/// Returns the bytes that start a snapshot of this version.
pub(super) fn file_header(version: u16) -> String {
    match family_of(version) {
        Family::Redis => format!("REDIS{version:04}"),
        Family::Valkey => format!("VALKEY{version:03}"),
    }
}

/// The oldest of Redis's formats that holds some keys. It is displayed as the reason for that.
#[derive(Default)]
pub struct Needs {
    pub format: Format,
    /// The first key that needs the format, in quotes, and its database.
    key: String,
    database: Database,
}

impl Needs {
    pub fn add(&mut self, entry: &Entry, database: Database) {
        let format = Format::needed_by(entry);
        if format > self.format {
            *self = Needs { format, key: quoted_key(entry.key()), database };
        }
    }
}

impl fmt::Display for Needs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {} in database {} has {}", self.key, self.database, self.format.describe())
    }
}

/// Returns the family of a snapshot or a payload with this version. No version is too new to be
/// read, since a record that is not known is refused by itself.
pub(super) fn family_of(version: u16) -> Family {
    if version < FIRST_VALKEY_VERSION { Family::Redis } else { Family::Valkey }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_gets_the_oldest_format_of_its_family_that_holds_the_data() {
        for (info, versions) in [
            ("redis_version:7.2.4", [Some(10), None, None]),
            ("redis_version:7.4.0", [Some(10), Some(12), None]),
            ("redis_version:8.6.1", [Some(10), Some(12), None]),
            ("redis_version:8.10.0", [Some(10), Some(12), Some(14)]),
            ("redis_version:7.2.4\r\nvalkey_version:8.1.0", [Some(10), None, None]),
            ("redis_version:7.2.4\r\nvalkey_version:9.1.0", [Some(10), Some(80), None]),
            ("redis_version:7.2.0\r\nevenkeel_version:0.1.0", [Some(10), None, None]),
            ("redis_version:7.4.0\r\nevenkeel_version:1", [Some(10), Some(12), Some(14)]),
        ] {
            let newest = Format::newest_of_server(info).unwrap();
            let needed = [Format::Redis10, Format::Redis12, Format::Redis14];
            let sent = needed.map(|format| format.for_reader_of(newest).map(Format::version));
            assert_eq!(sent, versions, "{info}");
        }
    }
}
