//! The wire format: requests in, replies out. Knows nothing of commands or sockets.

mod args;
mod inbox;
mod reply;

pub use args::{Args, OwnedArgs};
pub use inbox::{Inbox, Limits, ProtocolError};
pub use reply::{Protocol, Reply};
