//! Redis's RDB encoding of values, as in DUMP payloads and in snapshots. This module opens no
//! files.
//!
//! `write.rs` and `read.rs` have the encoder and the decoder, and the file of each data type adds
//! its methods to both. `payload.rs` and `file/` put values into their two containers.

pub mod as_commands;
mod check;
mod estimate;
mod file;
mod foreign;
mod format;
mod hash;
mod list;
mod lzf;
mod packed;
mod payload;
mod peer_import;
mod read;
mod set;
mod sorted_set;
mod source;
mod stream;
mod stream_extras;
mod write;

use crc_fast::{CrcAlgorithm, Digest};

pub use check::DuplicateCheck;
pub use file::{FileReader, FileWriter, PayloadWriter, Record};
pub use foreign::{Foreign, Refusal};
pub use format::{Family, Format, Needs};
pub use payload::{
    dump, dump_as, dump_in_pages, dump_libraries, estimate_libraries, estimate_value, is_portable,
    restore, restore_from, restore_libraries, value_bytes,
};
pub use peer_import::PeerImport;
pub use read::{DecompressionLimit, RdbError, Reserve};
pub use source::Source;
pub use stream::{consumer_times, set_consumer_times};

fn start_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

/// The RDB types. A value starts with one, which gives its data type and its encoding. Those
/// from 22 on mean different things in each [`Family`].
mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const LIST_QUICKLIST: u8 = 14;
    pub const LIST_QUICKLIST_2: u8 = 18;
    pub const SET: u8 = 2;
    pub const SET_INTSET: u8 = 11;
    pub const SET_LISTPACK: u8 = 20;
    pub const HASH: u8 = 4;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const HASH_LISTPACK: u8 = 16;
    /// Only Valkey has this one.
    pub const VALKEY_HASH_WITH_DEADLINES: u8 = 22;
    /// Only Redis has these four. The first two are from the release candidates of 7.4.
    pub const HASH_WITH_DEADLINES_RC: u8 = 22;
    pub const HASH_LISTPACK_WITH_DEADLINES_RC: u8 = 23;
    pub const HASH_WITH_DEADLINES: u8 = 24;
    pub const HASH_LISTPACK_WITH_DEADLINES: u8 = 25;
    pub const STREAM: u8 = 15;
    pub const STREAM_WITH_COUNTERS: u8 = 19;
    pub const STREAM_WITH_ACTIVITY: u8 = 21;
    /// Only Redis has these two.
    pub const STREAM_WITH_IDEMPOTENCY: u8 = 26;
    pub const STREAM_WITH_NACKS: u8 = 27;
    pub const ZSET: u8 = 3;
    pub const ZSET_2: u8 = 5;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const MODULE: u8 = 7;
    /// Only Redis has this one.
    pub const ARRAY: u8 = 28;
    /// In Redis, this starts what modules have attached to a key. The value's own type follows that.
    pub const KEY_METADATA: u8 = 243;
    pub const FUNCTION: u8 = 245;
}

/// The first byte of a length. The last four start an encoded string, which has no plain length.
mod length {
    pub const BITS_14: u8 = 0x40;
    pub const BITS_32: u8 = 0x80;
    pub const BITS_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}
