//! Reads certificates and keys from PEM files.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::Result;
use super::trust::Trust;
use super::x509::Certificate;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// A path, if one was given, and the name of the setting or option that gives it.
#[derive(Clone, Copy)]
pub struct Source<'a>(pub &'static str, pub Option<&'a Path>);

impl Source<'_> {
    fn fault(self, cause: impl std::fmt::Display) -> String {
        match self.1 {
            Some(path) => format!("cannot use {} {path:?}: {cause}", self.0),
            None => format!("TLS needs {}", self.0),
        }
    }

    fn read(self) -> Result<Vec<u8>> {
        let read = |path| match fs::metadata(path)? {
            // A pipe or a device might never end.
            it if !it.is_file() || it.len() > MAX_FILE_BYTES => {
                Err(io::Error::other("it is not a regular file of at most 16 MB"))
            }
            _ => fs::read(path),
        };
        let bytes = read(self.1.ok_or_else(|| self.fault(""))?).map_err(|it| self.fault(it))?;
        Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
    }

    fn certificates(self) -> Result<Vec<CertificateDer<'static>>> {
        match CertificateDer::pem_slice_iter(&self.read()?).collect::<Result<Vec<_>, _>>() {
            Ok(all) if all.is_empty() => Err(self.fault("it holds no certificate in PEM form")),
            Ok(all) if all.iter().all(|der| Certificate::parse(der).is_some()) => Ok(all),
            _ => Err(self.fault("a certificate in it is damaged")),
        }
    }

    fn key(self) -> Result<PrivateKeyDer<'static>> {
        let text = self.read()?;
        // The parser's own message might quote the key.
        PrivateKeyDer::from_pem_slice(&text).map_err(|_| {
            self.fault(match memchr::memmem::find(&text, b"ENCRYPTED") {
                Some(_) => "the key is encrypted; decrypt it with `openssl pkey`",
                None => "it holds no private key in PEM form",
            })
        })
    }
}

/// What one side shows the other.
pub fn identity(
    chain_file: Source<'_>,
    key_file: Source<'_>,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>> {
    let chain = chain_file.certificates()?;
    let key = provider.key_provider.load_private_key(key_file.key()?).map_err(|_| {
        key_file.fault("the key must be RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
    })?;
    if Certificate::parse(&chain[0]).map(|it| it.whole_key) != key.public_key().as_deref() {
        return Err(key_file.fault(format!("it is not the key of {}", chain_file.0)));
    }
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// The authorities in a file, and in a folder whose other files are skipped.
pub fn trust(file: Source<'_>, dir: Source<'_>, provider: &Arc<CryptoProvider>) -> Result<Trust> {
    if file.1.is_none() && dir.1.is_none() {
        return Err(format!("TLS needs {} or {} to check the other side", file.0, dir.0));
    }
    let mut all = if file.1.is_some() { file.certificates()? } else { Vec::new() };
    if let Some(path) = dir.1 {
        for entry in fs::read_dir(path).map_err(|it| dir.fault(it))?.flatten() {
            // OpenSSL trusts only these, and the folder may hold others that nobody meant to trust.
            if entry.file_name().to_str().is_some_and(is_hashed_name) {
                all.extend(Source(dir.0, Some(&entry.path())).certificates()?);
            }
        }
        if all.is_empty() {
            return Err(dir.fault("it has no certificate under a name made by `openssl rehash`"));
        }
    }
    Trust::new(all, provider).map_err(|it| if file.1.is_some() { file } else { dir }.fault(it))
}

/// As in `5ad8a5d6.0`.
fn is_hashed_name(name: &str) -> bool {
    name.split_once('.').is_some_and(|(hash, number)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && number.parse::<u32>().is_ok()
    })
}
