//! The `rename-command` lines.

use super::secret::Secret;
use crate::util::quoting;

/// A `rename-command` line. Whether it is valid depends on the command table, so the node checks it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rename {
    /// The command's name, in lower case.
    pub name: String,
    /// The name by which clients call it, which serves as a password. Empty means that they cannot.
    pub new_name: Secret,
}

impl Rename {
    pub const DIRECTIVE: &str = "rename-command";

    pub(super) fn parse(values: &[Vec<u8>]) -> Result<Rename, String> {
        let [name, new_name] = values else {
            return Err(format!("takes two values, but {} were given", values.len()));
        };
        let (Ok(name), Ok(new_name)) = (str::from_utf8(name), str::from_utf8(new_name)) else {
            return Err("argument must be UTF-8 text".into());
        };
        Ok(Rename { name: name.to_ascii_lowercase(), new_name: Secret(new_name.into()) })
    }

    /// Returns its line in a config file.
    pub(super) fn to_line(&self) -> Vec<u8> {
        let name = quoting::quote(self.name.as_bytes());
        let new_name = quoting::quote(self.new_name.0.as_bytes());
        format!("{} {name} {new_name}", Rename::DIRECTIVE).into_bytes()
    }
}
