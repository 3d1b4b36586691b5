//! What the handlers of several families share.

mod arguments;
mod blocking;
pub mod elements;
pub mod large_replies;
pub mod operands;
pub mod outcome;
pub mod scan;

pub use self::arguments::{MultiPop, NOT_POSITIVE, TimeForm, index_range};
pub use self::blocking::{choose_key, deadline_after, deadline_in_millis, deadline_in_seconds};
