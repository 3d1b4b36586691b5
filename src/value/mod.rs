//! What keys hold, and the chunked table that holds the keys.
//!
//! Everything here clones in bounded time and copies on write, so a clone is a frozen view.

mod entry;
mod hashing;
mod string;
mod table;

pub use entry::Payload;
pub use hashing::hash_key;
pub use table::{CURSOR_BITS, Found, Vacant};

use crate::text::Pages;

/// A key with its value. A string of up to a page lies in the entry itself.
pub type Entry = entry::Entry<Value>;
pub type KeyTable = table::Table<Value>;

/// A value that is more than a few plain bytes.
#[derive(Clone)]
pub enum Value {
    LargeString(Pages),
}

impl entry::Object for Value {
    fn heap_bytes(&self) -> usize {
        match self {
            Value::LargeString(pages) => pages.len(),
        }
    }
}

impl Entry {
    /// The name that TYPE gives.
    pub fn type_name(&self) -> &'static str {
        match self.payload() {
            Payload::Bytes(_) | Payload::Object(Value::LargeString(_)) => "string",
        }
    }
}
