//! What keys hold, and the chunked table that holds the keys.
//!
//! Everything here clones in bounded time and copies on write, so a clone is a frozen view. Whatever
//! is large is freed in the background, whoever drops it last.

pub mod bitmap;
mod buffer;
mod changes;
mod digest;
mod entry;
mod hash;
mod hashing;
pub mod hyperloglog;
mod item;
mod list;
mod listpack;
mod members;
mod prefetch;
mod relocation;
mod set;
mod sorted_set;
pub mod stream;
mod string;
mod table;
mod usage;

use crate::util::paged_bytes::Pages;
pub use changes::{Changes, Content, Elements};
pub use digest::Digest;
pub use entry::Payload;
pub use hash::Hash;
pub use hashing::hash_key;
pub use item::Item;
pub use list::List;
pub use listpack::{Listpack, signed_little_endian};
pub use members::Members;
pub use set::Set;
pub use sorted_set::{Boundary, Scored, SortedSet};
pub use stream::Stream;
pub use table::{CURSOR_BITS, Found, Vacant};
pub use usage::Usage;

/// A key with its value. A string of up to a page lies in the entry itself.
pub type Entry = entry::Entry<Value>;
pub type KeyTable = table::Table<Value>;

/// One of the types of value that hold elements.
pub trait Collection: Default + Clone + Into<Value> + Send + Sync + 'static {
    /// The name that TYPE gives.
    const NAME: &str;

    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
    /// Whether its key should cease to exist.
    fn is_spent(&self) -> bool;
    fn memory_bytes(&self) -> usize;
}

/// Each type has `heap_bytes`. It is listed with its name, its length, and whether it outlives its
/// last element.
macro_rules! collections {
    ($($type:ident: $name:literal, $len:expr, $may_be_empty:literal;)+) => {
        /// A value that is more than a few plain bytes.
        #[derive(Clone)]
        pub enum Value {
            LargeString(Pages),
            $($type($type),)+
        }

        impl entry::Object for Value {
            const HAS_USAGE: bool = true;

            #[inline]
            fn heap_bytes(&self) -> usize {
                match self {
                    Value::LargeString(pages) => pages.len(),
                    $(Value::$type(collection) => collection.heap_bytes(),)+
                }
            }
        }

        impl Entry {
            /// The name that TYPE gives.
            pub fn type_name(&self) -> &'static str {
                match self.payload() {
                    Payload::Bytes(_) | Payload::Object(Value::LargeString(_)) => "string",
                    $(Payload::Object(Value::$type(_)) => $name,)+
                }
            }

            /// A string has none.
            #[inline]
            pub fn elements(&self) -> usize {
                match self.payload() {
                    Payload::Bytes(_) | Payload::Object(Value::LargeString(_)) => 0,
                    $(Payload::Object(Value::$type(collection)) => ($len)(collection),)+
                }
            }
        }

        $(impl From<$type> for Value {
            fn from(collection: $type) -> Value {
                Value::$type(collection)
            }
        }

        impl Collection for $type {
            const NAME: &str = $name;

            #[inline]
            fn of(value: &Value) -> Option<&$type> {
                if let Value::$type(collection) = value { Some(collection) } else { None }
            }

            #[inline]
            fn of_mut(value: &mut Value) -> Option<&mut $type> {
                if let Value::$type(collection) = value { Some(collection) } else { None }
            }

            #[inline]
            fn is_spent(&self) -> bool {
                !$may_be_empty && ($len)(self) == 0
            }

            #[inline]
            fn memory_bytes(&self) -> usize {
                self.heap_bytes()
            }
        })+
    };
}

collections! {
    Hash: "hash", Hash::len, false;
    List: "list", List::len, false;
    Set: "set", Set::len, false;
    Stream: "stream", |stream: &Stream| stream.log().len(), true;
    SortedSet: "zset", SortedSet::len, false;
}

// Each key of these types pays for the largest.
const _: () = assert!(size_of::<Value>() <= 24);

impl Entry {
    /// `None` for a value of another type.
    #[inline]
    pub fn collection<T: Collection>(&self) -> Option<&T> {
        match self.payload() {
            Payload::Object(value) => T::of(value),
            Payload::Bytes(_) => None,
        }
    }
}
