//! What differs between the types that can be split.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::net::RespValue;

/// The types of key that can be split.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyType {
    Hash,
    Set,
    Zset,
}

/// A hash's field with its value, a sorted set's member with its score, or a set's member with no
/// bytes.
pub type Element = (Bytes, Bytes);
/// A short stand-in for an element's value, by which changes are found.
pub type Digest = u64;

impl KeyType {
    /// Parses the reply of TYPE.
    pub fn parse(name: &str) -> Option<KeyType> {
        serde_json::from_value(name.into()).ok()
    }

    pub fn name(self) -> &'static str {
        self.choose(["hash", "set", "zset"])
    }

    pub fn get_command(self) -> &'static str {
        self.choose(["HGET", "SISMEMBER", "ZSCORE"])
    }

    pub fn scan_command(self) -> &'static str {
        self.choose(["HSCAN", "SSCAN", "ZSCAN"])
    }

    pub fn add_command(self) -> &'static str {
        self.choose(["HSET", "SADD", "ZADD"])
    }

    pub fn remove_command(self) -> &'static str {
        self.choose(["HDEL", "SREM", "ZREM"])
    }

    pub fn count_command(self) -> &'static str {
        self.choose(["HLEN", "SCARD", "ZCARD"])
    }

    /// Returns the word for one element.
    pub fn noun(self) -> &'static str {
        self.choose(["field", "member", "member"])
    }

    /// Picks from a word for a hash, one for a set and one for a sorted set.
    fn choose(self, words: [&'static str; 3]) -> &'static str {
        words[self as usize]
    }

    /// Reads a list as the scan command gives it.
    pub fn elements(self, items: &[RespValue]) -> Vec<Element> {
        match self {
            KeyType::Set => items.iter().map(|member| (member.bytes(), Bytes::new())).collect(),
            _ => {
                let (pairs, _) = items.as_chunks();
                pairs.iter().map(|[name, value]| (name.bytes(), value.bytes())).collect()
            }
        }
    }

    /// Returns an element's words in the order that the add command takes them.
    pub fn arguments(self, (name, value): Element) -> impl Iterator<Item = Bytes> {
        let (first, second) = match self {
            KeyType::Hash => (name, Some(value)),
            KeyType::Set => (name, None),
            KeyType::Zset => (value, Some(name)),
        };
        [first].into_iter().chain(second)
    }

    /// Returns a value's digest. A score is digested as a number, since servers and encodings write
    /// one score in several ways, and some drop the sign of zero.
    pub fn digest(self, value: &[u8]) -> Digest {
        let score = || str::from_utf8(value).ok()?.parse::<f64>().ok();
        if self == KeyType::Zset
            && let Some(score) = score()
        {
            return (score + 0.0).to_bits();
        }
        let sum = sha1_smol::Sha1::from(value).digest().bytes();
        Digest::from_le_bytes(*sum.first_chunk().expect("20 bytes"))
    }

    /// Formats a digest as `write.lua` compares it: as a score, or as the start of a SHA-1 in hex.
    pub fn fingerprint(self, digest: Digest) -> String {
        match self {
            KeyType::Zset => format!("{:e}", f64::from_bits(digest)),
            _ => format!("{:016x}", digest.swap_bytes()),
        }
    }
}
