//! Applies the settings that choose protocol versions and cipher suites.

use openssl::ssl::{SslContextBuilder, SslVersion};

use super::{Result, reason};

/// Allows the versions that are named, or all if there are no names.
pub fn set_versions(builder: &mut SslContextBuilder, names: &str) -> Result<()> {
    let mut has_1_2 = names.is_empty();
    let mut has_1_3 = names.is_empty();
    for name in names.split_whitespace() {
        match &*name.to_ascii_lowercase() {
            "tlsv1.2" => has_1_2 = true,
            "tlsv1.3" => has_1_3 = true,
            "tlsv1" | "tlsv1.1" => {}
            _ => return Err(format!("tls-protocols has the unknown version {name:?}")),
        }
    }
    if !has_1_2 && !has_1_3 {
        return Err("tls-protocols must have TLSv1.2 or TLSv1.3".into());
    }
    let oldest = if has_1_2 { SslVersion::TLS1_2 } else { SslVersion::TLS1_3 };
    let newest = if has_1_3 { SslVersion::TLS1_3 } else { SslVersion::TLS1_2 };
    builder
        .set_min_proto_version(Some(oldest))
        .and_then(|()| builder.set_max_proto_version(Some(newest)))
        .map_err(|errors| format!("cannot use tls-protocols: {}", reason(&errors)))
}

pub fn warn_of_obsolete_versions(names: &str) {
    for name in names.split_whitespace() {
        if name.eq_ignore_ascii_case("TLSv1") || name.eq_ignore_ascii_case("TLSv1.1") {
            tracing::warn!("tls-protocols: {name} is obsolete, and left out");
        }
    }
}

/// Sets the cipher suites: `ciphers` for TLS 1.2, and `suites` for TLS 1.3. An empty list leaves
/// OpenSSL's default.
pub fn set_suites(builder: &mut SslContextBuilder, ciphers: &str, suites: &str) -> Result<()> {
    // The crate panics on a NUL.
    if ciphers.contains('\0') || suites.contains('\0') {
        return Err("a list of cipher suites cannot have a NUL byte".into());
    }
    if !ciphers.is_empty() {
        // Even `HIGH` has suites without certificates, with which nobody would be checked.
        let list = format!("{ciphers}:!aNULL:!eNULL");
        builder
            .set_cipher_list(&list)
            // OpenSSL knows `DEFAULT` only as the first word.
            .or_else(|_| builder.set_cipher_list(&list.replace("DEFAULT", "ALL")))
            .map_err(|errors| format!("cannot use tls-ciphers: {}", reason(&errors)))?;
    }
    if !suites.is_empty() {
        builder
            .set_ciphersuites(suites)
            .map_err(|errors| format!("cannot use tls-ciphersuites: {}", reason(&errors)))?;
    }
    Ok(())
}
