//! The value of `script-max-memory`.

use super::Settings;
use super::syntax::{Memory, Syntax};

/// The default limit is `maxmemory` divided by this, within the two bounds below.
const MAXMEMORY_DIVISOR: usize = 4;
const MIN_DEFAULT_BYTES: usize = 64 << 20;
const MAX_DEFAULT_BYTES: usize = 2 << 30;

/// `script-max-memory` as the user wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptMemory {
    Auto,
    Bytes(usize),
}

impl Settings {
    /// Returns the most memory that running scripts may take, or `None` if there is no limit.
    pub fn script_memory_limit(&self) -> Option<usize> {
        match (self.script_max_memory, self.maxmemory) {
            (ScriptMemory::Bytes(0), _) => None,
            (ScriptMemory::Bytes(bytes), _) => Some(bytes),
            (ScriptMemory::Auto, 0) => Some(MAX_DEFAULT_BYTES),
            (ScriptMemory::Auto, maxmemory) => {
                Some((maxmemory / MAXMEMORY_DIVISOR).clamp(MIN_DEFAULT_BYTES, MAX_DEFAULT_BYTES))
            }
        }
    }
}

pub struct SizeOrAuto;

impl Syntax<ScriptMemory> for SizeOrAuto {
    fn parse(&self, text: &str) -> Result<ScriptMemory, String> {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(ScriptMemory::Auto);
        }
        Memory(0..=i64::MAX).parse(text).map(ScriptMemory::Bytes)
    }

    fn show(&self, value: &ScriptMemory) -> String {
        match value {
            ScriptMemory::Auto => "auto".into(),
            ScriptMemory::Bytes(bytes) => bytes.to_string(),
        }
    }
}
