//! Redis's RDB encoding of values, as in DUMP payloads and in snapshots. This module opens no
//! files.
//!
//! `write.rs` and `read.rs` have the encoder and the decoder, and the file of each data type adds
//! its methods to both. `payload.rs` and `file/` put values into their two containers.

pub mod as_commands;
mod check;
mod estimate;
mod file;
mod hash;
mod list;
mod lzf;
mod packed;
mod payload;
mod read;
mod set;
mod sorted_set;
mod source;
mod stream;
mod write;

use crc_fast::{CrcAlgorithm, Digest};

pub use check::DuplicateCheck;
pub use file::{FileReader, FileWriter, Record};
pub use payload::{
    dump, dump_in_pages, dump_libraries, estimate_libraries, estimate_value, is_portable, restore,
    restore_from, restore_libraries, value_bytes,
};
pub use read::{DecompressionLimit, RdbError, Reserve};
pub use source::Source;
pub use stream::{consumer_times, set_consumer_times};

/// The RDB version that is written. It is the newest that Redis 7.0, Redis 8 and Valkey all load.
const WRITTEN_VERSION: u16 = 10;

fn start_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

/// Returns whether a payload of this RDB version can be read. Valkey's own numbering starts at 80.
fn is_readable(version: u16) -> bool {
    version <= 12 || version == 80
}

/// The RDB types. A value starts with one, which gives its data type and its encoding.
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
    pub const STREAM: u8 = 15;
    pub const STREAM_WITH_COUNTERS: u8 = 19;
    pub const STREAM_WITH_ACTIVITY: u8 = 21;
    pub const ZSET: u8 = 3;
    pub const ZSET_2: u8 = 5;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const ZSET_LISTPACK: u8 = 17;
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
