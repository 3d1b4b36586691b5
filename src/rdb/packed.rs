//! Decodes the encodings that pack a collection into one string, an item at a time.
//!
//! Each function returns `None` if the string is corrupt, or as soon as `visit` returns `None`.

use crate::value::{Item, Listpack, signed_little_endian};

/// A callback for each item, which returns `None` to stop.
pub type Visit<'v, 'a> = &'v mut dyn FnMut(Item<'a>) -> Option<()>;
/// One of this module's decoders.
pub type Unpack = for<'a> fn(&'a [u8], Visit<'_, 'a>) -> Option<()>;

pub fn listpack<'a>(bytes: &'a [u8], visit: Visit<'_, 'a>) -> Option<()> {
    Listpack::read(bytes)?.try_for_each(visit)
}

/// Decodes an intset: `| width: u32 | count: u32 | integer... |`.
pub fn intset<'a>(bytes: &'a [u8], visit: Visit<'_, 'a>) -> Option<()> {
    let (header, body) = bytes.split_at_checked(8)?;
    let [width, count] = [&header[..4], &header[4..]].map(signed_little_endian);
    if !matches!(width, 2 | 4 | 8) || width * count != body.len() as i64 {
        return None;
    }
    for integer in body.chunks(width as usize) {
        visit(Item::Int(signed_little_endian(integer)))?;
    }
    Some(())
}

/// Decodes a ziplist: `| total bytes: u32 | offset of the last entry: u32 | count: u16 | entry... |
/// 0xff |`. An entry is `| size of the previous entry | encoding | data |`.
pub fn ziplist<'a>(bytes: &'a [u8], visit: Visit<'_, 'a>) -> Option<()> {
    let (header, [body @ .., 0xff]) = bytes.split_first_chunk::<10>()? else { return None };
    let mut rest = body;
    let mut seen = 0;
    while let Some(&previous_size) = rest.split_off_first() {
        if previous_size == 254 {
            // The size is in the next four bytes.
            rest.split_off(..4)?;
        }
        seen += 1;
        visit(ziplist_item(&mut rest)?)?;
    }
    let total = u32::from_le_bytes(*header.first_chunk()?);
    let count = u16::from_le_bytes(*header.last_chunk()?);
    let is_valid =
        total as usize == bytes.len() && (usize::from(count) == seen || count == u16::MAX);
    is_valid.then_some(())
}

/// Takes the encoding and the data of a ziplist's entry from `rest`.
fn ziplist_item<'a>(rest: &mut &'a [u8]) -> Option<Item<'a>> {
    let encoding = *rest.split_off_first()?;
    let width = match encoding {
        ..0xc0 => {
            // A string's length is big-endian, and starts in the low six bits of the encoding.
            let more_bytes = [0, 1, 4][usize::from(encoding >> 6)];
            let mut len = usize::from(encoding & 0x3f);
            for &byte in rest.split_off(..more_bytes)? {
                len = len << 8 | usize::from(byte);
            }
            return Some(Item::Bytes(rest.split_off(..len)?));
        }
        0xf1..=0xfd => return Some(Item::Int(i64::from(encoding - 0xf1))),
        0xfe => 1,
        0xc0 => 2,
        0xf0 => 3,
        0xd0 => 4,
        0xe0 => 8,
        _ => return None,
    };
    Some(Item::Int(signed_little_endian(rest.split_off(..width)?)))
}

/// Decodes a zipmap:
/// `| count: u8 | (length, field, length, unused: u8, value, unused bytes)... | 0xff |`
pub fn zipmap<'a>(bytes: &'a [u8], visit: Visit<'_, 'a>) -> Option<()> {
    let [_, body @ .., 0xff] = bytes else { return None };
    let mut rest = body;
    let mut seen = 0;
    while let Some(&first) = rest.split_off_first() {
        let len = match first {
            254 => u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?) as usize,
            short => usize::from(short),
        };
        let unused = if seen % 2 == 1 { *rest.split_off_first()? } else { 0 };
        seen += 1;
        visit(Item::Bytes(rest.split_off(..len)?))?;
        rest.split_off(..usize::from(unused))?;
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn items<'a>(
        unpack: fn(&'a [u8], Visit<'_, 'a>) -> Option<()>,
        bytes: &'a [u8],
    ) -> Option<Vec<Item<'a>>> {
        let mut items = Vec::new();
        unpack(bytes, &mut |item| {
            items.push(item);
            Some(())
        })?;
        Some(items)
    }

    #[test]
    fn old_encodings_give_their_items() {
        let packed = b"\x16\0\0\0\x10\0\0\0\x03\0\0\x02ab\x04\xf6\x02\xf0\xff\xff\xff\xff";
        assert_eq!(
            items(ziplist, packed).unwrap(),
            [Item::Bytes(b"ab"), Item::Int(5), Item::Int(-1)]
        );
        assert_eq!(items(ziplist, &packed[1..]), None);
        assert_eq!(
            items(zipmap, b"\x01\x01f\x02\x01ab_\xff").unwrap(),
            [Item::Bytes(b"f"), Item::Bytes(b"ab")]
        );
        assert_eq!(items(zipmap, b"\x01\x09f\xff"), None);
    }
}
