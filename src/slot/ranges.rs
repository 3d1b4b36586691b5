//! Sets of slots in a compact form, for those that are kept in large numbers.

use std::ops::RangeInclusive;

use super::{Slot, SlotSet};

/// A set of slots, stored as its ranges. One range takes 6 bytes, and a [`SlotSet`] 2 KB.
#[derive(Clone)]
pub struct SlotRanges(Box<[RangeInclusive<Slot>]>);

impl From<&SlotSet> for SlotRanges {
    fn from(slots: &SlotSet) -> SlotRanges {
        SlotRanges(slots.ranges().collect())
    }
}

impl From<&SlotRanges> for SlotSet {
    fn from(ranges: &SlotRanges) -> SlotSet {
        let mut slots = SlotSet::default();
        for range in &ranges.0 {
            slots.insert_range(range.clone());
        }
        slots
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_survives_as_ranges() {
        for text in ["0-16383", "5-5", "0-63 65-127 129-700 16383-16383"] {
            let slots = SlotSet::parse(text, ' ').unwrap();
            assert_eq!(SlotSet::from(&SlotRanges::from(&slots)), slots);
        }
    }
}
