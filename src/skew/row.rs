//! The rows of SKEW HOTKEYS, BIGKEYS, TAGS and SLOTS.

use std::cmp::Reverse;
use std::ops::{Index, IndexMut};

use crate::slot::{Database, Slot};

/// A key, a tag or a slot, with its measures. Index it by [`Measure`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The key or the tag. It is empty for a slot.
    pub name: Box<[u8]>,
    pub slot: Slot,
    /// A key's database. Tags and slots are counted over all databases, and have 0 here.
    pub database: Database,
    /// A big key's type, as TYPE gives it.
    pub type_name: Option<Box<str>>,
    amounts: [u64; Measure::Load as usize + 1],
}

/// A quantity by which rows are ranked. Those from `Requests` on are per second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Measure {
    Keys,
    Bytes,
    Elements,
    Requests,
    Reads,
    Writes,
    /// The bytes of requests and replies.
    Traffic,
    /// The time spent running requests, in microseconds.
    Cpu,
    /// Requests, with large and slow ones counted as several.
    Load,
}

/// What a list is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    HotKeys,
    BigKeys,
    Tags,
    Slots,
}

impl Row {
    pub fn new(name: &[u8], slot: Slot) -> Row {
        Row {
            name: name.into(),
            slot,
            database: Database::ZERO,
            type_name: None,
            amounts: Default::default(),
        }
    }

    /// Returns whether the measure applies to this row. A string has no elements.
    pub fn has(&self, measure: Measure) -> bool {
        measure != Measure::Elements || self.type_name.as_deref() != Some("string")
    }

    /// Returns whether both rows describe the same key, tag or slot.
    pub fn has_same_subject(&self, other: &Row) -> bool {
        self.slot == other.slot && self.database == other.database && self.name == other.name
    }
}

impl Index<Measure> for Row {
    type Output = u64;

    fn index(&self, measure: Measure) -> &u64 {
        &self.amounts[measure as usize]
    }
}

impl IndexMut<Measure> for Row {
    fn index_mut(&mut self, measure: Measure) -> &mut u64 {
        &mut self.amounts[measure as usize]
    }
}

/// Returns the `count` heaviest rows, leaving out those that weigh nothing.
pub fn rank(rows: impl IntoIterator<Item = Row>, by: Measure, count: usize) -> Vec<Row> {
    let order = |a: &Row, b: &Row| {
        (Reverse(a[by]), a.slot, &a.name, a.database).cmp(&(
            Reverse(b[by]),
            b.slot,
            &b.name,
            b.database,
        ))
    };
    let mut kept = Vec::new();
    for row in rows.into_iter().filter(|row| row[by] > 0) {
        kept.push(row);
        if kept.len() / 2 >= count {
            kept.select_nth_unstable_by(count, order);
            kept.truncate(count);
        }
    }
    kept.sort_unstable_by(order);
    kept.truncate(count);
    kept
}

impl Subject {
    pub const NAMES: &[(&str, Subject)] = &[
        ("HOTKEYS", Subject::HotKeys),
        ("BIGKEYS", Subject::BigKeys),
        ("TAGS", Subject::Tags),
        ("SLOTS", Subject::Slots),
    ];

    /// Returns the subcommand of SKEW that gives this list.
    pub fn command(self) -> &'static str {
        Subject::NAMES[self as usize].0
    }

    /// Returns the field of the reply that holds a row's name.
    pub fn name_field(self) -> Option<&'static str> {
        match self {
            Subject::HotKeys | Subject::BigKeys => Some("key"),
            Subject::Tags => Some("tag"),
            Subject::Slots => None,
        }
    }

    /// Returns the measures in this list's rows, with their names. Each can order the list, and the
    /// first does by default.
    pub fn fields(self) -> &'static [(&'static str, Measure)] {
        use Measure::*;
        match self {
            Subject::HotKeys => &[
                ("requests", Requests),
                ("reads", Reads),
                ("writes", Writes),
                ("bytes", Traffic),
                ("cpu", Cpu),
                ("load", Load),
            ],
            Subject::BigKeys => &[("bytes", Bytes), ("elements", Elements)],
            Subject::Tags => {
                &[("bytes", Bytes), ("keys", Keys), ("requests", Requests), ("load", Load)]
            }
            Subject::Slots => &[
                ("bytes", Bytes),
                ("keys", Keys),
                ("requests", Requests),
                ("reads", Reads),
                ("writes", Writes),
                ("traffic", Traffic),
                ("cpu", Cpu),
                ("load", Load),
            ],
        }
    }
}
