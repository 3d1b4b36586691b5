//! Counts the writes of values that the oldest RDB format cannot hold.
//!
//! The counts never fall. They spare a snapshot the search for such values on a node that has never
//! had one, and they tell a primary that a write is coming which an older replica cannot apply.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::rdb::Format;
use crate::util::stripes::CacheLine;
use crate::value::Entry;

/// The formats that are counted, which are all that a value may need except for the oldest.
const COUNTED: [Format; 3] = [Format::Redis12, Format::Redis13, Format::Redis14];

/// For each format, how often a value that needs it has been written or loaded.
#[derive(Default)]
pub struct FormatCounters(CacheLine<[AtomicU64; COUNTED.len()]>);

/// A reading of the [`FormatCounters`]. The default is that of a node which has just started.
#[derive(Clone, Copy, Default)]
pub struct FormatCounts([u64; COUNTED.len()]);

impl FormatCounters {
    /// Counts an entry that has been written. That comes before the write is committed to the feed,
    /// whose mutex makes the count visible to whoever reads the write.
    #[inline]
    pub(super) fn record(&self, entry: &Entry) {
        let needed = Format::needed_by(entry);
        if let Some(index) = COUNTED.iter().position(|&format| format == needed) {
            self.0.0[index].fetch_add(1, Relaxed);
        }
    }

    pub fn read(&self) -> FormatCounts {
        FormatCounts(self.0.0.each_ref().map(|count| count.load(Relaxed)))
    }
}

impl FormatCounts {
    /// Returns the newest format that was needed between an earlier reading and this one.
    pub fn needed_since(self, earlier: FormatCounts) -> Format {
        let newest = (0..COUNTED.len()).rfind(|&index| self.0[index] != earlier.0[index]);
        newest.map_or(Format::Redis10, |index| COUNTED[index])
    }
}
