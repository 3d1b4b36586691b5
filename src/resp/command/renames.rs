//! `rename-command`, which changes the names by which clients and their scripts call commands.
//!
//! A request gets its command's own name back before it runs. So ACL rules, statistics, monitors,
//! replicas and files never see a new name, and do not depend on this node's settings.

use subtle::ConstantTimeEq;

use super::{CommandSpec, CommandTable, why_unsupported};
use crate::config::Rename;
use crate::resp::args::{Args, OwnedArgs};
use crate::util::paged_bytes::PagedBytes;

/// The commands that nodes send each other. Without one, replication or a move would fail much later.
const BETWEEN_NODES: &str = "asking auth cluster copylease dump info ping psync replconf \
    restore-asking select skew slotmove type";

/// Why a `rename-command` line is refused. No text has the new name, which is a secret.
#[derive(Debug, thiserror::Error)]
pub enum RenameError {
    #[error("there is no command '{}'", .0.escape_debug())]
    Unknown(String),
    #[error("'{0}' is renamed twice")]
    Twice(&'static str),
    #[error("the new name of '{0}' is already that of another command")]
    Taken(&'static str),
    #[error("nodes send '{0}' to each other, so deny it to clients with ACL rules instead")]
    BetweenNodes(&'static str),
}

impl CommandTable {
    /// Applies the `rename-command` lines to a table in which every command has its own name.
    pub fn rename(&mut self, renames: &[Rename]) -> Result<(), RenameError> {
        let mut renamed: Vec<(String, &CommandSpec)> = Vec::new();
        for Rename { name, new_name } in renames {
            let Some(command) = self.top_level(name.as_bytes()) else {
                if why_unsupported(name.as_bytes()).is_some() {
                    continue;
                }
                return Err(RenameError::Unknown(name.clone()));
            };
            let new_name = new_name.0.to_ascii_lowercase();
            if new_name == command.name {
                continue;
            }
            if BETWEEN_NODES.split(' ').any(|needed| needed == command.name) {
                return Err(RenameError::BetweenNodes(command.name));
            }
            if renamed.iter().any(|(_, other)| other.id == command.id) {
                return Err(RenameError::Twice(command.name));
            }
            // Even a name that is given up stays taken, since files and primaries still use it.
            let is_taken = self.top_level(new_name.as_bytes()).is_some()
                || renamed.iter().any(|(other, _)| *other == new_name);
            if is_taken && !new_name.is_empty() {
                return Err(RenameError::Taken(command.name));
            }
            renamed.push((new_name, command));
        }
        self.renamed = renamed;
        self.fill_buckets();
        Ok(())
    }

    /// Finds the command whose new name this is.
    #[cold]
    pub(super) fn renamed_to(&self, name: &[u8]) -> Option<&'static CommandSpec> {
        let is_named = |new_name: &str| {
            !name.is_empty()
                && name.len() == new_name.len()
                && name.to_ascii_lowercase().ct_eq(new_name.as_bytes()).into()
        };
        self.renamed.iter().find(|(new_name, _)| is_named(new_name)).map(|(_, command)| *command)
    }

    /// Returns the request with its command's own name, if it uses a new name.
    #[inline]
    pub fn with_own_name(&self, args: Args<'_>) -> Option<OwnedArgs> {
        if self.renamed.is_empty() {
            return None;
        }
        self.replace_new_name(args)
    }

    #[cold]
    fn replace_new_name(&self, args: Args<'_>) -> Option<OwnedArgs> {
        let command = self.renamed_to(args.paged(0).flat()?)?;
        // The error for an unknown subcommand is found by the name as it was sent.
        self.find(args)?;
        let mut request = OwnedArgs::default();
        request.push(PagedBytes::Flat(command.name.to_ascii_uppercase().as_bytes()));
        for position in 1..args.len() {
            request.push(args.paged(position));
        }
        Some(request)
    }

    /// Returns whether a command, or the container of a subcommand, has been renamed to nothing.
    pub fn is_disabled(&self, command: &CommandSpec) -> bool {
        let name = command.name.split('|').next();
        self.renamed.iter().any(|(new_name, it)| new_name.is_empty() && Some(it.name) == name)
    }
}
