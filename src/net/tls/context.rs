//! Turns settings and options into OpenSSL's contexts.

use std::io;
use std::net::IpAddr;
use std::path::Path;

use openssl::error::ErrorStack;
use openssl::ssl::{
    Ssl, SslContext, SslContextBuilder, SslMethod, SslMode, SslOptions, SslSessionCacheMode,
    SslVerifyMode,
};
use parking_lot::RwLock;

use super::files::{self, Authorities, Identity, PathOption};
use super::{Result, ciphers, ffi, reason};
use crate::config::{ClientCertificates, Secret, Settings};

const MAX_SESSIONS: usize = 100_000;

/// The TLS contexts that a node's new connections use, which can be reloaded while it runs. Each
/// getter returns `None` where the connection is to be plain.
#[derive(Default)]
pub struct NodeContexts(RwLock<Contexts>);

#[derive(Default)]
struct Contexts {
    for_clients: Option<SslContext>,
    for_bus: Option<SslContext>,
    to_members: Option<TlsConnector>,
    to_primary: Option<TlsConnector>,
}

impl NodeContexts {
    /// Reads the certificates and keys anew. After an error the old ones stay in use.
    pub fn load(&self, settings: &Settings) -> Result<()> {
        let contexts = Contexts::load(settings)?;
        *self.0.write() = contexts;
        Ok(())
    }

    /// Returns the context for accepting clients on `tls-port`.
    pub fn for_clients(&self) -> Option<SslContext> {
        self.0.read().for_clients.clone()
    }

    /// Returns the context for accepting other nodes on the cluster bus.
    pub fn for_bus(&self) -> Option<SslContext> {
        self.0.read().for_bus.clone()
    }

    /// Returns the connector for the bus and for every other call to a node, except a replica's
    /// call to its primary.
    pub fn to_members(&self) -> Option<TlsConnector> {
        self.0.read().to_members.clone()
    }

    /// Returns the connector for a replica's call to its primary.
    pub fn to_primary(&self) -> Option<TlsConnector> {
        self.0.read().to_primary.clone()
    }
}

impl Contexts {
    fn load(settings: &Settings) -> Result<Contexts> {
        let mut contexts = Contexts::default();
        if settings.tls_port == 0 {
            return Ok(contexts);
        }
        ciphers::warn_of_obsolete_versions(&settings.tls_protocols);
        contexts.for_clients = Some(server_context(settings, settings.tls_auth_clients)?);
        if settings.tls_cluster {
            // Whatever clients may do, a stranger must not get on the bus.
            contexts.for_bus = Some(server_context(settings, ClientCertificates::Required)?);
            contexts.to_members = Some(TlsConnector::of_node(settings)?);
        }
        if settings.tls_replication {
            contexts.to_primary = Some(TlsConnector::of_node(settings)?);
        }
        Ok(contexts)
    }
}

/// The client's side of TLS: whom it trusts, which certificate it shows, and the server name that
/// it asks for.
#[derive(Clone)]
pub struct TlsConnector {
    context: SslContext,
    server_name: Option<String>,
}

/// A tool's TLS options, which are named as in redis-cli.
pub struct TlsOptions<'a> {
    pub cacert: Option<&'a Path>,
    pub cacertdir: Option<&'a Path>,
    pub insecure: bool,
    pub cert: Option<&'a Path>,
    pub key: Option<&'a Path>,
    pub sni: Option<&'a str>,
    pub ciphers: &'a str,
    pub ciphersuites: &'a str,
}

impl TlsConnector {
    /// Returns a tool's connector.
    pub fn new(options: &TlsOptions<'_>) -> Result<TlsConnector> {
        let mut builder = new_builder("", options.ciphers, options.ciphersuites)?;
        if !options.insecure {
            let file = PathOption::new("--cacert", options.cacert);
            let dir = PathOption::new("--cacertdir", options.cacertdir);
            Authorities { file, dir }.add_to(&mut builder)?;
            builder.set_verify(SslVerifyMode::PEER);
        }
        if options.cert.is_some() || options.key.is_some() {
            let chain = PathOption::new("--cert", options.cert);
            let key = PathOption::new("--key", options.key);
            Identity { chain, key, passphrase: None }.add_to(&mut builder)?;
        }
        let mut server_name = None;
        // SNI can hold only a host name, so an IP address is left out.
        if let Some(name) = options.sni.filter(|name| name.parse::<IpAddr>().is_err()) {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
            if !(1..=253).contains(&name.len()) || !name.bytes().all(is_allowed) {
                return Err("--sni is not a host name".into());
            }
            server_name = Some(name.to_owned());
        }
        Ok(TlsConnector { context: builder.build(), server_name })
    }

    /// Returns a node's connector.
    fn of_node(settings: &Settings) -> Result<TlsConnector> {
        let mut builder = node_builder(settings)?;
        client_identity(settings).add_to(&mut builder)?;
        authorities(settings).add_to(&mut builder)?;
        builder.set_verify(SslVerifyMode::PEER);
        Ok(TlsConnector { context: builder.build(), server_name: None })
    }

    /// Returns the state for one new connection.
    pub(super) fn connection(&self) -> io::Result<Ssl> {
        let mut ssl = Ssl::new(&self.context)?;
        if let Some(name) = &self.server_name {
            ssl.set_hostname(name)?;
        }
        ssl.set_connect_state();
        Ok(ssl)
    }
}

fn server_context(settings: &Settings, clients: ClientCertificates) -> Result<SslContext> {
    let mut builder = node_builder(settings)?;
    server_identity(settings).add_to(&mut builder)?;
    // The authorities also complete the node's own chain.
    let authorities = authorities(settings);
    if authorities.are_given() || clients != ClientCertificates::Ignored {
        authorities.add_to(&mut builder)?;
    }
    builder.set_verify(match clients {
        ClientCertificates::Required => SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT,
        ClientCertificates::Optional => SslVerifyMode::PEER,
        ClientCertificates::Ignored => SslVerifyMode::NONE,
    });
    if settings.tls_prefer_server_ciphers {
        builder.set_options(SslOptions::CIPHER_SERVER_PREFERENCE);
    }
    match settings.tls_dh_params_file.as_deref() {
        None => ffi::use_built_in_dh_parameters(&mut builder),
        path => {
            files::set_dh_parameters(&mut builder, PathOption::new("tls-dh-params-file", path))?
        }
    }
    set_up_sessions(&mut builder, settings).map_err(setup_failed)?;
    Ok(builder.build())
}

fn set_up_sessions(builder: &mut SslContextBuilder, settings: &Settings) -> Result<(), ErrorStack> {
    builder.set_session_id_context(b"evenkeel")?;
    // To OpenSSL, a timeout of 0 would mean two hours.
    if !settings.tls_session_caching || settings.tls_session_cache_timeout.is_zero() {
        builder.set_session_cache_mode(SslSessionCacheMode::OFF);
        builder.set_options(SslOptions::NO_TICKET);
        return builder.set_num_tickets(0);
    }
    let size = match settings.tls_session_cache_size {
        0 => MAX_SESSIONS,
        size => size.min(MAX_SESSIONS),
    };
    builder.set_session_cache_mode(SslSessionCacheMode::SERVER);
    builder.set_session_cache_size(size as i32);
    ffi::set_session_timeout(builder, settings.tls_session_cache_timeout);
    Ok(())
}

fn node_builder(settings: &Settings) -> Result<SslContextBuilder> {
    new_builder(&settings.tls_protocols, &settings.tls_ciphers, &settings.tls_ciphersuites)
}

/// Starts a context with its versions and ciphers. They are set before any certificate, since the
/// ciphers' `@SECLEVEL` decides which keys are accepted.
fn new_builder(protocols: &str, ciphers: &str, suites: &str) -> Result<SslContextBuilder> {
    let mut builder = SslContext::builder(SslMethod::tls()).map_err(setup_failed)?;
    builder.set_options(SslOptions::NO_COMPRESSION | SslOptions::NO_RENEGOTIATION);
    // An idle connection then holds no buffers, and a record takes one read and not two.
    builder.set_mode(SslMode::RELEASE_BUFFERS | SslMode::AUTO_RETRY);
    builder.set_read_ahead(true);
    ciphers::set_versions(&mut builder, protocols)?;
    ciphers::set_suites(&mut builder, ciphers, suites)?;
    Ok(builder)
}

fn server_identity(settings: &Settings) -> Identity<'_> {
    Identity {
        chain: PathOption::new("tls-cert-file", settings.tls_cert_file.as_deref()),
        key: PathOption::new("tls-key-file", settings.tls_key_file.as_deref()),
        passphrase: text_of(&settings.tls_key_file_pass),
    }
}

/// Returns what a node shows when it calls another, which is its server certificate unless it has
/// one for that.
fn client_identity(settings: &Settings) -> Identity<'_> {
    if settings.tls_client_cert_file.is_none() && settings.tls_client_key_file.is_none() {
        return server_identity(settings);
    }
    Identity {
        chain: PathOption::new("tls-client-cert-file", settings.tls_client_cert_file.as_deref()),
        key: PathOption::new("tls-client-key-file", settings.tls_client_key_file.as_deref()),
        passphrase: text_of(&settings.tls_client_key_file_pass),
    }
}

fn authorities(settings: &Settings) -> Authorities<'_> {
    Authorities {
        file: PathOption::new("tls-ca-cert-file", settings.tls_ca_cert_file.as_deref()),
        dir: PathOption::new("tls-ca-cert-dir", settings.tls_ca_cert_dir.as_deref()),
    }
}

fn text_of(secret: &Option<Secret>) -> Option<&str> {
    secret.as_ref().map(|Secret(text)| text.as_str())
}

fn setup_failed(errors: ErrorStack) -> String {
    format!("cannot set up OpenSSL: {}", reason(&errors))
}
