//! The packed encodings, read an item at a time. Each gives `None` at damage, or once `visit` does.

use crate::value::{Item, Listpack, signed_little_endian};

pub type Visit<'v, 'a> = &'v mut dyn FnMut(Item<'a>) -> Option<()>;
pub type Unpack = for<'a> fn(&'a [u8], Visit<'_, 'a>) -> Option<()>;

pub fn listpack<'a>(bytes: &'a [u8], visit: Visit<'_, 'a>) -> Option<()> {
    Listpack::read(bytes)?.try_for_each(visit)
}

/// `| width: u32 | count: u32 | integer... |`
pub fn intset<'a>(bytes: &'a [u8], visit: Visit<'_, 'a>) -> Option<()> {
    let (header, body) = bytes.split_at_checked(8)?;
    let [width, count] = [&header[..4], &header[4..]].map(signed_little_endian);
    let is_sound = matches!(width, 2 | 4 | 8) && width * count == body.len() as i64;
    is_sound
        .then(|| body.chunks(width as usize))?
        .map(signed_little_endian)
        .map(Item::Int)
        .try_for_each(visit)
}

/// `| total bytes: u32 | offset of the last entry: u32 | count: u16 | entry... | 0xff |`, where an
/// entry is `| the size of the one before | encoding | data |`.
pub fn ziplist<'a>(bytes: &'a [u8], visit: Visit<'_, 'a>) -> Option<()> {
    let (header, [body @ .., 0xff]) = bytes.split_first_chunk::<10>()? else { return None };
    let (mut rest, mut seen) = (body, 0);
    while let Some(&before) = rest.split_off_first() {
        rest.split_off(..if before == 254 { 4 } else { 0 })?;
        let encoding = *rest.split_off_first()?;
        let mut take = |len: usize| rest.split_off(..len);
        let big_endian = |high: u8, low: &[u8]| {
            low.iter().fold(usize::from(high), |sum, &byte| sum << 8 | usize::from(byte))
        };
        seen += 1;
        visit(match encoding {
            ..0xc0 => {
                let len = big_endian(encoding & 0x3f, take([0, 1, 4][usize::from(encoding >> 6)])?);
                Item::Bytes(take(len)?)
            }
            0xf1..=0xfd => Item::Int(i64::from(encoding - 0xf1)),
            _ => {
                let widths = [(0xfe, 1), (0xc0, 2), (0xf0, 3), (0xd0, 4), (0xe0, 8)];
                let (_, width) = widths.into_iter().find(|(known, _)| *known == encoding)?;
                Item::Int(signed_little_endian(take(width)?))
            }
        })?;
    }
    let (total, count) =
        (u32::from_le_bytes(*header.first_chunk()?), u16::from_le_bytes(*header.last_chunk()?));
    (total as usize == bytes.len() && (usize::from(count) == seen || count == u16::MAX))
        .then_some(())
}

/// `| count: u8 | (length, field, length, unused: u8, value, unused bytes)... | 0xff |`
pub fn zipmap<'a>(bytes: &'a [u8], visit: Visit<'_, 'a>) -> Option<()> {
    let [_, body @ .., 0xff] = bytes else { return None };
    let (mut rest, mut seen) = (body, 0);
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
