//! What surrounds a running script.

use std::time::Instant;

use crate::resp::{Args, OwnedArgs, Reply};

/// The node, as one run of a script sees it.
pub trait Host {
    /// Runs a command, and writes its reply or why it was refused.
    fn call(&mut self, args: Args<'_>, reply: &mut Reply);
    /// Whether the caller is permitted a command, if there is such a command.
    fn permits(&self, args: Args<'_>) -> Option<bool>;
    /// Called many times a millisecond. Once it has said no, it keeps saying so.
    fn goes_on(&mut self) -> bool;
    /// Hears of each error that the script's reply holds, and whether it came from `call`.
    fn note_error(&mut self, text: &[u8], is_passed_on: bool);
}

/// What Rust remembers during one run.
#[derive(Default)]
pub struct Run {
    /// When a run without a host is stopped.
    pub deadline: Option<Instant>,
    pub is_stopped: bool,
    /// It changed settings of the collector or of `cjson`, which the next run must not inherit.
    pub changed_settings: bool,
    pub random_state: Option<u64>,
    /// The chunk and line of the error that ended it.
    pub failed_at: Option<String>,
}

/// For a script's commands, and kept from one run to the next to save allocating.
#[derive(Default)]
pub struct Buffers {
    pub request: OwnedArgs,
    /// Its protocol is the one that `redis.setresp` chose.
    pub reply: Reply,
    pub reply_bytes: Vec<u8>,
}
