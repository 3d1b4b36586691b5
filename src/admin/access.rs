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
/// The environment variable that holds the password of an import's source.
const SOURCE_PASSWORD_VARIABLE: &str = "EVENKEEL_SOURCE_AUTH";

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

#[derive(clap::Args)]
#[command(next_help_heading = "Access to the source")]
pub struct SourceAccessOptions {
    /// The ACL user to log in as. The password is taken from the variable EVENKEEL_SOURCE_AUTH
    #[arg(long, value_name = "USER")]
    source_user: Option<String>,
    /// Connect with TLS
    #[arg(long)]
    source_tls: bool,
    /// The authorities that the source's certificates are checked against
    #[arg(long, requires = "source_tls", value_name = "FILE")]
    source_cacert: Option<PathBuf>,
    /// Do not check the source's certificates
    #[arg(long, requires = "source_tls")]
    source_insecure: bool,
    /// The certificate to show
    #[arg(long, requires = "source_tls", requires = "source_key", value_name = "FILE")]
    source_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, requires = "source_cert", value_name = "FILE")]
    source_key: Option<PathBuf>,
    /// The server name to ask for
    #[arg(long, requires = "source_tls", value_name = "HOST")]
    source_sni: Option<String>,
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
    /// Whether it is for the source of an import, which has options of its own.
    is_for_source: bool,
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
            ..Access::default()
        })
    }

    /// Returns the access to an import's source, which shares nothing with that to the cluster.
    pub fn for_source(options: &SourceAccessOptions) -> Result<Access> {
        let password = std::env::var(SOURCE_PASSWORD_VARIABLE).ok().filter(|it| !it.is_empty());
        if options.source_user.is_some() && password.is_none() {
            fail!("--source-user needs a password in {SOURCE_PASSWORD_VARIABLE}");
        }
        let mut tls = None;
        if options.source_tls {
            let tls_options = TlsOptions {
                cacert: options.source_cacert.as_deref(),
                cacertdir: None,
                insecure: options.source_insecure,
                cert: options.source_cert.as_deref(),
                key: options.source_key.as_deref(),
                sni: options.source_sni.as_deref(),
                ciphers: "",
                ciphersuites: "",
            };
            tls = Some(TlsConnector::new(&tls_options).map_err(Error::Failed)?);
        }
        let login = options.source_user.iter().cloned().chain(password).collect();
        Ok(Access { login, tls, is_for_source: true, ..Access::default() })
    }

    /// Returns the option that turns TLS on.
    pub fn tls_option(&self) -> &'static str {
        if self.is_for_source { "--source-tls" } else { "--tls" }
    }

    /// Returns the clause that says how to give a password.
    pub fn password_advice(&self) -> String {
        if self.is_for_source {
            return format!("give the source's password in {SOURCE_PASSWORD_VARIABLE}");
        }
        format!("give the password in {PASSWORD_VARIABLE} or after --pass")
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
