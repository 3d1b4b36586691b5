//! The two settings of an OpenSSL context that the `openssl` crate has no method for.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_long, c_void};
use std::time::Duration;

use openssl::ssl::SslContextBuilder;

const SSL_CTRL_SET_DH_AUTO: c_int = 118;

unsafe extern "C" {
    fn SSL_CTX_set_timeout(context: *mut c_void, seconds: c_long) -> c_long;
    fn SSL_CTX_ctrl(context: *mut c_void, what: c_int, number: c_long, data: *mut c_void)
    -> c_long;
}

pub fn set_session_timeout(builder: &mut SslContextBuilder, timeout: Duration) {
    let seconds = c_long::try_from(timeout.as_secs()).unwrap_or(c_long::MAX);
    // SAFETY: the builder owns a live context, which nothing else uses while it is borrowed.
    unsafe { SSL_CTX_set_timeout(builder.as_ptr().cast(), seconds) };
}

/// Has OpenSSL choose Diffie-Hellman parameters as strong as the certificate's key.
pub fn use_built_in_dh_parameters(builder: &mut SslContextBuilder) {
    // SAFETY: the context is live and not shared, and this control does not read the pointer.
    unsafe { SSL_CTX_ctrl(builder.as_ptr().cast(), SSL_CTRL_SET_DH_AUTO, 1, std::ptr::null_mut()) };
}
