//! What a tool needs to connect to a cluster's nodes: a login, TLS, and the address to dial for
//! each.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::host_names::HostNames;
use super::shell::shell_word;
use super::{Error, Result, fail};
use crate::net::tls::{TlsConnector, TlsOptions};

/// The environment variable that holds the password. redis-cli reads the same one.
pub const PASSWORD_VARIABLE: &str = "REDISCLI_AUTH";

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub struct AccessOptions {
    /// The ACL user to log in as
    #[arg(long)]
    user: Option<String>,
    /// The password. It is safer in the variable REDISCLI_AUTH, where `ps` does not show it
    #[arg(long, short = 'a', allow_hyphen_values = true, value_name = "PASSWORD")]
    pass: Option<String>,
    /// Connect with TLS
    #[arg(long)]
    tls: bool,
    /// The authorities that the nodes' certificates are checked against
    #[arg(long, requires = "tls", value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// A folder of such authorities, prepared with `openssl rehash`
    #[arg(long, requires = "tls", value_name = "DIR")]
    cacertdir: Option<PathBuf>,
    /// Do not check the nodes' certificates
    #[arg(long, requires = "tls")]
    insecure: bool,
    /// The certificate to show
    #[arg(long, requires = "tls", requires = "key_file", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long = "key", requires = "cert", value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The server name to ask for
    #[arg(long, requires = "tls", value_name = "HOST")]
    sni: Option<String>,
    /// The cipher suites for TLS 1.2
    #[arg(long, requires = "tls", value_name = "LIST")]
    tls_ciphers: Option<String>,
    /// The cipher suites for TLS 1.3
    #[arg(long, requires = "tls", value_name = "LIST")]
    tls_ciphersuites: Option<String>,
}

/// The login and TLS settings for one cluster's nodes. It is cheap to clone, and has no `Debug`, so
/// that the password cannot be printed by mistake.
#[derive(Clone, Default)]
pub struct Access {
    /// The arguments of AUTH, if any.
    pub login: Arc<[String]>,
    pub tls: Option<TlsConnector>,
    /// The command-line options that it was made from, except for the password.
    options: Arc<[String]>,
    /// Maps the addresses that clients are told to the nodes' own addresses. It is filled only when
    /// we are on the nodes' side of a NAT, and clones share it.
    shortcuts: Arc<Mutex<HashMap<SocketAddr, SocketAddr>>>,
    pub(super) host_names: Arc<HostNames>,
}

impl Access {
    pub fn new(options: AccessOptions) -> Result<Access> {
        let from_environment = || std::env::var(PASSWORD_VARIABLE).ok().filter(|it| !it.is_empty());
        let password = options.pass.clone().or_else(from_environment);
        if options.user.is_some() && password.is_none() {
            fail!("--user needs a password, in {PASSWORD_VARIABLE} or after --pass");
        }
        let mut tls = None;
        if options.tls {
            tls = Some(TlsConnector::new(&options.for_tls()).map_err(Error::Failed)?);
        }
        Ok(Access {
            login: options.user.iter().cloned().chain(password).collect(),
            tls,
            options: options.to_words().into(),
            shortcuts: Arc::default(),
            host_names: Arc::default(),
        })
    }

    /// Returns the same access without the login.
    pub fn anonymous(&self) -> Access {
        Access { login: Arc::default(), ..self.clone() }
    }

    /// Returns the options that a command needs if the user is to paste it, each after a space. The
    /// password is not among them.
    pub fn shell_options(&self) -> String {
        self.options.iter().map(|word| format!(" {}", shell_word(word))).collect()
    }

    /// Returns the address to dial for the node that clients are told is at `address`.
    pub fn dial_address(&self, address: SocketAddr) -> SocketAddr {
        self.shortcuts.lock().get(&address).copied().unwrap_or(address)
    }

    /// Records pairs of an address for clients and the node's own address.
    pub fn add_shortcuts(&self, pairs: impl Iterator<Item = (SocketAddr, SocketAddr)>) {
        self.shortcuts.lock().extend(pairs);
    }

    /// Removes the password from an error reply, since a server may quote the arguments of a
    /// command that it refuses.
    pub fn without_password(&self, text: &str) -> String {
        match self.login.last().filter(|it| !it.is_empty()) {
            Some(password) => text.replace(&format!("'{password}'"), "(redacted)"),
            None => text.into(),
        }
    }
}

impl AccessOptions {
    fn for_tls(&self) -> TlsOptions<'_> {
        TlsOptions {
            cacert: self.cacert.as_deref(),
            cacertdir: self.cacertdir.as_deref(),
            insecure: self.insecure,
            cert: self.cert.as_deref(),
            key: self.key_file.as_deref(),
            sni: self.sni.as_deref(),
            ciphers: self.tls_ciphers.as_deref().unwrap_or_default(),
            ciphersuites: self.tls_ciphersuites.as_deref().unwrap_or_default(),
        }
    }

    /// Returns the options as command-line words, except for the password.
    fn to_words(&self) -> Vec<String> {
        let path = |path: &Option<PathBuf>| path.as_ref().map(|it| it.display().to_string());
        let switches = [("--tls", self.tls), ("--insecure", self.insecure)];
        let values = [
            ("--cacert", path(&self.cacert)),
            ("--cacertdir", path(&self.cacertdir)),
            ("--cert", path(&self.cert)),
            ("--key", path(&self.key_file)),
            ("--sni", self.sni.clone()),
            ("--tls-ciphers", self.tls_ciphers.clone()),
            ("--tls-ciphersuites", self.tls_ciphersuites.clone()),
            ("--user", self.user.clone()),
        ];
        let mut words = Vec::new();
        for (name, is_set) in switches {
            if is_set {
                words.push(name.to_owned());
            }
        }
        for (name, value) in values {
            if let Some(value) = value {
                words.extend([name.to_owned(), value]);
            }
        }
        words
    }
}
