//! The numbers of databases, as SELECT takes them.

use std::fmt;

/// A database. All databases share the slots, so a slot moves with its keys in each of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Database(u16);

impl Database {
    /// The most databases that `cluster-databases` may allow.
    pub const MAX_COUNT: usize = 1024;
    /// The database that a connection starts in.
    pub const ZERO: Database = Database(0);

    /// Returns the database with this number, or `None` if no node could have it.
    pub fn new(number: impl TryInto<u16>) -> Option<Database> {
        Database::among(Database::MAX_COUNT, number)
    }

    /// Returns the database with this number, or `None` if it is not among the first `count`.
    pub fn among(count: usize, number: impl TryInto<u16>) -> Option<Database> {
        number.try_into().ok().filter(|&number| usize::from(number) < count).map(Database)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
