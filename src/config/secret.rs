//! Passwords among the settings.

use std::fmt;

use super::syntax::Syntax;

/// Text that `Debug` does not show.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(redacted)")
    }
}

/// Any text, as it is.
pub struct Credential;

impl Syntax<Secret> for Credential {
    fn parse(&self, text: &str) -> Result<Secret, String> {
        Ok(Secret(text.into()))
    }

    fn show(&self, value: &Secret) -> String {
        value.0.clone()
    }
}

/// A `user` line. What its rules mean depends on the command table, so the node checks them.
#[derive(Clone, PartialEq, Eq)]
pub struct UserLine {
    /// Where it stands, for errors.
    pub origin: String,
    /// With `user` first.
    pub words: Vec<Vec<u8>>,
}

impl UserLine {
    pub(super) fn of(words: &[Vec<u8>], origin: impl FnOnce() -> String) -> Option<UserLine> {
        let is_one = words.first()?.eq_ignore_ascii_case(b"user");
        is_one.then(|| UserLine { origin: origin(), words: words.into() })
    }
}

impl fmt::Debug for UserLine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.origin)
    }
}
