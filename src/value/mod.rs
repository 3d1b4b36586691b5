//! The data types (strings, hashes, lists, sets, sorted sets and streams), and the hash table that
//! holds the keys.
//!
//! Everything here clones in bounded time and copies on write, so a clone is a frozen view. A large
//! value is freed by the lazyfree thread, whichever owner drops it last.

pub mod bitmap;
mod buffer;
mod builder;
mod changes;
mod defrag;
mod digest;
mod entry;
mod hash;
mod hashing;
pub mod hyperloglog;
mod item;
mod list;
mod listpack;
mod prefetch;
mod set;
mod sorted_set;
pub mod stream;
mod string;
mod table;
mod usage;

use crate::util::paged_bytes::Pages;
use crate::util::time::UnixMillis;
pub use builder::CollectionBuilder;
pub use changes::{Changes, Content, DiffBudget, Elements};
pub use defrag::DefragCursor;
pub use digest::Digest;
pub use entry::Payload;
pub use hash::Hash;
pub use hashing::hash_key;
pub use item::{Item, ItemBytes};
pub use list::List;
pub use listpack::{Listpack, signed_little_endian};
pub use set::Set;
pub use sorted_set::{Boundary, Scored, SortedSet};
pub use stream::Stream;
pub use table::{CURSOR_BITS, Found, Vacant};
pub use usage::KeyUsage;

/// A key with its deadline and value. A string of up to a page is stored in the entry itself.
pub type Entry = entry::Entry<Value>;
/// The hash table of one slot's keys.
pub type KeyTable = table::Table<Value>;

/// A data type that holds elements: any type but a string.
pub trait Collection: Default + Clone + Into<Value> + Send + Sync + 'static {
    /// The name that TYPE replies with.
    const NAME: &str;

    /// Returns the collection in `value`, or `None` if it has another type.
    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
    /// Returns whether its key must be deleted because it is empty. A stream's key never is.
    fn should_delete(&self) -> bool;
    fn memory_bytes(&self) -> usize;
}

/// Defines [`Value`], and implements [`Collection`] for each type. A line gives the type, its name,
/// the function for its length, and whether its key outlives its last element. Each type must have
/// a method `heap_bytes`.
macro_rules! collections {
    ($($type:ident: $name:literal, $len:expr, $may_be_empty:literal;)+) => {
        /// A value that is not stored as plain bytes in its entry: a large string or a collection.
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
                    Value::LargeString(pages) => pages.heap_bytes(),
                    $(Value::$type(collection) => collection.heap_bytes(),)+
                }
            }

            #[inline]
            fn earliest_deadline(&self) -> Option<UnixMillis> {
                match self {
                    Value::Hash(hash) => hash.earliest_deadline(),
                    Value::Stream(stream) => stream.idempotency()?.earliest_deadline(),
                    _ => None,
                }
            }

            fn is_expired(&self, now: UnixMillis) -> bool {
                Hash::of(self).is_some_and(|hash| hash.count_expired(now) == hash.len())
            }
        }

        impl Entry {
            /// Returns the name that TYPE replies with.
            pub fn type_name(&self) -> &'static str {
                match self.payload() {
                    Payload::Bytes(_) | Payload::Object(Value::LargeString(_)) => "string",
                    $(Payload::Object(Value::$type(_)) => $name,)+
                }
            }

            /// Returns the number of elements in the value, which is 0 for a string.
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
            fn should_delete(&self) -> bool {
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

// Every collection's entry has space for the largest variant, so keep that small.
const _: () = assert!(size_of::<Value>() <= 24);

impl Entry {
    /// Returns whether the value is a hash in which some field has a deadline. The other elements
    /// that have one are a stream's records of idempotent XADDs.
    #[inline]
    pub fn has_field_deadlines(&self) -> bool {
        self.has_element_deadlines() && self.collection::<Hash>().is_some()
    }

    /// Returns the value as a `T`, or `None` if it has another type.
    #[inline]
    pub fn collection<T: Collection>(&self) -> Option<&T> {
        match self.payload() {
            Payload::Object(value) => T::of(value),
            Payload::Bytes(_) => None,
        }
    }
}
