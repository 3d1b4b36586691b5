//! How a client is connected, which decides the addresses that it is told.

use std::sync::Arc;

/// Whether a client is connected over TLS, and over IPv6.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Transport {
    pub is_secure: bool,
    pub is_ipv6: bool,
}

/// A node's `endpoint:port`, as redirections give it to each kind of client.
#[derive(Debug, PartialEq, Eq)]
pub struct Endpoints {
    plain_ipv4: Arc<str>,
    plain_ipv6: Arc<str>,
    tls_ipv4: Arc<str>,
    tls_ipv6: Arc<str>,
}

impl Endpoints {
    /// Calls `text` once for each kind of client.
    pub fn new(text: impl Fn(Transport) -> String) -> Endpoints {
        Endpoints {
            plain_ipv4: text(Transport { is_secure: false, is_ipv6: false }).into(),
            plain_ipv6: text(Transport { is_secure: false, is_ipv6: true }).into(),
            tls_ipv4: text(Transport { is_secure: true, is_ipv6: false }).into(),
            tls_ipv6: text(Transport { is_secure: true, is_ipv6: true }).into(),
        }
    }

    /// Returns the endpoint for a client that is connected by `transport`.
    pub fn seen_from(&self, transport: Transport) -> Arc<str> {
        let endpoint = match transport {
            Transport { is_secure: false, is_ipv6: false } => &self.plain_ipv4,
            Transport { is_secure: false, is_ipv6: true } => &self.plain_ipv6,
            Transport { is_secure: true, is_ipv6: false } => &self.tls_ipv4,
            Transport { is_secure: true, is_ipv6: true } => &self.tls_ipv6,
        };
        endpoint.clone()
    }
}
