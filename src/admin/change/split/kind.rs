//! What differs between the types that can be split.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::net::RespValue;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Hash,
    Set,
    Zset,
}

/// A field with its value, or a member with its score or with nothing.
pub type Element = (Bytes, Bytes);
/// Stands for a value.
pub type Digest = u64;

impl Kind {
    /// From the reply of TYPE.
    pub fn named(name: &str) -> Option<Kind> {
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

    pub fn noun(self) -> &'static str {
        self.choose(["field", "member", "member"])
    }

    fn choose(self, words: [&'static str; 3]) -> &'static str {
        words[self as usize]
    }

    /// Reads a list as the scan command gives it.
    pub fn elements(self, items: &[RespValue]) -> Vec<Element> {
        match self {
            Kind::Set => items.iter().map(|member| (member.bytes(), Bytes::new())).collect(),
            _ => items
                .as_chunks()
                .0
                .iter()
                .map(|[name, value]| (name.bytes(), value.bytes()))
                .collect(),
        }
    }

    /// An element as the add command takes it.
    pub fn arguments(self, (name, value): Element) -> impl Iterator<Item = Bytes> {
        let (first, second) = match self {
            Kind::Hash => (name, Some(value)),
            Kind::Set => (name, None),
            Kind::Zset => (value, Some(name)),
        };
        [first].into_iter().chain(second)
    }

    /// Servers and encodings spell one score in several ways, and some drop the sign of zero.
    pub fn digest(self, value: &[u8]) -> Digest {
        let score = || str::from_utf8(value).ok()?.parse::<f64>().ok();
        if self == Kind::Zset
            && let Some(score) = score()
        {
            return (score + 0.0).to_bits();
        }
        let sum = sha1_smol::Sha1::from(value).digest().bytes();
        Digest::from_le_bytes(*sum.first_chunk().expect("20 bytes"))
    }

    /// Spells a digest as `carry.lua` compares it: as a score, or as the start of a SHA-1 in hex.
    pub fn fingerprint(self, digest: Digest) -> String {
        match self {
            Kind::Zset => format!("{:e}", f64::from_bits(digest)),
            _ => format!("{:016x}", digest.swap_bytes()),
        }
    }
}
