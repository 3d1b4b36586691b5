//! Reads certificates, keys and parameters from PEM files.

use std::fmt::Display;
use std::fs;
use std::path::Path;

use openssl::dh::Dh;
use openssl::pkey::{PKey, Private};
use openssl::ssl::SslContextBuilder;
use openssl::x509::X509;

use super::{Result, reason};

const MAX_FILE_BYTES: u64 = 16 << 20;

/// A file or folder that a setting or an option may give.
#[derive(Clone, Copy)]
pub struct PathOption<'a> {
    /// The name of the setting or option, for error messages.
    name: &'static str,
    path: Option<&'a Path>,
}

/// The certificate chain and the private key with which one side proves who it is.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub chain: PathOption<'a>,
    pub key: PathOption<'a>,
    pub passphrase: Option<&'a str>,
}

/// The file and the folder with the authorities that one side trusts.
#[derive(Clone, Copy)]
pub struct Authorities<'a> {
    pub file: PathOption<'a>,
    pub dir: PathOption<'a>,
}

impl<'a> PathOption<'a> {
    pub fn new(name: &'static str, path: Option<&'a Path>) -> PathOption<'a> {
        PathOption { name, path }
    }

    /// Returns the message for a file that cannot be used, or that is needed and was not given.
    fn error(self, cause: impl Display) -> String {
        match self.path {
            Some(path) => format!("cannot use {} {path:?}: {cause}", self.name),
            None => format!("TLS needs {}", self.name),
        }
    }

    /// Returns the path, unless it is a pipe or a device, which might never end.
    fn regular_file(self) -> Result<&'a Path> {
        let path = self.path.ok_or_else(|| self.error(""))?;
        let metadata = fs::metadata(path).map_err(|cause| self.error(cause))?;
        if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
            return Err(self.error("it is not a regular file of at most 16 MB"));
        }
        Ok(path)
    }

    fn read(self) -> Result<Vec<u8>> {
        let bytes = fs::read(self.regular_file()?).map_err(|cause| self.error(cause))?;
        Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
    }

    /// Returns the file's certificates, of which there is at least one.
    fn certificates(self) -> Result<Vec<X509>> {
        match X509::stack_from_pem(&self.read()?) {
            Ok(all) if all.is_empty() => Err(self.error("it holds no certificate in PEM form")),
            Ok(all) => Ok(all),
            Err(_) => Err(self.error("a certificate in it is damaged")),
        }
    }

    /// Reads a private key. Without a callback, OpenSSL would ask for the passphrase on the
    /// terminal.
    fn key(self, passphrase: Option<&str>) -> Result<PKey<Private>> {
        let mut is_encrypted = false;
        let key = PKey::private_key_from_pem_callback(&self.read()?, |buffer| {
            is_encrypted = true;
            let bytes = passphrase.unwrap_or_default().as_bytes();
            let Some(start) = buffer.get_mut(..bytes.len()) else { return Ok(0) };
            start.copy_from_slice(bytes);
            Ok(bytes.len())
        });
        key.map_err(|_| {
            if !is_encrypted {
                self.error("it holds no private key in PEM form")
            } else if passphrase.is_some() {
                self.error("the passphrase is wrong")
            } else {
                self.error("the key is encrypted, and no passphrase is given")
            }
        })
    }

    /// Trusts every certificate in the file. OpenSSL reads it, so that its trust settings count.
    fn trust(self, builder: &mut SslContextBuilder) -> Result<()> {
        let path = self.regular_file()?;
        fs::File::open(path).map_err(|cause| self.error(cause))?;
        // The crate panics on any other path.
        let path = path.to_str().ok_or_else(|| self.error("its path is not UTF-8"))?;
        let trusted = builder.set_ca_file(path);
        trusted.map_err(|_| self.error("it holds no certificate in PEM form, or a damaged one"))
    }
}

impl Identity<'_> {
    pub fn add_to(self, builder: &mut SslContextBuilder) -> Result<()> {
        let mut issuers = self.chain.certificates()?;
        let own = issuers.remove(0);
        let key = self.key.key(self.passphrase)?;
        if !own.public_key().is_ok_and(|public| public.public_eq(&key)) {
            return Err(self.key.error(format!("it is not the key of {}", self.chain.name)));
        }
        builder.set_certificate(&own).map_err(|errors| self.chain.error(reason(&errors)))?;
        for issuer in issuers {
            builder
                .add_extra_chain_cert(issuer)
                .map_err(|errors| self.chain.error(reason(&errors)))?;
        }
        builder.set_private_key(&key).map_err(|errors| self.key.error(reason(&errors)))
    }
}

impl Authorities<'_> {
    pub fn are_given(self) -> bool {
        self.file.path.is_some() || self.dir.path.is_some()
    }

    /// Trusts the authorities. It reads the folder now, and not at each handshake, so that a fault
    /// in it shows at once.
    pub fn add_to(self, builder: &mut SslContextBuilder) -> Result<()> {
        let Authorities { file, dir } = self;
        if !self.are_given() {
            return Err(format!("TLS needs {} or {} to check the other side", file.name, dir.name));
        }
        let mut has_any = file.path.is_some();
        if has_any {
            file.trust(builder)?;
        }
        let Some(folder) = dir.path else { return Ok(()) };
        for entry in fs::read_dir(folder).map_err(|cause| dir.error(cause))?.flatten() {
            // OpenSSL trusts only these, and the folder may hold others that nobody meant to trust.
            if entry.file_name().to_str().is_some_and(is_hashed_name) {
                PathOption::new(dir.name, Some(&entry.path())).trust(builder)?;
                has_any = true;
            }
        }
        if !has_any {
            return Err(dir.error("it has no certificate under a name made by `openssl rehash`"));
        }
        Ok(())
    }
}

pub fn set_dh_parameters(builder: &mut SslContextBuilder, file: PathOption<'_>) -> Result<()> {
    let parameters = Dh::params_from_pem(&file.read()?);
    let parameters = parameters.map_err(|_| file.error("it holds no DH parameters in PEM form"))?;
    builder.set_tmp_dh(&parameters).map_err(|errors| file.error(reason(&errors)))
}

/// Recognises a name such as `5ad8a5d6.0`.
fn is_hashed_name(name: &str) -> bool {
    name.split_once('.').is_some_and(|(hash, number)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && number.parse::<u32>().is_ok()
    })
}
