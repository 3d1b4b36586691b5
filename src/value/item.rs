//! One element of a collection.

use std::ops::Deref;

use crate::util::number::parse_integer;

/// An element of a collection. It is a byte string, but one that is a decimal integer may be held
/// as that number.
#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

/// An item's bytes. An integer is formatted into an inline buffer, so nothing is allocated.
pub enum ItemBytes<'a> {
    Digits { buffer: [u8; 20], len: u8 },
    Borrowed(&'a [u8]),
}

impl<'a> Item<'a> {
    /// Converts `bytes` to the form that a listpack stores, in which items compare fastest.
    #[inline]
    pub fn packed(bytes: &'a [u8]) -> Item<'a> {
        parse_integer(bytes).map_or(Item::Bytes(bytes), Item::Int)
    }

    #[inline]
    pub fn bytes(self) -> ItemBytes<'a> {
        match self {
            Item::Bytes(bytes) => ItemBytes::Borrowed(bytes),
            Item::Int(number) => {
                let mut buffer = [0; 20];
                let mut formatter = itoa::Buffer::new();
                let digits = formatter.format(number).as_bytes();
                buffer[..digits.len()].copy_from_slice(digits);
                ItemBytes::Digits { buffer, len: digits.len() as u8 }
            }
        }
    }

    /// Returns the item as an integer, if it is one.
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
            // Names mostly differ in their last byte, so checking it first saves a `memcmp`.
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
