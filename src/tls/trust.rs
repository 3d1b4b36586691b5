//! Decides whether the other side's certificate is good.
//!
//! rustls judges all but two kinds, which it refuses and which are common with Redis: a certificate
//! of version 1, as `openssl x509 -req` makes without extensions, and one that is its own authority.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::x509::{Certificate, PublicKey};

#[derive(Clone, Debug)]
pub struct Trust {
    /// Without any, every certificate is good.
    authorities: Option<Arc<Authorities>>,
    algorithms: WebPkiSupportedAlgorithms,
    requires_certificate: bool,
}

#[derive(Debug)]
struct Authorities {
    certificates: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
    of_clients: Arc<dyn ClientCertVerifier>,
}

impl Trust {
    pub fn new(
        certificates: Vec<CertificateDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> super::Result<Trust> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let of_clients = verifier.build().map_err(|_| "found no usable CA certificate")?;
        let authorities = Some(Arc::new(Authorities { certificates, roots, of_clients }));
        Ok(Trust { authorities, ..Trust::blind(provider) })
    }

    pub fn blind(provider: &CryptoProvider) -> Trust {
        let algorithms = provider.signature_verification_algorithms;
        Trust { authorities: None, algorithms, requires_certificate: true }
    }

    /// Also lets in a client that shows no certificate.
    pub fn optional(self) -> Trust {
        Trust { requires_certificate: false, ..self }
    }

    fn judge(
        &self,
        der: &CertificateDer<'_>,
        now: UnixTime,
        usual_check: impl FnOnce(&Authorities) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(authorities) = &self.authorities else { return Ok(()) };
        let certificate = Certificate::parse(der).ok_or(CertificateError::BadEncoding)?;
        let is_authority = authorities.certificates.iter().any(|it| it == der);
        if !is_authority && !certificate.is_version_1 {
            return usual_check(authorities);
        }
        let is_issuer = |root| self.has_issued(root, &certificate);
        if !is_authority && !authorities.roots.roots.iter().any(is_issuer) {
            return Err(CertificateError::UnknownIssuer.into());
        }
        match now.as_secs().cast_signed() {
            now if now < *certificate.validity.start() => Err(CertificateError::NotValidYet.into()),
            now if now > *certificate.validity.end() => Err(CertificateError::Expired.into()),
            _ => Ok(()),
        }
    }

    /// An authority that is confined to certain names vouches for no certificate without any.
    fn has_issued(&self, root: &TrustAnchor<'_>, certificate: &Certificate<'_>) -> bool {
        let Certificate { signed, algorithm, signature, issuer, .. } = *certificate;
        let methods = self.algorithms.all.iter();
        let mut methods = methods.filter(|it| it.signature_alg_id().as_ref() == algorithm);
        root.subject.as_ref() == issuer
            && root.name_constraints.is_none()
            && PublicKey::parse(&root.subject_public_key_info)
                .is_some_and(|key| methods.any(|it| key.has_signed(signed, signature, *it)))
    }

    /// Whether the other side has the certificate's key.
    fn check_proof(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        proof: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = Certificate::parse(der).ok_or(CertificateError::BadEncoding)?.key;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == proof.scheme);
        let mut methods = schemes.flat_map(|(_, methods)| *methods);
        match methods.any(|it| key.has_signed(message, proof.signature(), *it)) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    /// TLS 1.3 allows fewer schemes, and rustls knows which.
    fn check_proof_13(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        proof: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = Certificate::parse(der).ok_or(CertificateError::BadEncoding)?.whole_key;
        verify_tls13_signature_with_raw_key(message, &key.into(), proof, &self.algorithms)
    }
}

/// The methods that both of rustls's traits have.
macro_rules! check_proofs {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            der: &CertificateDer<'_>,
            proof: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.check_proof(message, der, proof)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            der: &CertificateDer<'_>,
            proof: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.check_proof_13(message, der, proof)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.judge(der, now, |Authorities { roots, .. }| {
            let (parsed, algorithms) = (ParsedCertificate::try_from(der)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, algorithms)
        })?;
        Ok(ServerCertVerified::assertion())
    }

    check_proofs!();
}

impl ClientCertVerifier for Trust {
    fn verify_client_cert(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.judge(der, now, |it| it.of_clients.verify_client_cert(der, chain, now).map(drop))?;
        Ok(ClientCertVerified::assertion())
    }

    fn client_auth_mandatory(&self) -> bool {
        self.requires_certificate
    }

    /// None, as with Redis, so a client shows whichever certificate it has.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    check_proofs!();
}
