//! Turns settings and options into rustls's configurations.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, StoresServerSessions};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig, SupportedProtocolVersion};

use super::files::{self, Source};
use super::trust::Trust;
use super::{Result, ciphers};
use crate::config::{ClientCertificates, Settings};
use crate::time::UnixMillis;

/// Room for them is set aside at once.
const MAX_SESSIONS: usize = 100_000;

/// What a node's new connections use. Each answer is `None` where the connection is to be plain.
#[derive(Default)]
pub struct Current(RwLock<Context>);

#[derive(Default)]
struct Context {
    for_clients: Option<Arc<ServerConfig>>,
    for_bus: Option<Arc<ServerConfig>>,
    to_members: Option<Caller>,
    to_primary: Option<Caller>,
}

impl Current {
    /// Reads the files anew. After an error the old ones stay in use.
    pub fn load(&self, settings: &Settings) -> Result<()> {
        let context = Context::load(settings)?;
        *self.0.write() = context;
        Ok(())
    }

    /// On `tls-port`.
    pub fn for_clients(&self) -> Option<Arc<ServerConfig>> {
        self.0.read().for_clients.clone()
    }

    pub fn for_bus(&self) -> Option<Arc<ServerConfig>> {
        self.0.read().for_bus.clone()
    }

    /// For the bus and every other call to a node, except a replica's.
    pub fn to_members(&self) -> Option<Caller> {
        self.0.read().to_members.clone()
    }

    pub fn to_primary(&self) -> Option<Caller> {
        self.0.read().to_primary.clone()
    }
}

impl Context {
    fn load(settings: &Settings) -> Result<Context> {
        let Settings { tls_port, tls_cluster, tls_replication, tls_auth_clients, .. } = *settings;
        if tls_port == 0 && !tls_cluster && !tls_replication {
            return Ok(Context::default());
        }
        let suite =
            Suite::new(&settings.tls_protocols, &settings.tls_ciphers, &settings.tls_ciphersuites)?;
        let own = files::identity(
            Source("tls-cert-file", settings.tls_cert_file.as_deref()),
            Source("tls-key-file", settings.tls_key_file.as_deref()),
            &suite.provider,
        )?;
        let as_client = match (&settings.tls_client_cert_file, &settings.tls_client_key_file) {
            (None, None) => own.clone(),
            (chain, key) => files::identity(
                Source("tls-client-cert-file", chain.as_deref()),
                Source("tls-client-key-file", key.as_deref()),
                &suite.provider,
            )?,
        };
        let trust = || {
            files::trust(
                Source("tls-ca-cert-file", settings.tls_ca_cert_file.as_deref()),
                Source("tls-ca-cert-dir", settings.tls_ca_cert_dir.as_deref()),
                &suite.provider,
            )
        };
        let caller = || suite.caller(trust()?, Some(as_client.clone()));
        let of_clients = match tls_auth_clients {
            ClientCertificates::Required => Some(trust()?),
            ClientCertificates::Optional => Some(trust()?.optional()),
            ClientCertificates::Ignored => None,
        };
        Ok(Context {
            for_clients: Some(suite.callee(of_clients, own.clone(), settings)?),
            // Whatever clients may do, a stranger must not get on the bus.
            for_bus: tls_cluster
                .then(|| suite.callee(Some(trust()?), own, settings))
                .transpose()?,
            to_members: tls_cluster.then(caller).transpose()?,
            to_primary: tls_replication.then(caller).transpose()?,
        })
    }
}

/// How to call a server.
#[derive(Clone)]
pub struct Caller {
    pub(super) config: Arc<ClientConfig>,
    name: Option<ServerName<'static>>,
}

/// As redis-cli has them.
pub struct CallerOptions<'a> {
    pub cacert: Option<&'a Path>,
    pub cacertdir: Option<&'a Path>,
    pub insecure: bool,
    pub cert: Option<&'a Path>,
    pub key: Option<&'a Path>,
    pub sni: Option<&'a str>,
    pub ciphers: &'a str,
    pub ciphersuites: &'a str,
}

impl Caller {
    pub fn new(options: &CallerOptions<'_>) -> Result<Caller> {
        let CallerOptions { cacert, cacertdir, cert, key, .. } = *options;
        let suite = Suite::new("", options.ciphers, options.ciphersuites)?;
        let provider = &suite.provider;
        let trust = match options.insecure {
            true => Trust::blind(provider),
            false => files::trust(
                Source("--cacert", cacert),
                Source("--cacertdir", cacertdir),
                provider,
            )?,
        };
        let identity = |_| files::identity(Source("--cert", cert), Source("--key", key), provider);
        let name = options.sni.map(|name| ServerName::try_from(name.to_owned())).transpose();
        Ok(Caller {
            name: name.map_err(|_| "--sni is not a host name")?,
            ..suite.caller(trust, cert.or(key).map(identity).transpose()?)?
        })
    }

    pub(super) fn name_for(&self, server: SocketAddr) -> ServerName<'static> {
        self.name.clone().unwrap_or_else(|| server.ip().into())
    }
}

/// The versions and ciphers that are allowed.
struct Suite {
    provider: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
}

impl Suite {
    fn new(protocols: &str, ciphers: &str, ciphersuites: &str) -> Result<Suite> {
        let provider = Arc::new(ciphers::provider(ciphers, ciphersuites)?);
        Ok(Suite { provider, versions: ciphers::versions(protocols)? })
    }

    fn caller(&self, trust: Trust, identity: Option<Arc<SingleCertAndKey>>) -> Result<Caller> {
        let builder = ClientConfig::builder_with_provider(self.provider.clone());
        let builder =
            builder.with_protocol_versions(&self.versions).map_err(|it| it.to_string())?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(trust));
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(identity),
            None => builder.with_no_client_auth(),
        };
        // Sessions are filed by IP address, which several nodes may share.
        config.resumption = Resumption::disabled();
        Ok(Caller { config: Arc::new(config), name: None })
    }

    fn callee(
        &self,
        trust: Option<Trust>,
        identity: Arc<SingleCertAndKey>,
        settings: &Settings,
    ) -> Result<Arc<ServerConfig>> {
        let builder = ServerConfig::builder_with_provider(self.provider.clone());
        let builder =
            builder.with_protocol_versions(&self.versions).map_err(|it| it.to_string())?;
        let builder = match trust {
            Some(trust) => builder.with_client_cert_verifier(Arc::new(trust)),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(identity);
        config.ignore_client_order = settings.tls_prefer_server_ciphers;
        config.session_storage = match settings.tls_session_caching {
            true => Arc::new(Sessions::new(settings)),
            false => Arc::new(NoServerSessionStorage {}),
        };
        Ok(Arc::new(config))
    }
}

/// rustls's cache, with a deadline in front of each session.
#[derive(Debug)]
struct Sessions {
    cache: Arc<ServerSessionMemoryCache>,
    lifetime: Duration,
}

impl Sessions {
    fn new(settings: &Settings) -> Sessions {
        let size =
            Some(settings.tls_session_cache_size).filter(|it| (1..MAX_SESSIONS).contains(it));
        let cache = ServerSessionMemoryCache::new(size.unwrap_or(MAX_SESSIONS));
        Sessions { cache, lifetime: settings.tls_session_cache_timeout }
    }

    fn if_alive(stored: Vec<u8>) -> Option<Vec<u8>> {
        let (deadline, session) = stored.split_first_chunk()?;
        (UnixMillis::steady().0 < u64::from_be_bytes(*deadline)).then(|| session.to_vec())
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let deadline = UnixMillis::steady() + self.lifetime;
        self.cache.put(id, [&deadline.0.to_be_bytes()[..], &session].concat())
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.cache.get(id).and_then(Sessions::if_alive)
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.cache.take(id).and_then(Sessions::if_alive)
    }

    fn can_cache(&self) -> bool {
        true
    }
}
