//! Decides who may look and who may act.
//!
//! Every action needs the dashboard's secret: its password, or else a token that it makes up. Looking
//! needs the secret too, unless the nodes would tell the same to anybody on this machine.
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

use crate::admin::access::Access;
use crate::admin::render::hex;
use crate::admin::{Error, Result, fail};

pub const PASSWORD_VARIABLE: &str = "EVENKEEL_DASHBOARD_PASSWORD";
/// The fewest characters in a password. Guesses are not slowed, since that would let a stranger
/// lock everybody out.
const MIN_PASSWORD_CHARS: usize = 12;
/// The page sends its token in this header. A cookie would also go to every other port of the host.
const TOKEN_HEADER: &str = "x-dashboard-token";

/// The rules that every request is checked against.
#[derive(Clone, Copy)]
pub struct AuthGuard {
    /// The SHA-256 of the secret. Digests are compared, so that the time taken does not tell the
    /// length either.
    secret_digest: [u8; 32],
    scope: Scope,
    pub read_only: bool,
}

/// Which requests need the secret.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    /// The secret is a password, which the browser asks for before it loads the page.
    Everything,
    /// The secret is a token, and the nodes let in only those who have a login or a certificate.
    AllRoutes,
    /// The secret is a token, and the nodes are open.
    Actions,
}

impl AuthGuard {
    /// Returns the guard, and its token if there is no password.
    pub fn new(
        access: &Access,
        listen: SocketAddr,
        password: Option<&str>,
        read_only: bool,
    ) -> Result<(AuthGuard, Option<String>)> {
        let guard = |secret: &str, scope| AuthGuard {
            secret_digest: Sha256::digest(secret).into(),
            scope,
            read_only,
        };
        if let Some(password) = password {
            if password.chars().count() < MIN_PASSWORD_CHARS {
                fail!("the dashboard's password needs at least {MIN_PASSWORD_CHARS} characters");
            }
            return Ok((guard(password, Scope::Everything), None));
        }
        if !listen.ip().is_loopback() {
            fail!(
                "{listen} is not on loopback, so the dashboard needs a password of its own, in \
                 {PASSWORD_VARIABLE} or --password-file"
            );
        }

        let is_open = access.login.is_empty() && access.tls.is_none();
        let scope = if is_open { Scope::Actions } else { Scope::AllRoutes };
        let token = random_secret()?;
        Ok((guard(&token, scope), Some(token)))
    }

    /// Fails with a status and a reason if the request may not be served.
    pub fn admit(&self, request: &Request) -> Result<(), (StatusCode, &'static str)> {
        let header = |name| request.headers().get(name).map(|it| it.to_str().unwrap_or_default());
        let forbid = |reason| Err((StatusCode::FORBIDDEN, reason));
        let host = header("host").unwrap_or_default();
        let path = request.uri().path();
        if self.scope != Scope::Everything && !is_loopback(host) {
            return forbid(
                "without a password, the dashboard answers only as localhost or a loopback address",
            );
        }
        let is_ours = |origin: &str| origin.split_once("://").is_some_and(|(_, it)| it == host);
        // A link on another site may lead to the page, but to nothing else.
        let is_foreign = matches!(header("sec-fetch-site"), Some("cross-site" | "same-site"));
        if !header("origin").is_none_or(is_ours) || (is_foreign && path != "/") {
            return forbid("requests from other sites are refused");
        }

        let is_action = ![Method::GET, Method::HEAD].contains(request.method());
        let needs_secret = match self.scope {
            Scope::Everything => true,
            Scope::AllRoutes => is_action || path.starts_with("/api/"),
            Scope::Actions => is_action,
        };
        let password = header("authorization").and_then(password_in).unwrap_or_default();
        let token = header(TOKEN_HEADER).unwrap_or_default();
        if needs_secret && !self.is_secret(&password) && !self.is_secret(token.as_bytes()) {
            let reason = match self.scope {
                Scope::Everything => "the dashboard needs its password, so reload the page",
                _ => "this needs a login: open the link with a token that the dashboard printed",
            };
            return Err((StatusCode::UNAUTHORIZED, reason));
        }
        if is_action && self.read_only {
            return forbid("the dashboard is read-only");
        }
        Ok(())
    }

    /// Returns the `WWW-Authenticate` of a refusal. Only `Basic` makes a browser ask for a password.
    pub fn challenge(&self) -> &'static str {
        match self.scope {
            Scope::Everything => r#"Basic realm="Evenkeel", charset="UTF-8""#,
            _ => r#"Token realm="Evenkeel""#,
        }
    }

    fn is_secret(&self, given: &[u8]) -> bool {
        Sha256::digest(given)[..].ct_eq(&self.secret_digest).into()
    }
}

/// Returns 128 random bits, in hex.
pub fn random_secret() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|it| Error::Failed(format!("no random numbers: {it}")))?;
    Ok(hex(&bytes))
}

/// Returns whether a `Host` header names this machine.
fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// Returns the password in an `Authorization` header of the Basic scheme.
fn password_in(authorization: &str) -> Option<Vec<u8>> {
    let (scheme, encoded) = authorization.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let login = BASE64_STANDARD.decode(encoded.trim()).ok()?;
    login.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from)
}
