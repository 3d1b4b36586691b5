//! How long things take: the spread of a command's times, and the spikes of the whole process.

mod histogram;
mod spikes;

pub use histogram::{Bucket, Histogram};
pub use spikes::{Event, SPIKES, Series};
