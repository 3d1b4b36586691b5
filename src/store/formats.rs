//! Counts the writes of values that the oldest RDB format cannot hold, and the writes outside
//! database 0.
//!
//! The counts never fall. They spare a snapshot the search for such values on a node that has never
//! had one, and they tell a primary that a write is coming which an older replica cannot apply.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::rdb::Format;
use crate::slot::Database;
use crate::util::stripes::CacheLine;
use crate::value::Entry;

/// The formats that are counted, which are all that a value may need except for the oldest.
const COUNTED: [Format; 1] = [Format::Redis12];

/// The counts of the writes that some replicas cannot apply.
pub struct FormatCounters {
    /// For each format, how often a value that needs it has been written or loaded.
    formats: CacheLine<[AtomicU64; COUNTED.len()]>,
    /// Whether there has been a value that [gains from](Format::gains_from_redis_14) the newest format.
    gains_from_redis_14: AtomicBool,
    /// The number of writes outside database 0.
    database_writes: CacheLine<AtomicU64>,
    /// For each database, that number as of its latest write.
    latest_writes: Box<[AtomicU64]>,
}

/// A reading of the [`FormatCounters`]. The default is that of a node which has just started.
#[derive(Clone, Copy, Default)]
pub struct FormatCounts {
    formats: [u64; COUNTED.len()],
    pub gains_from_redis_14: bool,
    database_writes: u64,
}

impl Default for FormatCounters {
    fn default() -> FormatCounters {
        FormatCounters {
            formats: CacheLine::default(),
            gains_from_redis_14: AtomicBool::new(false),
            database_writes: CacheLine::default(),
            latest_writes: (0..Database::MAX_COUNT).map(|_| AtomicU64::new(0)).collect(),
        }
    }
}

impl FormatCounters {
    /// Counts an entry that has been written. That comes before the write is committed to the feed,
    /// whose mutex makes the count visible to whoever reads the write.
    #[inline]
    pub(super) fn record(&self, entry: &Entry) {
        let needed = Format::needed_by(entry);
        if let Some(index) = COUNTED.iter().position(|&format| format == needed) {
            self.formats.0[index].fetch_add(1, Relaxed);
        }
        if Format::gains_from_redis_14(entry) && !self.gains_from_redis_14.load(Relaxed) {
            self.gains_from_redis_14.store(true, Relaxed);
        }
    }

    /// Counts a command that is about to enter the feed in `database`.
    #[inline]
    pub fn record_database(&self, database: Database) {
        if database != Database::ZERO {
            let count = self.database_writes.0.fetch_add(1, Relaxed) + 1;
            self.latest_writes[database.index()].fetch_max(count, Relaxed);
        }
    }

    pub fn read(&self) -> FormatCounts {
        FormatCounts {
            formats: self.formats.0.each_ref().map(|count| count.load(Relaxed)),
            gains_from_redis_14: self.gains_from_redis_14.load(Relaxed),
            database_writes: self.database_writes.0.load(Relaxed),
        }
    }

    /// Returns the highest database that has been written since an earlier reading.
    pub fn highest_database_since(&self, earlier: FormatCounts) -> Database {
        if self.database_writes.0.load(Relaxed) == earlier.database_writes {
            return Database::ZERO;
        }
        let is_later = |latest: &AtomicU64| latest.load(Relaxed) > earlier.database_writes;
        self.latest_writes.iter().rposition(is_later).and_then(Database::new).unwrap_or_default()
    }
}

impl FormatCounts {
    /// Returns the newest format that was needed between an earlier reading and this one.
    pub fn needed_since(self, earlier: FormatCounts) -> Format {
        let newest =
            (0..COUNTED.len()).rfind(|&index| self.formats[index] != earlier.formats[index]);
        newest.map_or(Format::Redis10, |index| COUNTED[index])
    }
}
