//! The group that a command is listed in, and the ACL categories that it has.

use bitflags::bitflags;

use super::CommandSpec;
use super::flags::Flags;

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
    /// Its name, and the ACL category that its commands share.
    pub fn describe(self) -> (&'static str, Categories) {
        match self {
            Group::Bitmap => ("bitmap", Categories::BITMAP),
            Group::Cluster => ("cluster", Categories::empty()),
            Group::Connection => ("connection", Categories::CONNECTION),
            Group::Generic => ("generic", Categories::KEYSPACE),
            Group::Geo => ("geo", Categories::GEO),
            Group::Hash => ("hash", Categories::HASH),
            Group::HyperLogLog => ("hyperloglog", Categories::HYPERLOGLOG),
            Group::PubSub => ("pubsub", Categories::empty()),
            Group::Scripting => ("scripting", Categories::SCRIPTING),
            Group::List => ("list", Categories::LIST),
            Group::Set => ("set", Categories::SET),
            Group::Server => ("server", Categories::empty()),
            Group::Stream => ("stream", Categories::STREAM),
            Group::SortedSet => ("sorted-set", Categories::SORTEDSET),
            Group::String => ("string", Categories::STRING),
            Group::Transactions => ("transactions", Categories::TRANSACTION),
        }
    }
}

impl CommandSpec {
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
        let implied = implied.into_iter().filter(|(flag, _)| self.flags.contains(*flag));
        let mut all =
            implied.map(|(_, category)| category).collect::<Categories>() | self.categories;
        // Redis leaves containers out of their group's category, and SORT, which names its types.
        if self.subcommands.is_empty() && !self.categories.contains(Categories::LIST) {
            all |= self.group.describe().1;
        }
        if self.flags.contains(Flags::READONLY) && self.group != Group::Scripting {
            all |= Categories::READ;
        }
        all | if self.flags.contains(Flags::FAST) { Categories::FAST } else { Categories::SLOW }
    }
}
