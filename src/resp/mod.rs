//! The Redis protocol: requests, replies, error texts, and what each command looks like.

mod args;
mod buf;
mod command;
mod denial;
mod encode;
mod error;
mod fallback;
mod info;
mod parse;
mod query_buffer;
mod reply;

pub use self::buf::RespBuf;
pub use self::command::{
    BeginSearch, Categories, CommandSpec, CommandTable, FindKeys, Flags, Group, KeyRange, KeySpec,
    is_unsupported_category, why_unsupported,
};
pub use self::denial::{Denial, DenialReason};
pub(crate) use self::encode::cmd;
pub use self::encode::{Arg, ELEMENTS_PER_COMMAND};
pub use self::error::{Error, Lock, Result, ScriptKind, SlowWork, WaitReason, quoted_key, shown};
pub use self::fallback::{with_fallback, without_fallback};
pub use self::info::Info;
pub use self::parse::Parse;
pub use self::query_buffer::{Limits, ProtocolError, QueryBuffer};
pub use args::{Args, OwnedArgs};
pub use reply::{Protocol, Reply};
