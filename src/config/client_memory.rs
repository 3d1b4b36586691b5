//! The value of `maxmemory-clients`.

use super::syntax::{Memory, Syntax};

/// A limit on all clients' buffers: a size, or a percentage of `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemory {
    Bytes(usize),
    Percent(u8),
}

impl ClientMemory {
    /// The lowest limit that is applied. As in Redis, a lower one would disconnect even the client
    /// that tries to raise it.
    const MIN_BYTES: usize = 128 << 10;

    /// Returns the limit in bytes, or `None` if there is no limit.
    pub fn limit_bytes(self, maxmemory: usize) -> Option<usize> {
        let bytes = match self {
            ClientMemory::Bytes(bytes) => bytes,
            ClientMemory::Percent(percent) => maxmemory.div_ceil(100) * usize::from(percent),
        };
        (bytes > 0).then_some(bytes.max(Self::MIN_BYTES))
    }
}

pub struct SizeOrPercent;

impl Syntax<ClientMemory> for SizeOrPercent {
    fn parse(&self, text: &str) -> Result<ClientMemory, String> {
        const INVALID: &str = "argument must be a memory or percent value";
        let Some(digits) = text.strip_suffix('%') else {
            let bytes = Memory(0..=i64::MAX).parse(text).map_err(|_| INVALID)?;
            return Ok(ClientMemory::Bytes(bytes));
        };
        match digits.parse::<u64>() {
            Ok(percent @ 0..=100) => Ok(ClientMemory::Percent(percent as u8)),
            Ok(_) => Err("percentage argument must be less or equal to 100".into()),
            Err(_) => Err(INVALID.into()),
        }
    }

    fn show(&self, value: &ClientMemory) -> String {
        match value {
            ClientMemory::Bytes(bytes) => bytes.to_string(),
            ClientMemory::Percent(percent) => format!("{percent}%"),
        }
    }
}
