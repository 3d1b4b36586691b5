//! Whole snapshots: `| magic and version: 9 bytes | record... | END | CRC-64: 8 bytes |`.
//!
//! A record starts with an opcode, or with a value's RDB type, which the key and the value follow.

mod from_payloads;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use from_payloads::PayloadWriter;
pub use read::{FileReader, Record};
pub use write::FileWriter;

/// The name of an AUX field with the consumers' active times for the next key, which is a stream.
/// RDB version 10 has no place for them. Redis and Valkey ignore the field.
const ACTIVE_TIMES: &[u8] = b"evenkeel-active-times";
/// The name of an AUX field with the [extras](super::stream_extras) of the next key, which is a
/// stream.
const STREAM_EXTRAS: &[u8] = b"evenkeel-stream-extras";
/// The name of an AUX field with a [move](super::PeerImport) that a replica was following.
const PEER_IMPORT: &[u8] = b"evenkeel-peer-import";

/// The name of the AUX field in which Redis has its current whole-slot move.
const SLOT_MOVE_TASK: &[u8] = b"cluster-asm-task";

/// The first bytes of the records that are not keys.
mod opcode {
    /// Opcodes count down from 255, and RDB types up from 0. An unknown code from here on is taken
    /// for an opcode.
    pub const LOWEST: u8 = 128;
    /// Only Valkey has this one.
    pub const SLOT_IMPORT: u8 = 243;
    /// Only Redis has this one.
    pub const KEY_METADATA: u8 = crate::rdb::kind::KEY_METADATA;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = crate::rdb::kind::FUNCTION;
    pub const EARLY_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const SIZES: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const DATABASE: u8 = 254;
    pub const END: u8 = 255;
}
