//! The input and the result of sending keys for MIGRATE.

use std::time::Duration;

use crate::rdb::Family;
use crate::slot::Database;
use crate::store::ConnectionClosed;
use crate::value::Entry;

/// The keys that one MIGRATE sends, with its options.
pub struct MigrateRequest {
    pub target: MigrateTarget,
    pub entries: Vec<Entry>,
    /// The database that they are in here.
    pub database: Database,
    pub replace: bool,
    /// The family of the payloads for a target that does not tell which server it runs.
    pub default_family: Family,
    /// The limit on each wait for the target, not on the whole command.
    pub timeout: Duration,
}

/// The server that MIGRATE sends to. A cached connection is reused only for an equal target.
#[derive(Clone, PartialEq, Eq)]
pub struct MigrateTarget {
    pub host: String,
    pub port: u16,
    pub database: i64,
    /// The arguments of AUTH, if any.
    pub credentials: Vec<Vec<u8>>,
}

/// The result of sending the keys.
#[derive(Default)]
pub struct MigrateOutcome {
    /// The indexes of the entries that the target has stored.
    pub stored: Vec<usize>,
    /// The code and text of the first failure.
    pub failure: Option<(&'static str, String)>,
    /// A wait for the target to close a connection that failed after keys were sent. If there is
    /// one, the target may have more keys than `stored` says.
    pub closed: Option<ConnectionClosed>,
}
