//! Chooses protocol versions and cipher suites by OpenSSL's names.
//!
//! What rustls lacks is left out, which only narrows the choice. A word that takes suites away is
//! never skipped unless it is known to name none of ours.

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, cipher_suite::*};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion, version};

use super::Result;

/// The suites for TLS 1.2, each with the words that name it besides [`EVERY`].
const SUITES: [(&SupportedCipherSuite, &str); 6] = [
    (
        &TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-ECDSA-AES256-GCM-SHA384 ECDSA aECDSA AES AES256 AESGCM",
    ),
    (&TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AES256 AESGCM"),
    (
        &TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-ECDSA-CHACHA20-POLY1305 ECDSA aECDSA CHACHA20",
    ),
    (&TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20"),
    (
        &TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-ECDSA-AES128-GCM-SHA256 ECDSA aECDSA AES AES128 AESGCM",
    ),
    (&TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AES128 AESGCM"),
];
const EVERY: &str = "DEFAULT ALL HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";
const ABSENT: &str = "MEDIUM LOW EXP EXPORT NULL aNULL eNULL ADH AECDH DH DHE EDH kDHE kEDH RSA kRSA \
    DSS aDSS PSK SRP MD5 SHA SHA1 SHA256 SHA384 RC2 RC4 DES 3DES IDEA SEED CAMELLIA ARIA AESCCM CBC \
    SSLv2 SSLv3 TLSv1 TLSv1.0";
const SUITES_13: [(&SupportedCipherSuite, &str); 3] = [
    (&TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (&TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
    (&TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
];

/// Takes the lists for TLS 1.2 and for 1.3. An empty one means all.
#[expect(deprecated, reason = "ring has no post-quantum key exchange")]
pub fn provider(ciphers: &str, ciphersuites: &str) -> Result<CryptoProvider> {
    let newer = newer_suites(ciphersuites).map_err(|it| format!("tls-ciphersuites {it}"))?;
    let older = older_suites(ciphers).map_err(|it| format!("tls-ciphers {it}"))?;
    Ok(CryptoProvider { cipher_suites: [newer, older].concat(), ..ring::default_provider() })
}

pub fn versions(names: &str) -> Result<Vec<&'static SupportedProtocolVersion>> {
    let mut versions = Vec::new();
    for name in if names.is_empty() { "TLSv1.2 TLSv1.3" } else { names }.split_whitespace() {
        match &*name.to_ascii_lowercase() {
            "tlsv1.2" => versions.push(&version::TLS12),
            "tlsv1.3" => versions.push(&version::TLS13),
            "tlsv1" | "tlsv1.1" => {
                tracing::warn!("tls-protocols: {name} is obsolete, and left out")
            }
            _ => return Err(format!("tls-protocols has the unknown version {name:?}")),
        }
    }
    let none = || "tls-protocols must have TLSv1.2 or TLSv1.3".to_owned();
    Some(versions).filter(|it| !it.is_empty()).ok_or_else(none)
}

fn newer_suites(list: &str) -> Result<Vec<SupportedCipherSuite>> {
    let find = |name| SUITES_13.iter().find(|it| it.1 == name);
    match list {
        "" => Ok(SUITES_13.map(|it| *it.0).into()),
        _ => any(list.split(':').filter_map(find).map(|it| *it.0).collect()),
    }
}

fn older_suites(list: &str) -> Result<Vec<SupportedCipherSuite>> {
    let has = |words: &str, word| words.split_whitespace().any(|it| it == word);
    let (mut chosen, mut banned) = (Vec::new(), Vec::new());
    let terms = if list.is_empty() { "ALL" } else { list }.split([':', ',', ' ']);
    for term in terms.filter(|term| !term.is_empty()) {
        let words = || term.trim_start_matches(['!', '-', '+']).split('+');
        let named = SUITES.iter().filter(|it| words().all(|w| has(EVERY, w) || has(it.1, w)));
        let named: Vec<_> = named.map(|it| *it.0).collect();
        // A word with a hyphen is one suite's full name.
        let is_harmless = !named.is_empty() || words().any(|w| has(ABSENT, w) || w.contains('-'));
        match term.as_bytes()[0] {
            b'@' if ["@STRENGTH", "@SECLEVEL=0", "@SECLEVEL=1", "@SECLEVEL=2"].contains(&term) => {}
            b'@' => return Err(format!("has {term:?}, which cannot be enforced")),
            b'!' | b'-' if !is_harmless => return Err(format!("has the unknown word {term:?}")),
            b'!' => banned.extend(named),
            b'-' => chosen.retain(|it| !named.contains(it)),
            b'+' => chosen.sort_by_key(|it| named.contains(it)),
            _ if term.contains('@') => {
                return Err(format!("has {term:?}, which cannot be enforced"));
            }
            _ => {
                let new: Vec<_> = named.into_iter().filter(|it| !chosen.contains(it)).collect();
                chosen.extend(new);
            }
        }
    }
    chosen.retain(|it| !banned.contains(it));
    any(chosen)
}

fn any(suites: Vec<SupportedCipherSuite>) -> Result<Vec<SupportedCipherSuite>> {
    if suites.is_empty() { Err("leaves no supported suite".into()) } else { Ok(suites) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_never_allows_more_than_it_says() {
        let places = |list| {
            let place = |suite: &_| SUITES.iter().position(|it| it.0 == suite).unwrap();
            older_suites(list).ok().map(|all| all.iter().map(place).collect::<Vec<_>>())
        };
        assert_eq!(places("DEFAULT:!MEDIUM"), Some(vec![0, 1, 2, 3, 4, 5]));
        assert_eq!(places("!AES128:ECDHE+aRSA:+AES"), Some(vec![3, 1]));
        assert_eq!(places("AES128-SHA:ECDHE-RSA-AES128-GCM-SHA256"), Some(vec![5]));
        assert_eq!(places("HIGH:-AES:AES256:@STRENGTH"), Some(vec![2, 3, 0, 1]));
        for refused in ["AES128-SHA", "ALL:!WHAT", "ALL:@SECLEVEL=4", "ALL:DEFAULT@SECLEVEL=4"] {
            assert_eq!(places(refused), None, "{refused}");
        }
    }
}
