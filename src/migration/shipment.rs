//! The keys that MIGRATE sends, and what came of that.

use std::time::Duration;

use crate::store::Closed;
use crate::value::Entry;

pub struct Shipment {
    pub target: Target,
    pub entries: Vec<Entry>,
    pub replace: bool,
    /// For each wait on the target, not for the whole.
    pub timeout: Duration,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Target {
    pub host: String,
    pub port: u16,
    pub database: i64,
    /// The arguments of AUTH, if any.
    pub credentials: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Delivery {
    /// The numbers of the entries that the target has stored.
    pub stored: Vec<usize>,
    /// The code and text of the first failure.
    pub failure: Option<(&'static str, String)>,
    /// It is there if a connection failed after keys were sent, so that the target may have more of
    /// them than `stored` says.
    pub closed: Option<Closed>,
}
