//! What the clients asked of one key, and what they were told.

use std::time::Duration;

use crate::network::HostId;

/// How many elements a read of a list asks for.
pub const TAIL: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct History {
    /// The writes, except those that were refused, which must have no effect.
    pub writes: Vec<Write>,
    pub reads: Vec<Read>,
}

/// When a request began and ended, since the start of the drill and on the clients' one clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub began: Duration,
    pub ended: Duration,
}

/// An RPUSH, or an INCR.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    /// Without a reply it never ends, since it may take effect at any later time.
    pub span: Span,
    pub node: HostId,
    /// The element that is pushed to a list. Each write has its own.
    pub value: u64,
    /// The list's length or the counter's value, if there was a reply.
    pub count: Option<u64>,
    /// Whether WAIT said that every replica has it.
    pub is_confirmed: bool,
}

#[derive(Clone, Debug)]
pub struct Read {
    pub span: Span,
    pub node: HostId,
    pub is_copy: bool,
    /// The list's tail, or the counter's value. Empty if the key was missing.
    pub seen: Vec<u64>,
}
