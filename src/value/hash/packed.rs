//! The listpack of a small hash.
//!
//! ```text
//! | name | value | name | value | ... | deadlines? |
//! ```
//!
//! The last item is there only if some field has a deadline, and so makes the count of items odd.
//! It has 8 bytes for each such field. Those fields come first, the earliest first, and the others
//! follow in the order in which they were added. That is the order in which Redis lists them.

use std::ops::Range;

use super::Field;
use crate::config::ListpackLimits;
use crate::util::time::UnixMillis;
use crate::value::item::{Item, ItemBytes};
use crate::value::listpack::Listpack;

const DEADLINE_BYTES: usize = size_of::<u64>();

/// Makes a listpack of fields with their deadlines. Returns `None` if one is too long, all together
/// are, or a name may be repeated.
pub fn try_build(
    mut fields: Vec<(Field, Option<UnixMillis>)>,
    limits: ListpackLimits,
) -> Option<Listpack> {
    fields.sort_by_key(|(_, deadline)| deadline.unwrap_or(UnixMillis::NEVER));
    let all: Vec<_> = fields.iter().filter_map(|(_, deadline)| *deadline).collect();
    let items = fields.iter().flat_map(|&((name, value), _)| [name, value]);
    let bytes = items.clone().map(Listpack::size_of).sum::<usize>() + all.len() * DEADLINE_BYTES;
    if bytes >= Listpack::MAX_BYTES
        || items.clone().any(|item| item.bytes().len() > limits.max_value_bytes)
    {
        return None;
    }
    let mut pack: Listpack = items.collect();
    if !pack.is_surely_distinct(2) {
        return None;
    }
    write_deadlines(&mut pack, &all);
    Some(pack)
}

#[inline]
pub fn has_deadlines(pack: &Listpack) -> bool {
    !pack.len().is_multiple_of(2)
}

/// Returns the deadlines of the first fields.
#[inline]
pub fn deadlines(pack: &Listpack) -> impl ExactSizeIterator<Item = UnixMillis> {
    let last = if has_deadlines(pack) { pack.iter().next_back() } else { None };
    let bytes = last.map_or(ItemBytes::Borrowed(&[]), Item::bytes);
    (0..bytes.len() / DEADLINE_BYTES)
        .map(move |number| UnixMillis(u64::from_le_bytes(bytes.as_chunks().0[number])))
}

/// Returns a field's number, counted from 0, and its value.
#[inline]
pub fn find<'a>(pack: &'a Listpack, name: &[u8]) -> Option<(usize, Item<'a>)> {
    // The deadlines may happen to equal the name, but no value follows them.
    let (index, mut rest) = pack.find(name, 2)?;
    Some((index / 2, rest.next()?))
}

/// Sets a field's value, and returns whether the field is new. Returns `None`, and changes nothing,
/// if the listpack would exceed the limits.
#[inline]
pub fn try_set(
    pack: &mut Listpack,
    name: &[u8],
    value: &[u8],
    limits: ListpackLimits,
) -> Option<bool> {
    let number = find(pack, name).map(|(number, _)| number);
    let len = pack.len() / 2;
    let fits = name.len().max(value.len()) <= limits.max_value_bytes
        && len + usize::from(number.is_none()) <= limits.max_entries
        && pack.as_bytes().len() + name.len() + value.len() < Listpack::MAX_BYTES;
    if !fits {
        return None;
    }
    match number {
        Some(number) => pack.splice(2 * number + 1..2 * number + 2, &[Item::Bytes(value)]),
        None => pack.splice(2 * len..2 * len, &[Item::Bytes(name), Item::Bytes(value)]),
    }
    Some(number.is_none())
}

/// Sets or removes the deadline of a field, if that exists, and moves the field to its new place.
/// Returns false, and changes nothing, if the listpack would grow too large.
pub fn try_set_deadline(pack: &mut Listpack, name: &[u8], deadline: Option<UnixMillis>) -> bool {
    let Some((number, value)) = find(pack, name) else { return true };
    let had_deadline = number < deadlines(pack).len();
    if deadline.is_none() && !had_deadline {
        return true;
    }
    if pack.as_bytes().len() + DEADLINE_BYTES >= Listpack::MAX_BYTES {
        return false;
    }
    let value = value.bytes().to_vec();
    let mut all: Vec<_> = deadlines(pack).collect();
    if had_deadline {
        all.remove(number);
    }
    pack.splice(2 * number..2 * number + 2, &[]);
    let new_number = match deadline {
        Some(deadline) => {
            let place = all.partition_point(|&other| other < deadline);
            all.insert(place, deadline);
            place
        }
        None => pack.len() / 2,
    };
    pack.splice(2 * new_number..2 * new_number, &[Item::Bytes(name), Item::Bytes(&value)]);
    write_deadlines(pack, &all);
    true
}

/// Removes the fields with these numbers.
pub fn remove(pack: &mut Listpack, numbers: Range<usize>) {
    let count = deadlines(pack).len();
    if numbers.start < count {
        let mut all: Vec<_> = deadlines(pack).collect();
        all.drain(numbers.start..numbers.end.min(count));
        write_deadlines(pack, &all);
    }
    pack.splice(2 * numbers.start..2 * numbers.end, &[]);
}

/// Adds, replaces or removes the last item, so that it has just these deadlines.
fn write_deadlines(pack: &mut Listpack, all: &[UnixMillis]) {
    let bytes: Vec<u8> = all.iter().flat_map(|deadline| deadline.0.to_le_bytes()).collect();
    let item: &[Item] = if all.is_empty() { &[] } else { &[Item::Bytes(&bytes)] };
    pack.splice(pack.len() / 2 * 2..pack.len(), item);
}
