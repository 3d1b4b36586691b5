//! The value of `maxmemory`, and the number of bytes that it comes to on this machine.

use super::syntax::{Memory, Syntax};
use super::{Policy, Settings};
use crate::memory::system;

/// The environment variable that says how many nodes share the default limit.
const MEMORY_SHARE_VARIABLE: &str = "EVENKEEL_MEMORY_SHARE";

/// `maxmemory` as the user wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryLimit {
    /// Two thirds of the memory that the node may take.
    Auto,
    /// A percentage of that memory.
    Percent(u8),
    Bytes(usize),
}

impl Settings {
    /// Returns the policy that is in force. The default limit only refuses writes, since the user
    /// did not ask for keys to be evicted at that size.
    #[inline]
    pub fn eviction_policy(&self) -> Policy {
        if self.maxmemory == 0 || self.memory_limit == MemoryLimit::Auto {
            return Policy::NoEviction;
        }
        self.maxmemory_policy
    }

    /// Works out `maxmemory` in bytes.
    pub(super) fn resolve_maxmemory(&mut self) -> Result<(), String> {
        let bytes = match self.memory_limit {
            MemoryLimit::Bytes(bytes) => bytes as u64,
            MemoryLimit::Auto => {
                let nodes = sharing_nodes()?;
                system::limit_bytes().map_or(0, |bytes| (bytes * 2 / 3 / nodes).max(1))
            }
            MemoryLimit::Percent(percent) => {
                let unknown =
                    "a percentage needs the size of the memory, which is known on Linux only";
                system::limit_bytes().ok_or(unknown)? * u64::from(percent) / 100
            }
        };
        self.maxmemory = usize::try_from(bytes).unwrap_or(usize::MAX);
        Ok(())
    }

    /// Returns a warning if an eviction policy is set but `maxmemory` is not.
    pub(super) fn unused_policy_warning(&self) -> Option<String> {
        if self.memory_limit != MemoryLimit::Auto || self.maxmemory_policy == Policy::NoEviction {
            return None;
        }
        Some(format!(
            "maxmemory-policy is {}, but no key is evicted until maxmemory is set, for example to 66%",
            self.maxmemory_policy.name()
        ))
    }
}

/// Returns the number of nodes that share the default limit.
fn sharing_nodes() -> Result<u64, String> {
    let Some(text) = std::env::var_os(MEMORY_SHARE_VARIABLE) else { return Ok(1) };
    match text.to_string_lossy().parse() {
        Ok(count @ 1..) => Ok(count),
        _ => Err(format!("{MEMORY_SHARE_VARIABLE} must be a number of nodes, 1 or more")),
    }
}

pub struct SizePercentOrAuto;

impl Syntax<MemoryLimit> for SizePercentOrAuto {
    fn parse(&self, text: &str) -> Result<MemoryLimit, String> {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(MemoryLimit::Auto);
        }
        let Some(digits) = text.strip_suffix('%') else {
            return Memory(0..=i64::MAX).parse(text).map(MemoryLimit::Bytes);
        };
        match digits.parse() {
            Ok(percent @ 1..=100) => Ok(MemoryLimit::Percent(percent)),
            _ => Err("a percentage must be a whole number from 1 to 100".into()),
        }
    }

    fn show(&self, value: &MemoryLimit) -> String {
        match value {
            MemoryLimit::Auto => "auto".into(),
            MemoryLimit::Percent(percent) => format!("{percent}%"),
            MemoryLimit::Bytes(bytes) => bytes.to_string(),
        }
    }
}
