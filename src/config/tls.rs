//! The value of `tls-auth-clients`, and the ports that depend on the TLS settings.

use super::Settings;
use super::syntax::Names;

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

impl Settings {
    /// Returns the port for clients with or without TLS, or 0 if the node has none.
    pub fn client_port(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.port }
    }

    /// Returns the client port, with or without TLS, that other nodes are told.
    pub fn announced_port(&self, is_tls: bool) -> u16 {
        let announced =
            if is_tls { self.cluster_announce_tls_port } else { self.cluster_announce_port };
        announced.unwrap_or(self.client_port(is_tls))
    }

    /// Checks that the ports fit the TLS settings. An error has a setting's name and the reason.
    pub(super) fn check_tls_ports(&self) -> Result<(), (&'static str, &'static str)> {
        if self.port == 0 && self.tls_port == 0 {
            return Err(("port", "can be 0 only with 'tls-port'"));
        }
        if self.port == self.tls_port {
            return Err(("tls-port", "must differ from 'port'"));
        }
        let links = [("tls-cluster", self.tls_cluster), ("tls-replication", self.tls_replication)];
        for (name, is_tls) in links {
            if is_tls && self.tls_port == 0 {
                return Err((name, "needs 'tls-port'"));
            }
            if !is_tls && self.port == 0 {
                return Err((name, "must be yes while 'port' is 0"));
            }
        }
        Ok(())
    }
}
