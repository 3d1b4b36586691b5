//! How a client came in, which decides the addresses that it is told.

use std::sync::Arc;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Transport {
    pub is_secure: bool,
    pub is_ipv6: bool,
}

/// A node's `endpoint:port`, as redirections give it to each kind of client.
#[derive(Debug, PartialEq, Eq)]
pub struct Endpoints([[Arc<str>; 2]; 2]);

impl Endpoints {
    pub fn new(text: impl Fn(Transport) -> String) -> Endpoints {
        let for_both =
            |is_secure| [false, true].map(|is_ipv6| text(Transport { is_secure, is_ipv6 }).into());
        Endpoints([false, true].map(for_both))
    }

    pub fn seen_from(&self, Transport { is_secure, is_ipv6 }: Transport) -> Arc<str> {
        self.0[usize::from(is_secure)][usize::from(is_ipv6)].clone()
    }
}
