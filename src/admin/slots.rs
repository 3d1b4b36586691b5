//! Sets of slots as people write them, `300,1000-2000`, and as JSON, `[[300,300],[1000,2000]]`.

use std::ops::RangeInclusive;

use serde::{Serialize, Serializer};

use crate::slot::{Slot, SlotSet};

/// Parses slots and ranges with commas between them. The error is a message for the user.
pub fn parse(text: &str) -> Result<SlotSet, String> {
    let ranges: Result<Vec<_>, _> = text.split(',').map(str::trim).map(parse_range).collect();
    Ok(collect(&ranges?))
}

fn parse_range(text: &str) -> Result<RangeInclusive<Slot>, String> {
    let slot = |number: &str| {
        let slot = number.parse::<u16>().ok().and_then(Slot::new);
        slot.ok_or_else(|| format!("'{text}' is not a slot or a range of slots from 0 to 16383"))
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = slot(first)?..=slot(last)?;
    if range.is_empty() { Err(format!("the range {text} runs backwards")) } else { Ok(range) }
}

/// Returns the set of all slots in the ranges.
pub fn collect(ranges: &[RangeInclusive<Slot>]) -> SlotSet {
    ranges.iter().flat_map(|range| range.start().through(*range.end())).collect()
}

/// Formats every range, in the form that [`parse`] reads.
pub fn format_slots(slots: &SlotSet) -> String {
    format_ranges(slots).collect::<Vec<_>>().join(",")
}

/// Formats only the first few ranges, for a table or a sentence.
pub fn format_slots_briefly(slots: &SlotSet) -> String {
    const SHOWN: usize = 4;
    let start = format_ranges(slots).take(SHOWN).collect::<Vec<_>>().join(",");
    match slots.ranges().count().saturating_sub(SHOWN) {
        0 => start,
        more => format!("{start} (+{more} more)"),
    }
}

/// Returns a phrase such as `slot 300` or `slots 1-5`.
pub fn describe_slots(slots: &SlotSet) -> String {
    format!("slot{} {}", if slots.len() == 1 { "" } else { "s" }, format_slots_briefly(slots))
}

fn format_ranges(slots: &SlotSet) -> impl Iterator<Item = String> {
    slots.ranges().map(|range| match range.into_inner() {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    })
}

impl Serialize for SlotSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.ranges().map(|run| [run.start().index(), run.end().index()]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_merged_and_bad_ones_are_named() {
        assert_eq!(
            format_slots(&parse("1000-2000, 300,1500-2001,16383").unwrap()),
            "300,1000-2001,16383"
        );
        assert_eq!(describe_slots(&parse("1,3,5,7,9,11").unwrap()), "slots 1,3,5,7 (+2 more)");
        for bad in ["", "16384", "-1", "1-", "1-2-3", "x", "9-8", "99999999999"] {
            assert!(parse(&format!("1,{bad}")).unwrap_err().contains(bad));
        }
    }
}
