//! The interface through which a script reaches the node, and the Rust state of a running script.

use std::time::Instant;

use crate::resp::{Args, OwnedArgs, Reply};

/// The node, as one run of a script sees it.
pub trait Host {
    /// Runs a command, and writes its reply or why it was refused.
    fn call(&mut self, args: Args<'_>, reply: &mut Reply);
    /// Returns whether the ACL permits the caller a command, or `None` if there is no such command.
    fn is_permitted(&self, args: Args<'_>) -> Option<bool>;
    /// Returns false if the script must stop, and from then on always does. It is called many times
    /// a millisecond.
    fn should_continue(&mut self) -> bool;
    /// Returns whether the other running scripts leave room for this one to take `bytes` in all.
    fn reserve_memory(&mut self, bytes: usize) -> bool;
    /// Is called for each error in the script's reply, with whether it came from `call`.
    fn on_error(&mut self, text: &[u8], is_from_command: bool);
    /// Is called when the script asks `redis.set_repl` to hold back writes, which is ignored.
    fn on_set_repl(&self);
}

/// The state that lasts for one run of a script.
#[derive(Default)]
pub struct RunState {
    /// The time at which a library that is still loading is stopped.
    pub deadline: Option<Instant>,
    /// Whether the script was killed or has passed a limit.
    pub is_stopped: bool,
    /// Whether it passed the limit on memory only together with other scripts.
    pub is_crowded_out: bool,
    /// Whether the script changed settings of the collector or of `cjson`, which the next run must
    /// not inherit.
    pub changed_settings: bool,
    /// The number of values that Rust has converted for the script.
    pub values: usize,
    /// The state of `math.random`, once it is used.
    pub random_state: Option<u64>,
    /// The chunk and line of the error that ended the script.
    pub error_location: Option<String>,
}

/// The buffers for a script's commands. They are kept from one run to the next, to save
/// allocations.
#[derive(Default)]
pub struct Buffers {
    pub request: OwnedArgs,
    /// The command's reply, in the protocol that `redis.setresp` chose.
    pub reply: Reply,
    /// The same reply in one piece, for conversion to Lua.
    pub reply_bytes: Vec<u8>,
}
