//! Finds a request's command, in any letter case and without allocating.

use super::{CommandSpec, why_unsupported};
use crate::resp::args::Args;
use crate::resp::error::{Error, MAX_SHOWN_BYTES, Result, shown};

const BUCKETS: usize = 1024;
/// How many bytes of a name are packed into one integer, which is hashed and compared in its place.
const PREFIX_BYTES: usize = size_of::<u64>();

/// The table of all commands.
#[derive(Clone)]
pub struct CommandTable {
    commands: &'static [CommandSpec],
    /// A hash table with open addressing, which is mostly empty. Each command is stored with the
    /// packed prefix of its name.
    buckets: Box<[Option<(u64, &'static CommandSpec)>; BUCKETS]>,
    /// The commands that `rename-command` has taken out of the buckets, each with its new name. That
    /// is empty for one that is disabled.
    pub(super) renamed: Vec<(String, &'static CommandSpec)>,
}

impl CommandTable {
    /// Builds the table, and assigns the commands their ids. The commands are never freed.
    pub fn new(commands: impl IntoIterator<Item = CommandSpec>) -> CommandTable {
        let mut commands: Vec<_> = commands.into_iter().collect();
        commands.sort_by_key(|command| command.name);
        let mut next_id = 0;
        for command in &mut commands {
            command.id = next_id;
            next_id += 1;
            for subcommand in &mut command.subcommands {
                subcommand.id = next_id;
                next_id += 1;
            }
        }
        let commands = commands.leak();
        let mut table =
            CommandTable { commands, buckets: Box::new([None; BUCKETS]), renamed: Vec::new() };
        table.fill_buckets();
        table
    }

    /// Puts each command that has its own name into the buckets.
    pub(super) fn fill_buckets(&mut self) {
        self.buckets.fill(None);
        for command in self.commands {
            if self.renamed.iter().any(|(_, renamed)| renamed.id == command.id) {
                continue;
            }
            assert!(self.top_level(command.name.as_bytes()).is_none(), "two of {}", command.name);
            let prefix = packed_prefix(command.name.as_bytes());
            let free = probes(prefix).find(|&at| self.buckets[at].is_none());
            self.buckets[free.expect("more buckets than commands")] = Some((prefix, command));
        }
    }

    /// Returns the commands in order of name, without their subcommands.
    pub fn all(&self) -> &'static [CommandSpec] {
        self.commands
    }

    /// Returns all commands and subcommands, in order of id.
    pub fn with_subcommands(&self) -> impl Iterator<Item = &'static CommandSpec> + use<> {
        self.commands.iter().flat_map(|command| [command].into_iter().chain(&command.subcommands))
    }

    /// Finds a command, but no subcommand, by its name.
    #[inline]
    pub fn top_level(&self, name: &[u8]) -> Option<&'static CommandSpec> {
        let wanted = packed_prefix(name);
        let matches = |&(prefix, command): &(u64, &CommandSpec)| {
            prefix == wanted
                && name.len() == command.name.len()
                && (name.len() <= PREFIX_BYTES
                    || name.eq_ignore_ascii_case(command.name.as_bytes()))
        };
        match probes(wanted).map_while(|at| self.buckets[at]).find(matches) {
            Some((_, command)) => Some(command),
            None => self.renamed_to(name),
        }
    }

    /// Finds a command or subcommand by a name such as `get` or `config|get`.
    pub fn named(&self, name: &[u8]) -> Option<&'static CommandSpec> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let command = self.top_level(parts.next()?)?;
        let Some(wanted) = parts.next() else { return Some(command) };
        let mut subcommands = command.subcommands.iter();
        subcommands.find(|it| wanted.eq_ignore_ascii_case(it.short_name().as_bytes()))
    }

    /// Returns the command or subcommand of a request, whatever its arity.
    #[inline(always)]
    pub fn find(&self, args: Args<'_>) -> Option<&'static CommandSpec> {
        let command = self.top_level(args.paged(0).flat()?)?;
        if command.subcommands.is_empty() || args.len() == 1 {
            return Some(command);
        }
        command.subcommands.iter().find(|subcommand| args.is(1, subcommand.short_name()))
    }

    /// Returns the error for a request for which `find` found nothing.
    pub fn unknown<T>(&self, args: Args<'_>) -> Result<T> {
        let start = |position| args.paged(position).pieces().next().unwrap_or_default();
        if let Some(container) = self.top_level(start(0)) {
            let word = shown(start(1));
            if let Some(reason) = why_unsupported(format!("{}|{word}", container.name).as_bytes()) {
                return Err(Error::new(format!("unknown subcommand '{word}': {reason}")));
            }
            let name = container.name.to_uppercase();
            return Err(Error::new(format!("unknown subcommand '{word}'. Try {name} HELP.")));
        }
        if let Some(reason) = why_unsupported(start(0)) {
            return Err(Error::new(format!("unknown command '{}': {reason}", shown(start(0)))));
        }
        if args.len() == 1 {
            return Err(Error::new(format!("unknown command '{}'", shown(start(0)))));
        }
        let mut quoted = String::new();
        for argument in (1..args.len()).map(start) {
            let room = MAX_SHOWN_BYTES.saturating_sub(quoted.len());
            if room == 0 {
                break;
            }
            quoted += &format!("'{}' ", shown(&argument[..argument.len().min(room)]));
        }
        Err(Error::new(format!(
            "unknown command '{}', with args beginning with: {quoted}",
            shown(start(0))
        )))
    }
}

/// Packs the start of a name, in lower case, into an integer.
#[inline]
fn packed_prefix(name: &[u8]) -> u64 {
    let start = name.iter().take(PREFIX_BYTES);
    start.fold(0, |prefix, byte| prefix << 8 | u64::from(byte.to_ascii_lowercase()))
}

/// Returns the buckets to try for a name, by Fibonacci hashing and linear probing.
#[inline]
fn probes(prefix: u64) -> impl Iterator<Item = usize> {
    let first = (prefix.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKETS.ilog2())) as usize;
    (first..first + BUCKETS).map(|at| at % BUCKETS)
}
