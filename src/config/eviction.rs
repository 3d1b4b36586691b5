//! The values of `maxmemory-policy`, which chooses the keys to evict.

use super::syntax::Names;

/// An eviction policy: which keys may be evicted, and in which order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    NoEviction,
    AllKeys(Victim),
    /// Only keys with a TTL may be evicted.
    Volatile(Victim),
}

/// Which key is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victim {
    LeastRecent,
    LeastRecentlyModified,
    LeastFrequent,
    Random,
    SoonestToExpire,
}

impl Policy {
    pub(super) const NAMES: Names<Self> = &[
        ("volatile-lru", Self::Volatile(Victim::LeastRecent)),
        ("volatile-lfu", Self::Volatile(Victim::LeastFrequent)),
        ("volatile-random", Self::Volatile(Victim::Random)),
        ("volatile-ttl", Self::Volatile(Victim::SoonestToExpire)),
        ("volatile-lrm", Self::Volatile(Victim::LeastRecentlyModified)),
        ("allkeys-lru", Self::AllKeys(Victim::LeastRecent)),
        ("allkeys-lfu", Self::AllKeys(Victim::LeastFrequent)),
        ("allkeys-random", Self::AllKeys(Victim::Random)),
        ("allkeys-lrm", Self::AllKeys(Victim::LeastRecentlyModified)),
        ("noeviction", Self::NoEviction),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, policy)| *policy == self).expect("all are named").0
    }

    pub fn victim(self) -> Option<Victim> {
        match self {
            Policy::NoEviction => None,
            Policy::AllKeys(victim) | Policy::Volatile(victim) => Some(victim),
        }
    }

    /// Returns whether this is an LFU policy.
    pub fn is_by_frequency(self) -> bool {
        self.victim() == Some(Victim::LeastFrequent)
    }

    pub fn is_volatile(self) -> bool {
        matches!(self, Policy::Volatile(_))
    }
}
