//! TLS: connections that may or may not have it, and the certificates that they use.
//!
//! OpenSSL judges the other side's certificate, set up as Redis sets it up. So a certificate is
//! trusted for who signed it, whatever names it holds.

mod ciphers;
mod context;
mod ffi;
mod files;
mod secure;
mod stream;

use openssl::error::ErrorStack;

pub use self::context::{NodeContexts, TlsConnector, TlsOptions};
pub use self::stream::Stream;

/// A result whose error is one line that names the setting or the file at fault.
type Result<T, E = String> = std::result::Result<T, E>;

/// Returns OpenSSL's words for the first cause, without its codes and source lines.
fn reason(errors: &ErrorStack) -> &'static str {
    errors.errors().iter().find_map(|error| error.reason()).unwrap_or("OpenSSL gave no reason")
}
