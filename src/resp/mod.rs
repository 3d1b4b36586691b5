//! The wire format: requests in, replies out. Knows nothing of commands or sockets.

mod args;
mod buf;
mod encode;
mod query_buffer;
mod reply;

pub use self::buf::RespBuf;
pub(crate) use self::encode::cmd;
pub use self::encode::{Arg, ELEMENTS_PER_COMMAND};
pub use self::query_buffer::{Limits, ProtocolError, QueryBuffer};
pub use args::{Args, OwnedArgs};
pub use reply::{Protocol, Reply};
