//! The value of `maxmemory-clients`.

use super::syntax::{Memory, Syntax};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemory {
    Bytes(usize),
    Percent(u8),
}

impl ClientMemory {
    /// As in Redis, a smaller limit would shut out whoever comes to raise it.
    const LEAST_BYTES: usize = 128 << 10;

    pub fn limit_bytes(self, maxmemory: usize) -> Option<usize> {
        let bytes = match self {
            ClientMemory::Bytes(bytes) => bytes,
            ClientMemory::Percent(percent) => maxmemory.div_ceil(100) * usize::from(percent),
        };
        (bytes > 0).then_some(bytes.max(Self::LEAST_BYTES))
    }
}

pub struct SizeOrPercent;

impl Syntax<ClientMemory> for SizeOrPercent {
    fn parse(&self, text: &str) -> Result<ClientMemory, String> {
        let refusal = || "argument must be a memory or percent value".to_owned();
        match text.strip_suffix('%').map(str::parse::<u64>) {
            None => {
                Memory(0..=i64::MAX).parse(text).map(ClientMemory::Bytes).map_err(|_| refusal())
            }
            Some(Ok(percent @ 0..=100)) => Ok(ClientMemory::Percent(percent as u8)),
            Some(Ok(_)) => Err("percentage argument must be less or equal to 100".into()),
            Some(Err(_)) => Err(refusal()),
        }
    }

    fn show(&self, value: &ClientMemory) -> String {
        match value {
            ClientMemory::Bytes(bytes) => bytes.to_string(),
            ClientMemory::Percent(percent) => format!("{percent}%"),
        }
    }
}
