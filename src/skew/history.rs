//! The history of hot keys, big keys, tags and slots: the heaviest few of each, by each measure,
//! for each quarter of an hour of the last day.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

use super::row::{Measure, Row, Subject};
use crate::util::time::UnixMillis;

const PERIOD_SECONDS: u64 = 15 * 60;
const PERIODS: u64 = 24 * 4 + 1;
const KEPT_ROWS: usize = 5;

#[derive(Default)]
pub struct History {
    /// The periods, oldest first.
    periods: VecDeque<Period>,
}

struct Period {
    /// The Unix time of its start, divided by `PERIOD_SECONDS`.
    number: u64,
    lists: BTreeMap<(Subject, Measure), Vec<Peak>>,
}

/// The Unix time at which a row weighed most, and the row as it was then.
pub type Peak = (u64, Row);

impl History {
    /// Adds the rows to the current period, if they are among its heaviest.
    pub fn record(
        &mut self,
        now: UnixMillis,
        subject: Subject,
        rows: impl IntoIterator<Item = Row>,
    ) {
        let number = now.seconds() / PERIOD_SECONDS;
        self.periods.retain(|period| period.number + PERIODS > number);
        // If the clock steps back, the newest period continues.
        if self.periods.back().is_none_or(|newest| newest.number < number) {
            self.periods.push_back(Period { number, lists: BTreeMap::new() });
        }
        let lists = &mut self.periods.back_mut().expect("added above").lists;
        for row in rows {
            for &(_, by) in subject.fields().iter().filter(|(_, by)| row[*by] > 0) {
                keep(lists.entry((subject, by)).or_default(), by, KEPT_ROWS, now.seconds(), &row);
            }
        }
    }

    /// Returns the `count` heaviest of the peaks that fell within `seconds`.
    pub fn worst(
        &self,
        subject: Subject,
        by: Measure,
        count: usize,
        seconds: RangeInclusive<u64>,
    ) -> Vec<Peak> {
        let mut worst = Vec::new();
        let peaks =
            self.periods.iter().filter_map(|period| period.lists.get(&(subject, by))).flatten();
        for (time, row) in peaks.filter(|(time, _)| seconds.contains(time)) {
            keep(&mut worst, by, count, *time, row);
        }
        worst
    }
}

/// Adds the row to `peaks`, which stays in order, with `count` rows at most and one for each name.
fn keep(peaks: &mut Vec<Peak>, by: Measure, count: usize, time: u64, row: &Row) {
    let is_outweighed = |(_, old): &Peak| old[by] >= row[by];
    if peaks.len() >= count && peaks.last().is_none_or(is_outweighed) {
        return;
    }
    match peaks.iter_mut().find(|(_, old)| old.has_same_subject(row)) {
        Some(own) if is_outweighed(own) => return,
        Some(own) => *own = (time, row.clone()),
        None => peaks.push((time, row.clone())),
    }
    peaks.sort_by_key(|(_, row)| Reverse(row[by]));
    peaks.truncate(count);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::slot::Slot;

    #[test]
    fn last_nights_key_is_found_until_a_day_has_passed() {
        const HOUR: u64 = 3600;
        let row = |name: &str, requests| {
            let mut row = Row::new(name.as_bytes(), Slot::FIRST);
            row[Measure::Requests] = requests;
            row
        };
        let mut history = History::default();
        let mut run = |seconds: std::ops::Range<u64>, within| {
            for second in seconds.step_by(60) {
                let night = (second / HOUR == 3).then(|| row("night", 9000 - second % HOUR));
                let usual = (0..20).map(|number| row(&format!("usual{number}"), 100 + number));
                history.record(UnixMillis(second * 1000), Subject::HotKeys, usual.chain(night));
            }
            assert!(history.periods.len() <= PERIODS as usize);
            history.worst(Subject::HotKeys, Measure::Requests, 2, within)
        };
        let night = (3 * HOUR, row("night", 9000));
        assert_eq!(run(0..12 * HOUR, 0..=u64::MAX), [night.clone(), (0, row("usual19", 119))]);
        assert_eq!(run(0..0, 5 * HOUR..=6 * HOUR)[0], (5 * HOUR, row("usual19", 119)));
        assert_eq!(run(12 * HOUR..27 * HOUR, 0..=u64::MAX)[0], night);
        assert_eq!(*run(27 * HOUR..29 * HOUR, 0..=u64::MAX)[0].1.name, *b"usual19");
    }
}
