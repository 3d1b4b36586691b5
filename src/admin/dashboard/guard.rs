//! Decides who may look and who may act.
//!
//! Another site can make a browser send requests here. Its own `Origin` gives it away, unless it has
//! pointed its name at us. Then `Host` does, or it lacks the login, which browsers keep by name.

use std::net::{IpAddr, SocketAddr};

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::admin::{Result, fail};

pub const PASSWORD_VARIABLE: &str = "EVENKEEL_DASHBOARD_PASSWORD";
/// Guesses are not slowed, since that would let a stranger lock everybody out.
const SHORTEST_PASSWORD: usize = 12;

#[derive(Clone, Copy)]
pub struct Guard {
    /// Digests are compared, so that the time taken does not tell the length either.
    password_digest: Option<[u8; 32]>,
    pub read_only: bool,
}

impl Guard {
    pub fn new(listen: SocketAddr, password: Option<&str>, read_only: bool) -> Result<Guard> {
        match password {
            None if !listen.ip().is_loopback() => fail!(
                "{listen} is not on loopback, so the dashboard needs a password of its own, in \
                 {PASSWORD_VARIABLE} or --password-file"
            ),
            Some(password) if password.chars().count() < SHORTEST_PASSWORD => {
                fail!("the dashboard's password needs at least {SHORTEST_PASSWORD} characters")
            }
            _ => Ok(Guard {
                password_digest: password.map(|it| Sha256::digest(it).into()),
                read_only,
            }),
        }
    }

    pub fn admit(&self, request: &Request) -> Result<(), (StatusCode, &'static str)> {
        let header = |name| request.headers().get(name).map(|it| it.to_str().unwrap_or_default());
        let forbid = |reason| Err((StatusCode::FORBIDDEN, reason));
        let host = header("host").unwrap_or_default();
        if self.password_digest.is_none() && !is_loopback(host) {
            return forbid(
                "without a login, the dashboard answers only as localhost or a loopback address",
            );
        }
        let is_ours = |origin: &str| origin.split_once("://").is_some_and(|(_, it)| it == host);
        // A link on another site may lead to the page, but to nothing else.
        let is_foreign = matches!(header("sec-fetch-site"), Some("cross-site" | "same-site"));
        if !header("origin").is_none_or(is_ours) || is_foreign && request.uri().path() != "/" {
            return forbid("requests from other sites are refused");
        }
        if let Some(wanted) = self.password_digest {
            let given = header("authorization").and_then(password_in).unwrap_or_default();
            if !bool::from(Sha256::digest(given)[..].ct_eq(&wanted)) {
                return Err((StatusCode::UNAUTHORIZED, "the dashboard needs its password"));
            }
        }
        if self.read_only && ![Method::GET, Method::HEAD].contains(request.method()) {
            return forbid("the dashboard is read-only");
        }
        Ok(())
    }
}

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

fn password_in(authorization: &str) -> Option<Vec<u8>> {
    let (_, encoded) =
        authorization.split_once(' ').filter(|it| it.0.eq_ignore_ascii_case("basic"))?;
    let login = BASE64_STANDARD.decode(encoded.trim()).ok()?;
    login.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from)
}
