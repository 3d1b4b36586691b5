//! What differs between the types that can be split.

use std::num::NonZeroU64;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::net::RespValue;
use crate::util::time::UnixMillis;

/// The types of key that can be split.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyType {
    Hash,
    Set,
    Zset,
}

/// How far the clock of a node may be ahead of this program's.
const CLOCK_SKEW: Duration = Duration::from_secs(2);

/// A hash's field, or a member of a set or a sorted set.
pub struct Element {
    pub name: Bytes,
    pub content: Content,
}

/// What an element has besides its name.
pub struct Content {
    /// A field's value, a sorted set member's score, or no bytes for a set's member.
    pub value: Bytes,
    /// A field's own deadline, in Unix milliseconds.
    pub deadline: Option<NonZeroU64>,
}

/// A short stand-in for an element's content, by which changes are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest {
    pub of_value: u64,
    pub deadline: Option<NonZeroU64>,
}

impl Digest {
    /// Returns whether the element may have expired by now. Its absence is then nobody's write.
    pub fn may_have_expired(self) -> bool {
        self.deadline.is_some_and(|deadline| deadline.get() <= (UnixMillis::now() + CLOCK_SKEW).0)
    }
}

/// Reads a field's deadline as HPEXPIRETIME gives it.
pub fn field_deadline(reply: &RespValue) -> Option<NonZeroU64> {
    NonZeroU64::new(reply.number()?)
}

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

    /// Reads a list as the scan command gives it, which is without deadlines.
    pub fn elements(self, items: &[RespValue]) -> Vec<Element> {
        let element = |name: &RespValue, value| Element {
            name: name.bytes(),
            content: Content { value, deadline: None },
        };
        match self {
            KeyType::Set => items.iter().map(|member| element(member, Bytes::new())).collect(),
            _ => {
                let (pairs, _) = items.as_chunks();
                pairs.iter().map(|[name, value]| element(name, value.bytes())).collect()
            }
        }
    }

    /// Returns an element's words in the order that the add command takes them.
    pub fn arguments(self, name: Bytes, value: Bytes) -> impl Iterator<Item = Bytes> {
        let (first, second) = match self {
            KeyType::Hash => (name, Some(value)),
            KeyType::Set => (name, None),
            KeyType::Zset => (value, Some(name)),
        };
        [first].into_iter().chain(second)
    }

    pub fn digest(self, content: &Content) -> Digest {
        Digest { of_value: self.digest_value(&content.value), deadline: content.deadline }
    }

    /// Returns a value's digest. A score is digested as a number, since servers and encodings write
    /// one score in several ways, and some drop the sign of zero.
    fn digest_value(self, value: &[u8]) -> u64 {
        let score = || str::from_utf8(value).ok()?.parse::<f64>().ok();
        if self == KeyType::Zset
            && let Some(score) = score()
        {
            return (score + 0.0).to_bits();
        }
        let sum = sha1_smol::Sha1::from(value).digest().bytes();
        u64::from_le_bytes(*sum.first_chunk().expect("20 bytes"))
    }

    /// Formats a digest as `write.lua` compares it: as a score, or as the start of a SHA-1 in hex
    /// that is followed by any deadline.
    pub fn fingerprint(self, Digest { of_value, deadline }: Digest) -> String {
        match (self, deadline) {
            (KeyType::Zset, _) => format!("{:e}", f64::from_bits(of_value)),
            (_, None) => format!("{:016x}", of_value.swap_bytes()),
            (_, Some(deadline)) => format!("{:016x}{deadline}", of_value.swap_bytes()),
        }
    }
}
