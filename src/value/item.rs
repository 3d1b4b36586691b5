//! One element of a collection.

use std::ops::Deref;

use crate::util::number::parse_integer;

/// A byte string, borrowed or else held as the integer that it spells.
#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

/// An item's bytes, without an allocation.
pub enum ItemBytes<'a> {
    Digits { buffer: [u8; 20], len: u8 },
    Borrowed(&'a [u8]),
}

impl<'a> Item<'a> {
    /// The form that a listpack stores. Comparing two items of that form is fastest.
    #[inline]
    pub fn packed(bytes: &'a [u8]) -> Item<'a> {
        parse_integer(bytes).map_or(Item::Bytes(bytes), Item::Int)
    }

    #[inline]
    pub fn bytes(self) -> ItemBytes<'a> {
        match self {
            Item::Bytes(bytes) => ItemBytes::Borrowed(bytes),
            Item::Int(number) => {
                let (mut buffer, mut formatter) = ([0; 20], itoa::Buffer::new());
                let digits = formatter.format(number).as_bytes();
                buffer[..digits.len()].copy_from_slice(digits);
                ItemBytes::Digits { buffer, len: digits.len() as u8 }
            }
        }
    }

    #[inline]
    pub fn integer(self) -> Option<i64> {
        match self {
            Item::Int(number) => Some(number),
            Item::Bytes(bytes) => parse_integer(bytes),
        }
    }
}

impl PartialEq for Item<'_> {
    #[inline]
    fn eq(&self, other: &Item<'_>) -> bool {
        match (*self, *other) {
            // Names mostly differ at their ends, and that spares a call.
            (Item::Bytes(own), Item::Bytes(other)) => own.last() == other.last() && own == other,
            (Item::Int(number), item) | (item, Item::Int(number)) => item.integer() == Some(number),
        }
    }
}

impl Deref for ItemBytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            ItemBytes::Digits { buffer, len } => &buffer[..usize::from(*len)],
            ItemBytes::Borrowed(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for ItemBytes<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
