//! The few settings that `value/` and `rdb/` need, as small structs that are passed by value.

use std::sync::LazyLock;

use super::{Policy, Settings};

/// The limits up to which a hash, a set or a sorted set is stored as a listpack.
#[derive(Clone, Copy)]
pub struct ListpackLimits {
    /// The most fields or members.
    pub max_entries: usize,
    /// The longest name, value or member.
    pub max_value_bytes: usize,
}

/// The limit on each listpack of a list.
#[derive(Clone, Copy)]
pub struct ListLimits {
    /// The setting `list-max-listpack-size`: a number of elements, or -1 to -5 for 4 KB to 64 KB.
    pub max_listpack_size: i32,
}

/// The limits up to which a set is stored as an intset or as a listpack.
#[derive(Clone, Copy)]
pub struct SetLimits {
    pub max_intset_entries: usize,
    pub listpack: ListpackLimits,
}

/// The limits on each node of a stream. Zero means no limit.
#[derive(Clone, Copy)]
pub struct StreamLimits {
    pub node_max_entries: usize,
    pub node_max_bytes: usize,
}

/// The limits for decoding a value of any type. A stream needs none, since it keeps its saved nodes.
#[derive(Clone, Copy)]
pub struct EncodingLimits {
    pub hash: ListpackLimits,
    pub list: ListLimits,
    pub set: SetLimits,
    pub sorted_set: ListpackLimits,
}

/// The settings for reading and writing a snapshot.
#[derive(Clone, Copy)]
pub struct RdbOptions {
    /// Whether the checksum is written and verified.
    pub checksum: bool,
    /// Whether strings are written with LZF compression.
    pub compression: bool,
    /// Decides whether keys are written with their idle times, their LFU counters or neither.
    pub maxmemory_policy: Policy,
    pub lfu_decay_minutes: u32,
    /// The number of databases. Keys in any further one are refused.
    pub databases: usize,
    /// Decides the encodings of the collections that are read.
    pub limits: EncodingLimits,
}

impl Settings {
    #[inline]
    pub fn hash_limits(&self) -> ListpackLimits {
        ListpackLimits {
            max_entries: self.hash_max_listpack_entries,
            max_value_bytes: self.hash_max_listpack_value,
        }
    }

    #[inline]
    pub fn list_limits(&self) -> ListLimits {
        ListLimits { max_listpack_size: self.list_max_listpack_size }
    }

    #[inline]
    pub fn set_limits(&self) -> SetLimits {
        SetLimits {
            max_intset_entries: self.set_max_intset_entries,
            listpack: ListpackLimits {
                max_entries: self.set_max_listpack_entries,
                max_value_bytes: self.set_max_listpack_value,
            },
        }
    }

    #[inline]
    pub fn sorted_set_limits(&self) -> ListpackLimits {
        ListpackLimits {
            max_entries: self.zset_max_listpack_entries,
            max_value_bytes: self.zset_max_listpack_value,
        }
    }

    #[inline]
    pub fn stream_limits(&self) -> StreamLimits {
        StreamLimits {
            node_max_entries: self.stream_node_max_entries,
            node_max_bytes: self.stream_node_max_bytes,
        }
    }

    pub fn encoding_limits(&self) -> EncodingLimits {
        EncodingLimits {
            hash: self.hash_limits(),
            list: self.list_limits(),
            set: self.set_limits(),
            sorted_set: self.sorted_set_limits(),
        }
    }

    pub fn rdb_options(&self) -> RdbOptions {
        RdbOptions {
            checksum: self.rdbchecksum,
            compression: self.rdbcompression,
            maxmemory_policy: self.maxmemory_policy,
            lfu_decay_minutes: self.lfu_decay_time,
            databases: self.cluster_databases,
            limits: self.encoding_limits(),
        }
    }

    /// Returns the length of the longest string that a client could send or build.
    pub fn max_string_bytes(&self) -> usize {
        self.proto_max_bulk_len.max(self.client_query_buffer_limit)
    }
}

impl Default for EncodingLimits {
    fn default() -> EncodingLimits {
        // Making the default settings parses each of them, which costs more than a small RESTORE.
        static LIMITS: LazyLock<EncodingLimits> =
            LazyLock::new(|| Settings::default().encoding_limits());
        *LIMITS
    }
}
