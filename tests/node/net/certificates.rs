//! Makes certificates of many kinds.

use openssl::asn1::Asn1Time;
use openssl::bn::BigNum;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::extension::{BasicConstraints, ExtendedKeyUsage};
use openssl::x509::{X509, X509Name};

/// A certificate and its private key.
#[derive(Clone)]
pub struct Identity {
    pub certificate: X509,
    pub key: PKey<Private>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Leaf,
    /// What `openssl x509 -req` makes when it is given no extensions.
    Version1,
    Authority,
    ExpiredAuthority,
    AuthorityForServers,
}

impl Identity {
    pub fn self_signed(kind: Kind) -> Identity {
        Identity::new(kind, curve_key(Nid::X9_62_PRIME256V1), None)
    }

    pub fn issue(&self, kind: Kind) -> Identity {
        Identity::new(kind, curve_key(Nid::X9_62_PRIME256V1), Some(self))
    }

    pub fn new(kind: Kind, key: PKey<Private>, issuer: Option<&Identity>) -> Identity {
        let number = fastrand::u32(1..);
        let mut name = X509Name::builder().unwrap();
        name.append_entry_by_text("CN", &number.to_string()).unwrap();
        let name = name.build();
        let serial = BigNum::from_u32(number).unwrap().to_asn1_integer().unwrap();
        let end = match kind {
            Kind::ExpiredAuthority => Asn1Time::from_unix(1),
            _ => Asn1Time::days_from_now(1),
        };

        let mut builder = X509::builder().unwrap();
        builder.set_serial_number(&serial).unwrap();
        builder.set_subject_name(&name).unwrap();
        builder.set_issuer_name(issuer.map_or(&*name, |it| it.certificate.subject_name())).unwrap();
        builder.set_not_before(&Asn1Time::from_unix(0).unwrap()).unwrap();
        builder.set_not_after(&end.unwrap()).unwrap();
        builder.set_pubkey(&key).unwrap();
        if kind != Kind::Version1 {
            builder.set_version(2).unwrap();
            let mut constraints = BasicConstraints::new();
            if kind != Kind::Leaf {
                constraints.ca();
            }
            builder.append_extension(constraints.critical().build().unwrap()).unwrap();
        }
        if kind == Kind::AuthorityForServers {
            builder
                .append_extension(ExtendedKeyUsage::new().server_auth().build().unwrap())
                .unwrap();
        }
        builder.sign(issuer.map_or(&key, |it| &it.key), MessageDigest::sha512()).unwrap();
        Identity { certificate: builder.build(), key }
    }

    pub fn pem(&self) -> Vec<u8> {
        self.certificate.to_pem().unwrap()
    }
}

pub fn curve_key(curve: Nid) -> PKey<Private> {
    PKey::from_ec_key(EcKey::generate(&EcGroup::from_curve_name(curve).unwrap()).unwrap()).unwrap()
}

pub fn rsa_key() -> PKey<Private> {
    PKey::from_rsa(Rsa::generate(2048).unwrap()).unwrap()
}
