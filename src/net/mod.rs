//! Sockets, as nodes and tools share them: TLS, the RESP client, the slot router, and the order in
//! which input arrived.

mod address;
pub mod arrival;
pub mod client;
pub mod open_files;
mod reply;
pub mod router;
pub mod tls;
mod transport;

pub use self::address::SocketAddress;
pub use self::reply::{ReplyError, ReplyHeader, RespValue};
pub use self::transport::{Endpoints, Transport};
