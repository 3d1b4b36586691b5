//! Decides whether the other side's certificate is good.
//!
//! rustls judges all but two kinds, which it refuses and which are common with Redis: a certificate
//! of version 1, as `openssl x509 -req` makes without extensions, and one that is its own authority.

use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::Mutex;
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
    /// For each of them, when it may vouch for others. rustls would take it at any time.
    terms: Vec<Option<RangeInclusive<i64>>>,
    provider: Arc<CryptoProvider>,
    last_issuers: Mutex<Option<Arc<Issuers>>>,
}

/// The authorities that are in office at some time.
#[derive(Debug)]
struct Issuers {
    in_office: Vec<bool>,
    roots: Arc<RootCertStore>,
    of_clients: Arc<dyn ClientCertVerifier>,
}

impl Authorities {
    fn issuers_at(&self, now: i64) -> Option<Arc<Issuers>> {
        let in_office =
            self.terms.iter().map(|term| term.as_ref().is_some_and(|it| it.contains(&now)));
        let (in_office, mut last): (Vec<_>, _) = (in_office.collect(), self.last_issuers.lock());
        if last.as_ref().is_none_or(|last| last.in_office != in_office) {
            let chosen = self.certificates.iter().zip(&in_office).filter(|(_, is_in)| **is_in);
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(chosen.map(|(der, _)| der.clone()));
            let roots = Arc::new(roots);
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots.clone(), self.provider.clone());
            *last = builder
                .build()
                .ok()
                .map(|of_clients| Arc::new(Issuers { in_office, roots, of_clients }));
        }
        last.clone()
    }
}

impl Trust {
    pub fn new(
        certificates: Vec<CertificateDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> super::Result<Trust> {
        let parsed: Vec<_> = certificates.iter().map(|der| Certificate::parse(der)).collect();
        if parsed.iter().all(Option::is_none) {
            return Err("found no usable CA certificate".into());
        }
        let term = |it: Option<Certificate>| it.filter(|it| it.may_issue).map(|it| it.validity);
        let (terms, last_issuers) = (parsed.into_iter().map(term).collect(), Mutex::default());
        let authorities =
            Authorities { certificates, terms, provider: provider.clone(), last_issuers };
        Ok(Trust { authorities: Some(Arc::new(authorities)), ..Trust::blind(provider) })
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
        usual_check: impl FnOnce(&Issuers) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(authorities) = &self.authorities else { return Ok(()) };
        let certificate = Certificate::parse(der).ok_or(CertificateError::BadEncoding)?;
        let now = now.as_secs().cast_signed();
        if !authorities.certificates.iter().any(|it| it == der) {
            let issuers = authorities.issuers_at(now).ok_or(CertificateError::UnknownIssuer)?;
            if !certificate.is_version_1 {
                return usual_check(&issuers);
            }
            if !issuers.roots.roots.iter().any(|root| self.has_issued(root, &certificate)) {
                return Err(CertificateError::UnknownIssuer.into());
            }
        }
        match now {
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
        self.judge(der, now, |Issuers { roots, .. }| {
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
