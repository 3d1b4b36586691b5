//! What MIGRATE needs of the network, which commands do not know.

use std::time::Duration;

use crate::store::Closed;
use crate::value::Entry;

/// Carries keys to another server, for MIGRATE.
pub trait Courier: Send + Sync {
    /// Blocks until the target has answered for every key, or has failed to.
    fn deliver(&self, shipment: &Shipment) -> Delivery;
    fn cached_links(&self) -> usize;
    fn close_idle_links(&self);
}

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
