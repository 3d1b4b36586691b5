//! Sockets, as nodes and tools share them: TLS, the RESP client, and the order in which input arrived.

pub mod arrival;
pub mod client;
pub mod open_files;
pub mod tls;
mod transport;

pub use self::transport::{Endpoints, Transport};
