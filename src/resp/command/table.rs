//! Finds a request's command, in any letter case and without allocating.

use super::CommandSpec;
use crate::resp::args::Args;
use crate::resp::error::{Error, Result, shown};

const BUCKETS: usize = 1024;
const CODED_BYTES: usize = size_of::<u64>();

/// All commands, by name and by number.
pub struct CommandTable {
    commands: &'static [CommandSpec],
    /// Open addressing, mostly empty. Each command lies beside the code of its name.
    buckets: Box<[Option<(u64, &'static CommandSpec)>; BUCKETS]>,
}

impl CommandTable {
    pub fn new(commands: impl IntoIterator<Item = CommandSpec>) -> CommandTable {
        let mut commands: Vec<_> = commands.into_iter().collect();
        commands.sort_by_key(|command| command.name);
        let mut numbers = 0..;
        for command in &mut commands {
            let subcommands = command.subcommands.iter_mut().map(|command| &mut command.number);
            let places = [&mut command.number].into_iter().chain(subcommands);
            places.zip(&mut numbers).for_each(|(place, number)| *place = number);
        }
        let mut registry =
            CommandTable { commands: commands.leak(), buckets: Box::new([None; BUCKETS]) };
        for command in registry.commands {
            assert!(
                registry.top_level(command.name.as_bytes()).is_none(),
                "two of {}",
                command.name
            );
            let code = code_of(command.name.as_bytes());
            let free = probes(code).find(|&at| registry.buckets[at].is_none());
            registry.buckets[free.expect("more buckets than commands")] = Some((code, command));
        }
        registry
    }

    /// Without the subcommands.
    pub fn all(&self) -> &'static [CommandSpec] {
        self.commands
    }

    pub fn with_subcommands(&self) -> impl Iterator<Item = &'static CommandSpec> + use<> {
        self.commands.iter().flat_map(|command| [command].into_iter().chain(&command.subcommands))
    }

    #[inline]
    pub fn top_level(&self, name: &[u8]) -> Option<&'static CommandSpec> {
        let wanted = code_of(name);
        let is_it = |&(code, command): &(u64, &CommandSpec)| {
            code == wanted
                && name.len() == command.name.len()
                && (name.len() <= CODED_BYTES || name.eq_ignore_ascii_case(command.name.as_bytes()))
        };
        probes(wanted).map_while(|at| self.buckets[at]).find(is_it).map(|(_, command)| command)
    }

    /// By a name such as `get` or `config|get`.
    pub fn named(&self, name: &[u8]) -> Option<&'static CommandSpec> {
        self.with_subcommands().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
    }

    /// The command or subcommand of a request, whatever its arity.
    #[inline(always)]
    pub fn find(&self, args: Args<'_>) -> Option<&'static CommandSpec> {
        let command = self.top_level(args.paged(0).flat()?)?;
        if command.subcommands.is_empty() || args.len() == 1 {
            return Some(command);
        }
        command.subcommands.iter().find(|subcommand| args.is(1, subcommand.short_name()))
    }

    /// The error for a request that `find` had nothing for.
    pub fn unknown<T>(&self, args: Args<'_>) -> Result<T> {
        let start = |position| args.paged(position).pieces().next().unwrap_or_default();
        if let Some(container) = self.top_level(start(0)) {
            let (word, name) = (shown(start(1)), container.name.to_uppercase());
            return Err(Error::new(format!("unknown subcommand '{word}'. Try {name} HELP.")));
        }
        let mut quoted = String::new();
        for argument in (1..args.len()).map(start) {
            let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
            quoted += &format!("'{}' ", shown(&argument[..argument.len().min(room)]));
        }
        Err(Error::new(format!(
            "unknown command '{}', with args beginning with: {quoted}",
            shown(start(0))
        )))
    }
}

/// The start of a name, in lower case.
#[inline]
fn code_of(name: &[u8]) -> u64 {
    let start = name.iter().take(CODED_BYTES);
    start.fold(0, |code, byte| code << 8 | u64::from(byte.to_ascii_lowercase()))
}

#[inline]
fn probes(code: u64) -> impl Iterator<Item = usize> {
    let first = (code.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKETS.ilog2())) as usize;
    (first..first + BUCKETS).map(|at| at % BUCKETS)
}
