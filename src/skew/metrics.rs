//! The metrics of the heaviest keys, tags and slots, labelled by rank.
//!
//! A slot's number is a value, never a label, so the set of series stays fixed.

use super::monitor::SkewMonitor;
use super::row::{Measure, Subject};
use crate::observe::metrics::MetricsPage;

/// The number of rows in each ranking.
const RANKS: usize = 10;

/// One ranking: the prefix of its metrics' names, what it ranks, its description in the help texts,
/// and its measures with their names. The first measure orders it.
type List = (&'static str, Subject, &'static str, &'static [(&'static str, Measure)]);

const LOAD: (&str, Measure) = ("load", Measure::Load);
const REQUESTS: (&str, Measure) = ("requests_per_second", Measure::Requests);
const WRITES: (&str, Measure) = ("writes_per_second", Measure::Writes);
const BYTES: (&str, Measure) = ("bytes", Measure::Bytes);
const KEYS: (&str, Measure) = ("keys", Measure::Keys);

const LISTS: [List; 6] = [
    ("hot_key", Subject::HotKeys, "hottest keys", &[LOAD, REQUESTS, WRITES]),
    ("hot_tag", Subject::Tags, "hottest hash tags", &[LOAD, REQUESTS]),
    ("hot_slot", Subject::Slots, "hottest slots", &[LOAD, REQUESTS]),
    ("big_key", Subject::BigKeys, "biggest keys", &[BYTES, ("elements", Measure::Elements)]),
    ("big_tag", Subject::Tags, "biggest hash tags", &[BYTES, KEYS]),
    ("big_slot", Subject::Slots, "biggest slots", &[BYTES, KEYS]),
];

impl SkewMonitor {
    /// Writes the node's load and the rankings. Without `skew-tracking` only the biggest slots are
    /// known.
    pub fn write_metrics(&self, page: &mut MetricsPage) {
        let is_tracking = self.settings.borrow().skew_tracking;
        if is_tracking {
            let help = "Requests per second, with large and slow ones counted as several.";
            page.single("load", help, self.load().round() as u64);
        }
        for (list, subject, what, amounts) in LISTS {
            let by = amounts[0].1;
            if !is_tracking && (subject, by) != (Subject::Slots, Measure::Bytes) {
                continue;
            }
            let rows = self.top(subject, by, RANKS);
            let ranked = || (1usize..).zip(&rows);
            for &(amount, measure) in amounts {
                let help = format!("The {} of the {what}.", amount.replace('_', " "));
                let series = ranked().filter(|(_, row)| row.has(measure));
                let series = series.map(|(rank, row)| (rank, row[measure]));
                page.labelled(&format!("{list}_{amount}"), &help, "rank", series);
            }
            let name = if subject == Subject::Slots { "number" } else { "slot" };
            let slots = ranked().map(|(rank, row)| (rank, row.slot.index()));
            let help = format!("The slot numbers of the {what}.");
            page.labelled(&format!("{list}_{name}"), &help, "rank", slots);
        }
    }
}
