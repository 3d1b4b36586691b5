//! TLS: connections that may or may not have it, and the certificates that they use.
//!
//! As in Redis, the other side is trusted for who signed its certificate, whatever names that holds.

mod ciphers;
mod context;
mod files;
mod stream;
mod trust;
mod x509;

pub use context::{Caller, CallerOptions, Current};
pub use stream::{BlockingStream, Stream};
#[cfg(any(test, feature = "workbench"))]
pub use {ciphers::provider, trust::Trust, x509::Certificate};

/// One line that names the setting or the file at fault.
type Result<T, E = String> = std::result::Result<T, E>;
