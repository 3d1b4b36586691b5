//! TLS.

mod certificates;
mod tls;
