//! The errors of commands, with Redis's texts. Clients act on the first word, the error's code.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use super::args::Args;
use super::denial::Denial;
use crate::slot::Slot;

/// The most bytes of an argument that an error quotes.
pub(super) const MAX_SHOWN_BYTES: usize = 128;

pub type Result<T = ()> = std::result::Result<T, Error>;

/// An error reply.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request cannot run yet. It has changed nothing, and runs again later, so this is no
    /// reply to it.
    #[error("TRYAGAIN The slot is busy")]
    Wait(WaitReason),
    /// The handler has found that its work is slow. It has changed nothing, and is called again on
    /// the slow path, so this is no reply either.
    #[error("TRYAGAIN The command is slow")]
    Slow(SlowWork),
    #[error("BUSY Redis is busy running a script. You can only call {0} KILL or SHUTDOWN NOSAVE.")]
    BusyScript(ScriptKind),
    /// `text_for` adds the command's name to these three.
    #[error("ERR wrong number of arguments")]
    Arity,
    #[error("ERR invalid expire time")]
    ExpireTime,
    #[error("ERR unknown subcommand or wrong number of arguments")]
    SubcommandSyntax,

    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,

    #[error("MOVED {0} {1}")]
    Moved(Slot, Arc<str>),
    #[error("ASK {0} {1}")]
    Ask(Slot, Arc<str>),
    #[error("TRYAGAIN Multiple keys request during rehashing of slot")]
    TryAgain,
    #[error("TRYAGAIN No lease on a copy of {0}")]
    NoLease(String),
    #[error("CROSSSLOT Keys in request don't hash to the same slot")]
    CrossSlot,
    #[error("CLUSTERDOWN Hash slot not served")]
    SlotNotServed,
    #[error("CLUSTERDOWN The cluster is down")]
    ClusterDown,
    #[error("CLUSTERDOWN The cluster is down and only accepts read commands")]
    ClusterReadOnly,

    #[error("NOPERM {0}")]
    Denied(Box<Denial>),

    /// The node's state refuses such a command, as with LOADING or READONLY. It holds the code and
    /// the text.
    #[error("{0} {1}")]
    Unavailable(&'static str, &'static str),

    /// Any other error, with its code and its text.
    #[error("{0} {1}")]
    Other(&'static str, Cow<'static, str>),
}

/// A lock that may be held for long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lock {
    Slot(Slot),
    MultiSlot,
    /// The interpreter of any library of functions.
    Library,
}

/// What a request that cannot run just now waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WaitReason {
    /// Somebody else has the lock.
    Lock(Lock),
    /// It may keep the lock for long, and older requests have yet to try for it.
    Turn(Lock),
    /// MIGRATE or a slow write has locked one of its keys.
    Keys(Slot),
    /// It may use any key of the slot, and some are locked.
    WholeSlot(Slot),
    /// The slot, or one of its keys, is on its way to another node.
    SlotMove(Slot),
    /// It is slow, and other slow commands have the threads or the memory that it needs.
    SlowPool { scratch_bytes: usize },
    /// It is large and has only begun to arrive, and other such requests have the memory.
    LargeInput { bytes: usize },
    /// It may come to need a thread of its own, and its worker has none to spare.
    SpareThread,
    /// Clients are paused, as by CLIENT PAUSE, a manual failover or a shutdown.
    Pause,
    /// The node is turning from a primary into a replica, or back.
    RoleChange,
    /// Writes are slowed down, so that a snapshot or a move can keep up.
    WriteThrottle,
    /// The append-only file is too far behind.
    Disk,
    /// The keys that could be evicted are in slots that cannot be locked just now.
    Eviction,
    /// The cluster bus has too many messages to send.
    Bus,
    /// A client that blocked on the same key earlier has yet to be served.
    EarlierWaiter(Slot),
    /// This node has asked for a lease on a copy that the request reads.
    CopyLease,
    /// Other nodes have yet to give up their copies of a key that the request writes.
    CopyRecall,
    /// Other workers have yet to run requests that arrived before it.
    OtherWorkers,
    /// Background work waits for the node's state, the cluster's state or a route to change.
    AnyChange,
}

impl WaitReason {
    /// Returns whether the request stands in line for a permit of the slow pool.
    pub fn is_for_permit(self) -> bool {
        matches!(
            self,
            WaitReason::SlowPool { .. } | WaitReason::LargeInput { .. } | WaitReason::SpareThread
        )
    }

    /// Returns the lock that the request needs once its wait is over, if it waits for one.
    pub fn lock(self) -> Option<Lock> {
        match self {
            WaitReason::Lock(lock) => Some(lock),
            WaitReason::Keys(slot) | WaitReason::WholeSlot(slot) => Some(Lock::Slot(slot)),
            _ => None,
        }
    }
}

/// What a command needs that is too slow to run under its slot's lock.
#[derive(Clone, Copy, Debug)]
pub struct SlowWork {
    /// Whether it may change its keys, which must then be locked.
    pub writes: bool,
    /// An estimate of the memory that it allocates, its result included.
    pub scratch_bytes: usize,
}

/// The two kinds of script. Each is displayed as the command whose KILL stops it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptKind {
    Eval,
    Function,
}

impl fmt::Display for ScriptKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == ScriptKind::Eval { "SCRIPT" } else { "FUNCTION" })
    }
}

impl Error {
    /// Returns an error with the general code, `ERR`.
    pub fn new(text: impl Into<Cow<'static, str>>) -> Error {
        Error::coded("ERR", text)
    }

    /// Returns an error with a code of its own, such as `NOAUTH`.
    pub fn coded(code: &'static str, text: impl Into<Cow<'static, str>>) -> Error {
        Error::Other(code, text.into())
    }

    /// Returns the whole text of the reply, for a request to the command called `name`.
    pub fn text_for(&self, name: &str, args: Args<'_>) -> String {
        match self {
            Error::Arity => format!("{self} for '{name}' command"),
            Error::ExpireTime => format!("{self} in '{name}' command"),
            Error::SubcommandSyntax => {
                let word = shown(args.get(1).unwrap_or_default());
                let container = shown(&args[0]).to_uppercase();
                format!("{self} for '{word}'. Try {container} HELP.")
            }
            _ => self.to_string(),
        }
    }

    /// Returns the EXECABORT error for an EXEC that is itself refused with the text `refusal`.
    pub fn discarded(refusal: &str) -> Error {
        let reason = refusal.strip_prefix("ERR ").unwrap_or(refusal);
        Error::coded("EXECABORT", format!("Transaction discarded because of: {reason}"))
    }

    /// Returns whether the command could not run here, as opposed to having run and failed. INFO
    /// counts the first as rejected and the second as failed.
    pub fn is_about_routing(&self) -> bool {
        use Error::*;
        matches!(
            self,
            Moved(..)
                | Ask(..)
                | TryAgain
                | NoLease(_)
                | CrossSlot
                | SlotNotServed
                | ClusterDown
                | ClusterReadOnly
                | BusyScript(_)
                | Unavailable(..)
        )
    }
}

/// Returns the start of a key, escaped and in double quotes, for a message that may be logged.
pub fn quoted_key(key: &[u8]) -> String {
    format!("\"{}\"", key[..key.len().min(MAX_SHOWN_BYTES)].escape_ascii())
}

/// Returns the start of a client's argument as text, for quoting in an error.
pub fn shown(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_SHOWN_BYTES)])
}
