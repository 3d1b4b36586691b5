//! The commands that a selector allows, and the `+` and `-` rules that led to that.

use super::rule::{RuleError, is_one_word};
use crate::resp::{
    Args, Categories, CommandSpec, CommandTable, Flags, is_unsupported_category, why_unsupported,
};

/// The set of commands that a selector allows.
#[derive(Clone)]
pub struct AllowedCommands {
    /// Whether the rules start from `+@all` rather than `-@all`.
    starts_with_all: bool,
    /// The rules since then, in lower case, without any that a later one overrides by name.
    rules: Vec<Vec<u8>>,
    /// Whether each command is allowed, by command id.
    allowed: Vec<bool>,
    /// The commands, by id, that are allowed with a certain first argument, as by `+select|0`.
    first_args: Vec<(usize, Vec<u8>)>,
    allows_psync: bool,
}

impl AllowedCommands {
    pub fn new(commands: &CommandTable, all: bool) -> AllowedCommands {
        let allowed = commands.with_subcommands().map(|_| all).collect();
        AllowedCommands {
            starts_with_all: all,
            rules: Vec::new(),
            allowed,
            first_args: Vec::new(),
            allows_psync: all,
        }
    }

    /// Applies a rule that starts with `+` or `-`. It may name an unsupported command, so that the
    /// ACL files of Redis and Valkey load unchanged.
    pub fn apply(&mut self, given: &[u8], commands: &CommandTable) -> Result<(), RuleError> {
        let rule = given.to_ascii_lowercase();
        let allows = rule[0] == b'+';
        let name = &rule[1..];
        let unknown = || RuleError::UnknownName(given.into());
        if name == b"@all" {
            *self = AllowedCommands::new(commands, allows);
            return Ok(());
        }
        if let Some(category) = name.strip_prefix(b"@") {
            let category = category_named(category).ok_or_else(unknown)?;
            for command in commands.with_subcommands() {
                if command.all_categories().intersects(category) {
                    self.set(command, allows);
                }
            }
        } else if let Some(command) = commands.named(name) {
            self.set(command, allows);
            for subcommand in command.subcommands.iter() {
                self.set(subcommand, allows);
            }
        } else if why_unsupported(name).is_none() {
            // Only the form `+command|first-arg` is left.
            if !allows {
                return Err(unknown());
            }
            let bar = name.iter().rposition(|&byte| byte == b'|').ok_or_else(unknown)?;
            let command = commands.named(&name[..bar]).ok_or_else(unknown)?;
            let argument = &name[bar + 1..];
            if command.name.contains('|') {
                return Err(RuleError::FirstArgOfSubcommand);
            }
            if argument.is_empty() || !is_one_word(argument) {
                return Err(RuleError::Syntax);
            }
            if !command.subcommands.is_empty() {
                return Err(unknown());
            }
            let entry = (command.id, argument.to_vec());
            if !self.first_args.contains(&entry) {
                self.first_args.push(entry);
            }
        }
        // The rule overrides earlier ones for the same name, and for its subcommands.
        self.rules.retain(|old| !is_or_contains(name, &old[1..]));
        self.rules.push(rule);
        Ok(())
    }

    fn set(&mut self, command: &CommandSpec, allows: bool) {
        self.allowed[command.id] = allows;
        if command.name == "psync" {
            self.allows_psync = allows;
        }
        self.first_args.retain(|(id, _)| *id != command.id);
    }

    /// Returns whether a request's command is allowed. Those that need no login always are.
    pub fn allows(&self, command: &CommandSpec, args: Args<'_>) -> bool {
        let is_given =
            |first: &[u8]| args.get(1).is_some_and(|arg| arg.eq_ignore_ascii_case(first));
        self.allowed[command.id]
            || command.flags.contains(Flags::NO_AUTH)
            || self.first_args.iter().any(|(id, first)| *id == command.id && is_given(first))
    }

    /// Returns whether these are the rules of Valkey's replication user: they name CLUSTER SYNCSLOTS,
    /// and allow PSYNC.
    pub fn are_for_replication(&self) -> bool {
        self.allows_psync && self.rules.iter().any(|rule| rule == b"+cluster|syncslots")
    }

    /// Returns whether a rule denies the command, or its container, by name.
    pub fn denies_by_name(&self, command: &CommandSpec) -> bool {
        let mut denied = self.rules.iter().filter_map(|rule| rule.strip_prefix(b"-"));
        denied.any(|name| is_or_contains(name, command.name.as_bytes()))
    }

    pub fn allows_all(&self) -> bool {
        !self.allowed.contains(&false)
    }

    /// Returns the rules that recreate this set, for ACL LIST and ACL GETUSER.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let base = if self.starts_with_all { b"+@all" } else { b"-@all" };
        [base.to_vec()].into_iter().chain(self.rules.iter().cloned()).collect()
    }
}

/// Returns whether `other` is the command `name`, or one of its subcommands.
fn is_or_contains(name: &[u8], other: &[u8]) -> bool {
    matches!(other.strip_prefix(name), Some([] | [b'|', ..]))
}

/// Returns the ACL category of a name, which is given without its `@`. It is empty if none of its
/// commands exists here.
pub fn category_named(name: &[u8]) -> Option<Categories> {
    if is_unsupported_category(name) {
        return Some(Categories::empty());
    }
    let mut all = Categories::all().iter_names();
    all.find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())).map(|(_, category)| category)
}
