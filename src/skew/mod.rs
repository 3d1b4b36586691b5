//! Sees what is heavy, says why, and plans how to level it. Does no IO and reads no clock.
//!
//! ```text
//! requests -> sampler -> window --.
//! write door -> big_keys ---------+-> rows -> history
//! frozen views -> tags -----------'     '---> diagnosis
//! weights of all primaries -> plan <- policy
//! ```

pub mod diagnosis;
mod history;
pub mod plan;
pub mod policy;
mod row;
mod sampler;
mod tags;
mod weights;
mod window;

pub use history::History;
pub use row::{Measure, Row, Subject, rank};
pub use sampler::{Lane, Request, Sampler};
pub use tags::size_tags;
pub use weights::Weights;
pub use window::{CopyReads, FRAME, WINDOW, Window};
