//! A peer's certificate, which may be trusted only if the authority has signed just that.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustls::SignatureScheme;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::SigningKey;

use super::Seeds;
use crate::tls::{self, Certificate, Trust};

const SEQUENCE: u8 = 0x30;
const ED25519: &[u8] = b"\x30\x05\x06\x03\x2b\x65\x70";
/// Basic constraints that make an authority.
const MAY_ISSUE: &[u8] = b"\x30\x0f\x06\x03\x55\x1d\x13\x01\x01\xff\x04\x05\x30\x03\x01\x01\xff";
const MAY_NOT_ISSUE: &[u8] = b"\x30\x09\x06\x03\x55\x1d\x13\x04\x02\x30\x00";

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| tls::provider("", "").expect("every suite").into());
/// The authority's own, and one of each version that it has issued.
static GENUINE: LazyLock<[Vec<u8>; 3]> =
    LazyLock::new(|| [issue(0, Some(MAY_ISSUE)), issue(1, None), issue(2, Some(MAY_NOT_ISSUE))]);

pub fn judge(input: &[u8]) -> bool {
    // It may also be the authority that an operator has named.
    GENUINE[1..].iter().for_each(|peer| _ = trusts(input, peer));
    let is_trusted = trusts(&GENUINE[0], input);
    let signed = |der| Certificate::parse(der).map(|it| it.signed);
    assert!(
        !is_trusted || GENUINE.iter().any(|it| signed(it) == signed(input)),
        "a forgery passed"
    );
    is_trusted
}

pub fn seeds() -> Seeds {
    GENUINE.to_vec()
}

fn trusts(authority: &[u8], peer: &[u8]) -> bool {
    let Ok(trust) = Trust::new(vec![authority.to_vec().into()], &PROVIDER) else { return false };
    let now = UnixTime::since_unix_epoch(Duration::from_secs(1 << 30));
    let (peer, name) = (CertificateDer::from(peer), ServerName::try_from("a").expect("a name"));
    trust.verify_client_cert(&peer, &[], now).is_ok()
        || trust.verify_server_cert(&peer, &[], &name, &[], now).is_ok()
}

/// The authority has the number 0. Without an extension, the version is 1.
fn issue(number: u8, extension: Option<&[u8]>) -> Vec<u8> {
    let name = |number: u8| {
        let common_name = element(SEQUENCE, &[b"\x06\x03\x55\x04\x03\x0c\x01", &[b'a' + number]]);
        element(SEQUENCE, &[&element(0x31, &[&common_name])])
    };
    let (version, extensions) = extension.map_or_else(Default::default, |it| {
        (&b"\xa0\x03\x02\x01\x02"[..], element(0xa3, &[&element(SEQUENCE, &[it])]))
    });
    let validity = element(SEQUENCE, &[b"\x17\x0d990101000000Z\x18\x0f20600101000000Z"]);
    let public_key = key(number).public_key().expect("it has one").to_vec();
    let start = [version, &[2, 1, 1 + number], ED25519].concat();
    let signed =
        element(SEQUENCE, &[&start, &name(0), &validity, &name(number), &public_key, &extensions]);
    let signer = key(0).choose_scheme(&[SignatureScheme::ED25519]).expect("the key's scheme");
    let signature = signer.sign(&signed).expect("a signature");
    element(SEQUENCE, &[&signed, ED25519, &element(0x03, &[&[0], &signature])])
}

fn key(number: u8) -> Arc<dyn SigningKey> {
    let der = element(SEQUENCE, &[b"\x02\x01\x00", ED25519, b"\x04\x22\x04\x20", &[number; 32]]);
    PROVIDER.key_provider.load_private_key(PrivatePkcs8KeyDer::from(der).into()).expect("a key")
}

fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let contents = parts.concat();
    let head = match (contents.len() as u16).to_be_bytes() {
        [0, len @ ..0x80] => vec![tag, len],
        [0, len] => vec![tag, 0x81, len],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [head, contents].concat()
}
