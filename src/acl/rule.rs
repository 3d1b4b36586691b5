//! The parts that all ACL rules share: their context, their errors, and how words are grouped into
//! rules.

use std::borrow::Cow;

use crate::resp::CommandTable;

/// The context that the meaning of a rule depends on.
#[derive(Clone, Copy)]
pub struct RuleContext<'a> {
    pub commands: &'a CommandTable,
    /// Whether a new selector starts with all channels, as `acl-pubsub-default` says.
    pub allows_all_channels: bool,
}

/// The reason why a rule is invalid. None of these texts quotes the rule, which may be a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName(Vec<u8>),
    #[error(
        "Adding a pattern after the * pattern (or the 'all{0}' flag) is not valid and does not \
         have any effect. Try 'reset{0}' to start with an empty list of {1}"
    )]
    AfterAll(&'static str, &'static str),
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    Hash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgOfSubcommand,
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
}

/// The error that a selector lacks its `)`. It holds the word that opened the selector.
pub struct Unclosed<'a>(pub &'a [u8]);

/// Joins the words of each selector, from `(` to `)`, into one rule.
pub fn group<'a>(
    mut words: impl Iterator<Item = &'a [u8]>,
) -> Result<Vec<Cow<'a, [u8]>>, Unclosed<'a>> {
    let mut rules = Vec::new();
    while let Some(first) = words.next() {
        let mut rule = Cow::from(first);
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            rule.to_mut().push(b' ');
            rule.to_mut().extend(words.next().ok_or(Unclosed(first))?);
        }
        rules.push(rule);
    }
    Ok(rules)
}

/// Returns whether `text` has no white space or NUL, and so would stay one word in an ACL file.
pub fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}
