//! The reason why the ACL rules refuse a request, and the texts of its NOPERM error.

use std::fmt;

/// The most bytes of a name that a denial keeps. It stays in ACL LOG, so it must not be as large as
/// a key may be.
const MAX_NAME_BYTES: usize = 4096;

/// Why a user may not make a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denial {
    pub reason: DenialReason,
    pub user: Vec<u8>,
    /// The name of the command, the key or the channel, or the number of the database.
    pub object: Vec<u8>,
}

impl Denial {
    pub fn new(reason: DenialReason, user: &[u8], object: &[u8]) -> Box<Denial> {
        let kept = |name: &[u8]| name[..name.len().min(MAX_NAME_BYTES)].to_vec();
        Box::new(Denial { reason, user: kept(user), object: kept(object) })
    }

    /// Returns the text that ACL DRYRUN gives. Unlike the error, it names the key or the channel
    /// too.
    pub fn full_text(&self) -> Vec<u8> {
        let verb: &[u8] = if self.reason == DenialReason::Command { b"run" } else { b"access" };
        let Denial { reason, user, object } = self;
        if *reason == DenialReason::Database {
            return [b"User ", &user[..], b" has no permissions to access database ", object]
                .concat();
        }
        let noun = reason.name().as_bytes();
        [b"User ", &user[..], b" has no permissions to ", verb, b" the '", object, b"' ", noun]
            .concat()
    }

    /// Returns the error for a command that was allowed when it was queued, but is not at EXEC.
    pub fn text_for_exec(&self) -> String {
        let what = match self.reason {
            DenialReason::Database => "access the database",
            DenialReason::Key => "touch the specified keys",
            DenialReason::Channel => "access one of the channels used as arguments",
            DenialReason::Command | DenialReason::Auth => "execute the command or subcommand",
        };
        format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: no permission \
             to {what}"
        )
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reason {
            DenialReason::Command => {
                formatter.write_str(&String::from_utf8_lossy(&self.full_text()))
            }
            DenialReason::Database => formatter.write_str("No permissions to access database"),
            reason => write!(formatter, "No permissions to access a {}", reason.name()),
        }
    }
}

/// What a user has no permission for. The variants are in the order in which a request is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DenialReason {
    Auth,
    Command,
    Database,
    Key,
    Channel,
}

impl DenialReason {
    /// Returns the reason as ACL LOG names it.
    pub fn name(self) -> &'static str {
        match self {
            DenialReason::Auth => "auth",
            DenialReason::Command => "command",
            DenialReason::Database => "database",
            DenialReason::Key => "key",
            DenialReason::Channel => "channel",
        }
    }
}
