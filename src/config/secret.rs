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
