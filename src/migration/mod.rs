//! Moves data to other nodes.

mod courier;

pub use courier::TcpCourier;
