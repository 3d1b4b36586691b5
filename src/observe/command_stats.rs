//! The numbers behind INFO commandstats, latencystats and errorstats. A connection counts calls by
//! itself, and flushes them to its worker's table once per batch.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::histogram::{Bucket, Histogram};
use crate::config::Settings;
use crate::resp::{CommandSpec, CommandTable};

/// The most error codes that are counted by name, since scripts can make up any number. Further
/// ones count only toward the total.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 31;
/// The capacity that a connection's `CallCounts` keep between batches.
const KEPT_KINDS: usize = 16;

/// The totals of one command's calls.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct CommandTotals {
    pub calls: u64,
    pub nanos: u64,
    /// The number that were refused before they ran, and so are not among `calls`.
    pub rejected: u64,
    pub failed: u64,
}

impl CommandTotals {
    fn add(&mut self, other: CommandTotals) {
        self.calls += other.calls;
        self.nanos += other.nanos;
        self.rejected += other.rejected;
        self.failed += other.failed;
    }
}

/// One batch's calls, by kind. A batch has few kinds, as all calls up to 1 µs share a bucket.
#[derive(Default)]
pub struct CallCounts(Vec<(Kind, CommandTotals)>);

/// A command's id, and how long its calls took if that is tracked.
type Kind = (u16, Option<Bucket>);

impl CallCounts {
    #[inline]
    pub fn count(&mut self, command: &CommandSpec, nanos: u64, failed: bool, settings: &Settings) {
        let bucket = settings.latency_tracking.then(|| Bucket::of(nanos));
        self.add(
            command,
            bucket,
            CommandTotals { calls: 1, nanos, rejected: 0, failed: failed.into() },
        );
    }

    /// Counts a failure for a call that has been counted as a success, although its reply is an
    /// error.
    pub fn fail(&mut self, command: &CommandSpec) {
        self.add(command, None, CommandTotals { failed: 1, ..CommandTotals::default() });
    }

    /// Counts a call that was refused before it ran.
    pub fn reject(&mut self, command: &CommandSpec) {
        self.add(command, None, CommandTotals { rejected: 1, ..CommandTotals::default() });
    }

    #[inline]
    fn add(&mut self, command: &CommandSpec, bucket: Option<Bucket>, usage: CommandTotals) {
        let kind = (command.id as u16, bucket);
        match self.0.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, total)) => total.add(usage),
            None => self.0.push((kind, usage)),
        }
    }
}

/// The totals of all calls, by command.
pub struct CommandStats {
    pub(super) table: &'static CommandTable,
    by_worker: Box<[WorkerTotals]>,
    errors: Mutex<BTreeMap<Vec<u8>, u64>>,
}

/// One worker's totals, by command id.
#[repr(align(128))]
struct WorkerTotals(Mutex<Box<[(CommandTotals, Histogram)]>>);

impl CommandStats {
    pub fn new(workers: usize, table: &'static CommandTable) -> CommandStats {
        let commands = table.with_subcommands().count();
        let worker = |_| WorkerTotals(Mutex::new(vec![Default::default(); commands].into()));
        CommandStats {
            table,
            by_worker: (0..workers).map(worker).collect(),
            errors: Mutex::default(),
        }
    }

    /// Adds `calls` to a worker's totals, and leaves it empty.
    pub fn flush(&self, worker: usize, calls: &mut CallCounts) {
        if !calls.0.is_empty() {
            let mut totals = self.by_worker[worker].0.lock();
            for ((number, bucket), usage) in calls.0.drain(..) {
                let (total, times) = &mut totals[usize::from(number)];
                total.add(usage);
                if let Some(bucket) = bucket {
                    times.add(bucket, usage.calls, usage.nanos);
                }
            }
            calls.0.shrink_to(KEPT_KINDS);
        }
    }

    /// Returns a command's totals, or `None` if nobody has tried it.
    pub fn usage(&self, command: &CommandSpec) -> Option<CommandTotals> {
        let mut total = CommandTotals::default();
        self.by_worker.iter().for_each(|worker| total.add(worker.0.lock()[command.id].0));
        (total != CommandTotals::default()).then_some(total)
    }

    /// Returns the histogram of a command's durations, or `None` if no call was tracked.
    pub fn times(&self, command: &CommandSpec) -> Option<Histogram> {
        let mut total = Histogram::default();
        self.by_worker.iter().for_each(|worker| total.merge(&worker.0.lock()[command.id].1));
        (total.count() > 0).then_some(total)
    }

    /// Counts an error under its first word.
    pub fn count_error(&self, text: &[u8]) {
        let end = text.iter().take(MAX_CODE_BYTES).position(|&byte| byte == b' ');
        let code = end.map_or(&b"ERR"[..], |end| &text[..end]);
        let mut errors = self.errors.lock();
        if let Some(count) = errors.get_mut(code) {
            *count += 1;
        } else if errors.len() < MAX_ERROR_CODES {
            errors.insert(code.to_vec(), 1);
        }
    }

    pub fn errors(&self) -> BTreeMap<Vec<u8>, u64> {
        self.errors.lock().clone()
    }

    pub fn reset(&self) {
        self.by_worker.iter().for_each(|worker| worker.0.lock().fill(Default::default()));
        self.errors.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn made_up_error_codes_do_not_grow_the_table_without_end() {
        let stats = CommandStats::new(1, Box::leak(Box::new(CommandTable::new([]))));
        stats.count_error(b"wordless");
        (0..1000).for_each(|number| stats.count_error(format!("E{number} text").as_bytes()));
        stats.count_error(b"ERR again");
        assert_eq!((stats.errors().len(), stats.errors()[&b"ERR"[..]]), (MAX_ERROR_CODES, 2));
    }
}
