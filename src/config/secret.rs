//! The settings that hold passwords, which must stay out of `Debug` output.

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

/// The syntax of a [`Secret`], which is any text.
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
    /// The file and line, or the option, for error messages.
    pub origin: String,
    /// The words of the line, starting with `user`.
    pub words: Vec<Vec<u8>>,
}

impl UserLine {
    /// Returns `None` unless `words` start with `user`.
    pub(super) fn parse(words: &[Vec<u8>], origin: impl FnOnce() -> String) -> Option<UserLine> {
        if !words.first()?.eq_ignore_ascii_case(b"user") {
            return None;
        }
        Some(UserLine { origin: origin(), words: words.into() })
    }
}

impl fmt::Debug for UserLine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.origin)
    }
}
