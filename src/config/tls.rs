//! The values of the TLS settings, and the ports that depend on them.

use std::net::IpAddr;

use super::Settings;
use super::syntax::{Names, Syntax};

/// Whether a client must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    Required,
    Optional,
    Ignored,
}

impl ClientCertificates {
    pub(super) const NAMES: Names<Self> =
        &[("yes", Self::Required), ("no", Self::Ignored), ("optional", Self::Optional)];
}

/// Text that keeps its case.
pub struct Verbatim;

impl Syntax<String> for Verbatim {
    fn parse(&self, text: &str) -> Result<String, String> {
        Ok(text.into())
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// An address of one family.
pub struct IpOf(pub fn(&IpAddr) -> bool, pub &'static str);

impl Syntax<IpAddr> for IpOf {
    fn parse(&self, text: &str) -> Result<IpAddr, String> {
        text.parse().ok().filter(self.0).ok_or_else(|| format!("Invalid {} address", self.1))
    }

    fn show(&self, value: &IpAddr) -> String {
        value.to_string()
    }
}

impl Settings {
    /// 0 if the node has none of that kind.
    pub fn client_port(&self, is_secure: bool) -> u16 {
        if is_secure { self.tls_port } else { self.port }
    }

    /// What other nodes are told instead.
    pub fn announced_port(&self, is_secure: bool) -> u16 {
        let announced =
            if is_secure { self.cluster_announce_tls_port } else { self.cluster_announce_port };
        announced.unwrap_or(self.client_port(is_secure))
    }

    /// Gives the setting at fault and why.
    pub(super) fn check_tls_ports(&self) -> Result<(), (&'static str, &'static str)> {
        let links = [("tls-cluster", self.tls_cluster), ("tls-replication", self.tls_replication)];
        match self {
            Settings { port: 0, tls_port: 0, .. } => Err(("port", "can be 0 only with 'tls-port'")),
            _ if self.port == self.tls_port => Err(("tls-port", "must differ from 'port'")),
            _ => match links.into_iter().find(|(_, is_secure)| self.client_port(*is_secure) == 0) {
                Some((name, true)) => Err((name, "needs 'tls-port'")),
                Some((name, false)) => Err((name, "must be yes while 'port' is 0")),
                None => Ok(()),
            },
        }
    }
}
