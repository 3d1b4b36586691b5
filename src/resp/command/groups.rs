//! The group that a command is listed in, and its ACL categories.

use bitflags::bitflags;

use super::CommandSpec;
use super::flags::Flags;

/// A command's group, as COMMAND DOCS gives it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Bitmap,
    Cluster,
    Connection,
    Generic,
    Geo,
    Hash,
    HyperLogLog,
    List,
    PubSub,
    Scripting,
    Server,
    Set,
    Stream,
    SortedSet,
    String,
    Transactions,
}

bitflags! {
    /// A set of ACL categories, such as `@read`.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Group {
    /// Returns the group's name in COMMAND DOCS.
    pub fn name(self) -> &'static str {
        match self {
            Group::Bitmap => "bitmap",
            Group::Cluster => "cluster",
            Group::Connection => "connection",
            Group::Generic => "generic",
            Group::Geo => "geo",
            Group::Hash => "hash",
            Group::HyperLogLog => "hyperloglog",
            Group::List => "list",
            Group::PubSub => "pubsub",
            Group::Scripting => "scripting",
            Group::Server => "server",
            Group::Set => "set",
            Group::Stream => "stream",
            Group::SortedSet => "sorted-set",
            Group::String => "string",
            Group::Transactions => "transactions",
        }
    }

    /// Returns the ACL category that the group's commands share, if there is one.
    fn category(self) -> Categories {
        match self {
            Group::Bitmap => Categories::BITMAP,
            Group::Connection => Categories::CONNECTION,
            Group::Generic => Categories::KEYSPACE,
            Group::Geo => Categories::GEO,
            Group::Hash => Categories::HASH,
            Group::HyperLogLog => Categories::HYPERLOGLOG,
            Group::List => Categories::LIST,
            Group::Scripting => Categories::SCRIPTING,
            Group::Set => Categories::SET,
            Group::Stream => Categories::STREAM,
            Group::SortedSet => Categories::SORTEDSET,
            Group::String => Categories::STRING,
            Group::Transactions => Categories::TRANSACTION,
            Group::Cluster | Group::PubSub | Group::Server => Categories::empty(),
        }
    }
}

impl CommandSpec {
    /// Returns the command's ACL categories: those declared, and those that follow from its flags
    /// and its group.
    pub fn all_categories(&self) -> Categories {
        if self.flags.contains(Flags::INTERNAL) {
            return Categories::ADMIN | Categories::SLOW | Categories::DANGEROUS;
        }
        let implied = [
            (Flags::WRITE, Categories::WRITE),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
        ];
        let mut all = self.categories;
        for (flag, categories) in implied {
            if self.flags.contains(flag) {
                all |= categories;
            }
        }
        // Redis gives the group's category neither to containers nor to SORT, which declares its
        // types.
        if self.subcommands.is_empty() && !self.categories.contains(Categories::LIST) {
            all |= self.group.category();
        }
        if self.flags.contains(Flags::READONLY) && self.group != Group::Scripting {
            all |= Categories::READ;
        }
        all | if self.flags.contains(Flags::FAST) { Categories::FAST } else { Categories::SLOW }
    }
}
