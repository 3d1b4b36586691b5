//! Parsing and reply code that the handlers of several command families share.

mod arguments;
mod blocking;
pub mod elements;
pub mod large_replies;
pub mod operands;
mod payloads;
pub mod propagate;
pub mod scan;

pub use self::arguments::{ExpireFormat, MultiPop, NOT_POSITIVE, index_range};
pub use self::blocking::{choose_key, deadline_after, deadline_in_millis, deadline_in_seconds};
pub use self::payloads::reserve_for_payload;
